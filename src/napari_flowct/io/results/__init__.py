"""Saved results, and what is exported from them."""
