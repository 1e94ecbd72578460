"""Checks of the project as a whole: its docs, examples, wheel, published rows and releases."""
