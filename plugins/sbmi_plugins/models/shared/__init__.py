"""Base classes shared by several models. This package registers no plugin."""
