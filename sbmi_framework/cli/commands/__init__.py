"""The subcommands of `sbmi`. Related subcommands share a module."""
