"""The `Flow` value, and what follows from it: paths, warps, strain and tracks."""
