"""The public `Engine` and `Result` classes, and their support for streams and notebooks."""
