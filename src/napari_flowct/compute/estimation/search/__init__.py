"""Lowering the objective, from coarse levels to fine ones."""
