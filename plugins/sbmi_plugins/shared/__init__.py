"""Symbolic (traced) computations that both the Gaussian filters and the particle filter use."""
