"""Optional `Filter` members that return a value for each row."""

from collections.abc import Mapping
from typing import cast

import numpy as np

from ...models.equations import Equations
from ...numerics import Array
lazy from . import Filter


class RowwiseOutput:
    """Variants of `advance` with output for each row. The defaults call `advance` once per row."""

    def advance_rowwise(
        self, equations: Equations, parameters: Array, state: Array, rows: Array, terms: tuple[str, ...]
    ) -> tuple[Array, Mapping[str, Array]]:
        """Filter `rows` as `advance` does, without summing the terms. Override it for speed under a `FadingRule`.

        Parameters
        ----------
        equations, parameters, state, rows, terms
            As for `advance`.

        Returns
        -------
        state : ndarray of shape (state rows, points)
            The filter state after the last row.
        row_terms : mapping from str to ndarray of shape (rows, points)
            Each of `terms` at each row.
        """
        row_terms = {term: np.empty((len(rows), state.shape[1])) for term in terms}
        for index, row in enumerate(rows):
            state, totals = cast("Filter", self).advance(equations, parameters, state, row[None], terms)
            for term in terms:
                row_terms[term][index] = totals[term]
        return state, row_terms

    def advance_with_states(
        self, equations: Equations, parameters: Array, state: Array, rows: Array, terms: tuple[str, ...]
    ) -> tuple[Array, Mapping[str, Array]]:
        """Filter `rows` at a single point, and return every state. Override it to speed up the model checks.

        Parameters
        ----------
        equations, parameters, state, rows, terms
            As for `advance`, with one column in `parameters` and `state`.

        Returns
        -------
        states : ndarray of shape (state rows, rows)
            The filter state after each row.
        row_terms : mapping from str to ndarray of shape (rows,)
            Each of `terms` at each row.
        """
        states = np.empty((len(state), len(rows)))
        row_terms = {term: np.empty(len(rows)) for term in terms}
        for index, row in enumerate(rows):
            state, totals = cast("Filter", self).advance(equations, parameters, state, row[None], terms)
            states[:, index] = state[:, 0]
            for term in terms:
                row_terms[term][index] = totals[term][0]
        return states, row_terms
