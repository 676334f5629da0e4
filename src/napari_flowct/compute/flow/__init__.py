"""The flow: its value, its estimation and what is measured from it."""
