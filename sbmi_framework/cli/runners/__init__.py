"""The two ways to run a command: `streaming` processes rows as they arrive, and `batch` reads the full table first."""
