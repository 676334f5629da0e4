"""What formats and results share."""
