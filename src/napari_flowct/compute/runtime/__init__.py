"""Errors, progress, threads and memory: what every computation runs within."""
