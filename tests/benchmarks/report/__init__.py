"""Render the results file as the tables and plots of docs/method/benchmarks.md."""
