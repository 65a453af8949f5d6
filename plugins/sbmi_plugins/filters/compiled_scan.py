"""The three `advance` variants of a filter, implemented once on top of a compiled scan."""

import abc
from collections.abc import Mapping
from typing import Protocol

import sbmi_framework as sbmi
from sbmi_framework.numerics import Array


class CompiledScan(Protocol):
    """The calling convention of `numerics.kernels.Scan`: a compiled loop of a filter step over rows.

    A scan may also define `along(parameters, state, rows)`, which for a single point returns the state after each row,
    (state rows, rows), and each row's terms, (terms, rows).
    """

    def __call__(self, parameters: Array, state: Array, rows: Array, rowwise: bool = False) -> tuple[Array, Array]:
        """Return the final state, and the terms: summed, (terms, points), or if `rowwise` (terms, rows, points)."""


class CompiledScanMixin(sbmi.Filter):
    """Implements `advance`, `advance_rowwise` and `advance_with_states` from `get_scan`."""

    @abc.abstractmethod
    def get_scan(self, equations: sbmi.Equations, terms: tuple[str, ...]) -> CompiledScan:
        """Return a scan that computes `terms`, in that order. Every advance calls this, so cache any compilation."""

    def advance(
        self, equations: sbmi.Equations, parameters: Array, state: Array, rows: Array, terms: tuple[str, ...]
    ) -> tuple[Array, Mapping[str, Array]]:
        state, totals = self.get_scan(equations, terms)(parameters, state, rows)
        return state, dict(zip(terms, totals, strict=True))

    def advance_rowwise(
        self, equations: sbmi.Equations, parameters: Array, state: Array, rows: Array, terms: tuple[str, ...]
    ) -> tuple[Array, Mapping[str, Array]]:
        state, row_terms = self.get_scan(equations, terms)(parameters, state, rows, rowwise=True)
        return state, dict(zip(terms, row_terms, strict=True))

    def advance_with_states(
        self, equations: sbmi.Equations, parameters: Array, state: Array, rows: Array, terms: tuple[str, ...]
    ) -> tuple[Array, Mapping[str, Array]]:
        scan = self.get_scan(equations, terms)
        if not hasattr(scan, "along"):
            return super().advance_with_states(equations, parameters, state, rows, terms)
        states, row_terms = scan.along(parameters, state, rows)
        return states, dict(zip(terms, row_terms, strict=True))
