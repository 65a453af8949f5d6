"""Utilities shared by several blocks. This package defines no plugin."""
