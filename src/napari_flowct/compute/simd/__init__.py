"""Compiling kernels, the tile type that they compute with, and filters."""
