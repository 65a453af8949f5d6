"""Conformance properties of a filter."""

from ...suite import Suite
from . import accuracy, interface, invariance, noise, posterior, state

suite = Suite(interface.suite | accuracy.suite | noise.suite | invariance.suite | state.suite | posterior.suite)
