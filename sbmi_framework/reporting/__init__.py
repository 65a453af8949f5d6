"""The `Report` value, its text and HTML renderers, and number formatting."""
