"""The `sbmi` command. See docs/reference/command-line.md."""

from .group import main

__all__ = ["main"]
