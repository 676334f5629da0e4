"""Data with a known answer, on a discretization of their own."""
