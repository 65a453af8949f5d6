"""Compiler internals: LLVM code generation and numba's disk cache."""
