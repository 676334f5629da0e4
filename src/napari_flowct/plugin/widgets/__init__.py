"""The guided panel, and each of its stages as a widget of its own."""
