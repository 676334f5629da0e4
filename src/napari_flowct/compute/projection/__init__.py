"""Projectors: from an image to its views, along straight or bent rays."""
