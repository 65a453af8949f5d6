"""Filtering a `Transformed` observation by a change of variables around the untransformed model's scan."""

import numpy as np

import sbmi_framework as sbmi
from sbmi_framework.numerics import Array

from ..compiled_scan import CompiledScan

# The terms that are densities of y, and so include the transform's Jacobian.
_OBSERVATION_TERMS = ("predictive", "observation")


def wrap_with_transform(scan: CompiledScan, equations: sbmi.Equations, terms: tuple[str, ...]) -> CompiledScan:
    """Convert a scan of `equations.untransformed` into a scan of `equations`, with `along` if `scan` has it."""
    if equations.untransformed is equations:
        return scan
    wrapper_class = _TransformedScanWithStates if hasattr(scan, "along") else _TransformedScan
    return wrapper_class(scan, equations, terms)


class _TransformedScan:
    """Transforms the rows, runs the inner scan, and adds the log Jacobian to the densities of y."""

    def __init__(self, scan: CompiledScan, equations: sbmi.Equations, terms: tuple[str, ...]) -> None:
        self._scan = scan
        self._equations = equations
        self._jacobian_mask = np.array([term in _OBSERVATION_TERMS for term in terms], dtype=float)[:, None]

    def __call__(self, parameters: Array, state: Array, rows: Array, rowwise: bool = False) -> tuple[Array, Array]:
        rows, log_jacobians = self._equations.untransformed_rows(rows)
        state, term_values = self._scan(parameters, state, rows, rowwise)
        if rowwise:
            return state, term_values + (self._jacobian_mask * log_jacobians)[..., None]
        return state, term_values + self._jacobian_mask * log_jacobians.sum()


class _TransformedScanWithStates(_TransformedScan):
    def along(self, parameters: Array, state: Array, rows: Array) -> tuple[Array, Array]:
        assert hasattr(self._scan, "along"), "`wrap_with_transform` checks for it"
        rows, log_jacobians = self._equations.untransformed_rows(rows)
        states, row_terms = self._scan.along(parameters, state, rows)
        return states, row_terms + self._jacobian_mask * log_jacobians
