"""Representations of the parameter posterior: on a Cartesian grid, or as an importance sample.

Higher layers use only the `Points` and `Posterior` interfaces, and never assume that there are grid axes.
"""
