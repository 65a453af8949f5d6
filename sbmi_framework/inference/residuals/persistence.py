"""The distinction between an outlier and a level shift.

Both begin with a large score. The next rows are then predicted from the rows before it, with the rows in between
masked. After an outlier they agree with that prediction, and after a level shift they stay on the same side of it.
"""

import math
from collections.abc import Callable

import numpy as np
from numpy.typing import NDArray

from ...models.equations import Equations
from ...numerics import Array

CONFIRMATION_ROW_COUNT = 5
"""The number of rows after the first that must persist to confirm a level shift."""
# In a random walk a shift's score decays as 1 / sqrt(lag + 1). The threshold is this fraction of that value.
_PERSISTENT_FRACTION = 0.4
_MAX_THRESHOLD = 3.0


def is_persistent(first_score: float, score: float, lag: int) -> bool:
    """Return whether `score`, `lag` rows after `first_score`, is better explained by a level shift than by noise."""
    threshold = min(_PERSISTENT_FRACTION * abs(first_score) / math.sqrt(lag + 1), _MAX_THRESHOLD)
    return math.copysign(1, first_score) * score > threshold


def find_level_shifts(
    equations: Equations,
    compute_scores: Callable[[Array], Array],
    rows: Array,
    candidates: NDArray[np.intp],
    first_scores: Array,
) -> list[int]:
    """Return the indices of the `candidates`, (count, 2) pairs of row index and component, that start a level shift.

    `compute_scores` maps leading `rows` to their scores, (components, rows), on the scale of `first_scores`.
    """
    is_observed = ~np.isnan(equations.observed(rows))
    # By candidate, the indices of its row and of the next observed rows.
    excursions = {
        candidate: indices
        for candidate, (start, component) in enumerate(candidates)
        if len(indices := start + np.flatnonzero(is_observed[start:, component])) > CONFIRMATION_ROW_COUNT
    }
    for lag in range(1, CONFIRMATION_ROW_COUNT + 1):
        if not excursions:
            break
        masked_rows = rows[: max(indices[lag] for indices in excursions.values()) + 1].copy()
        for candidate, indices in excursions.items():
            equations.observed(masked_rows)[indices[:lag], candidates[candidate, 1]] = math.nan
        scores = compute_scores(masked_rows)
        excursions = {
            candidate: indices
            for candidate, indices in excursions.items()
            if is_persistent(first_scores[candidate], scores[candidates[candidate, 1], indices[lag]], lag)
        }
    return list(excursions)
