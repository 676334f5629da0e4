"""What was measured: geometry, views, scans, calibration and noise."""
