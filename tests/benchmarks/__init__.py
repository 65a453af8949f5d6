"""The benchmarks: `make bench`. The method is in docs/method/benchmarks.md."""
