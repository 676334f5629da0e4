"""The work behind a click, which runs off the GUI thread."""
