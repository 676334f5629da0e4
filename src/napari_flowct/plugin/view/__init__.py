"""The canvas and the console, which only show the model."""
