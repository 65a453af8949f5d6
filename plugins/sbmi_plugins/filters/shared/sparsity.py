"""The index arrays from which `large_state_kernel` reads the structure of a linear model.

Each state component's moments are stored in a *slot*. A component that the transition copies takes over the slot of its
source, so a shift of the state moves no data.

The moments form a symmetric matrix over the slots, with the mean as one more row and, if needed, a row of zeros that
makes the size even. Its lower triangle is stored in pairs of interleaved rows, since a loop over two rows needs the
fewest memory accesses.
"""

import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from sbmi_framework.numerics import Expr, Symbols, wrap_all

# A signal that reads more than this fraction of the components is multiplied as a dense vector.
_MIN_DENSE_FRACTION = 0.5

_ZERO, _ONE = wrap_all([0, 1])


class SparsityPattern(NamedTuple):
    """The sparsity pattern of a model with n components. Component n stands for the mean, and keeps slot n."""

    computed: Any
    """The components that the transition computes as linear combinations."""
    copied: Any
    """The other components, which keep their moments."""
    offsets: Any
    """Offsets into `pairs`: the start for each computed component and for each signal, and the end."""
    pairs: Any
    """The terms of the linear combinations, two per row: (component, coefficient, component, coefficient)."""
    additions: Any
    """Noise covariances and intercepts, as (component, component, coefficient)."""
    dense_loadings: Any
    """The first signal's coefficient for each component. Empty if the signal is sparse."""
    moment_indices: Any
    """For each pair of slots, the index of its moment in the kernel's `values`."""
    moment_components: Any
    """Shape (2, moments): the two components of each row of the filter state's packed moments."""
    cycles: Any
    """The components, ordered by the cycles in which they pass on their slots."""
    cycle_positions: Any
    """Shape (3, n + 1): for each component, the start and the length of its cycle in `cycles`, and its index in it."""
    period: int
    """The number of rows after which the slots repeat."""

    @property
    def kernel_arrays(self) -> tuple[Any, ...]:
        """The leading arguments of `run_looped_scan`."""
        return self[:7]

    def compute_slots(self, first_t: int, row_count: int) -> Any:
        """Return each component's slot before each row and after the last, (rows + 1, n + 1).

        The slots follow from the time, so the rounding does not depend on how the rows are split among calls.
        """
        starts, lengths, indices = self.cycle_positions
        return self.cycles[starts + (indices + np.arange(first_t, first_t + row_count + 1)[:, None]) % lengths]

    def locate_moments(self, slots: Any) -> Any:
        """Return the index in `values` of each packed moment, for each row of `slots`."""
        first, second = self.moment_components
        return self.moment_indices.take(
            slots.take(first, axis=1) * len(self.moment_indices) + slots.take(second, axis=1)
        )


def build_sparsity_pattern(
    slopes: Symbols, additions: Symbols, coefficients: Sequence[Expr], first_moment_index: int
) -> SparsityPattern:
    """Build the pattern, which identifies a coefficient by its index in `coefficients`.

    `slopes` is the transition matrix followed by each signal's loadings. `additions` is the noise covariance with the
    intercepts as a last column.
    """
    size = slopes.shape[1]
    coefficient_indices = {entry: index for index, entry in enumerate(coefficients)}
    terms = [[(k, coefficient_indices[entry]) for k, entry in enumerate(row) if entry is not _ZERO] for row in slopes]
    sources = {size: size}
    for component, row in enumerate(terms[:size]):
        if len(row) == 1 and slopes[component, row[0][0]] is _ONE and row[0][0] not in sources.values():
            sources[component] = row[0][0]
    computed = [component for component in range(size) if component not in sources]
    sources |= zip(computed, sorted(set(range(size)) - set(sources.values())), strict=True)

    pairs = []
    offsets = [0]
    for row in (terms[component] for component in (*computed, *range(size, len(slopes)))):
        # Zero terms pad each combination to an even length of at least two.
        padding_count = len(row) % 2 if row else 2
        padded = row + [(0, coefficient_indices[_ZERO])] * padding_count
        pairs += [(*left, *right) for left, right in zip(padded[::2], padded[1::2], strict=True)]
        offsets.append(len(pairs))
    nonzero_additions = [
        (i, j, coefficient_indices[entry])
        for (i, j), entry in np.ndenumerate(additions)
        if entry is not _ZERO and not i < j < size
    ]
    is_dense = len(terms[size]) > _MIN_DENSE_FRACTION * size
    cycles, cycle_positions = _find_cycles(sources)
    tables = (
        computed,
        sorted(set(sources) - set(computed)),
        offsets,
        pairs,
        np.reshape(nonzero_additions, (-1, 3)),
        [coefficient_indices[entry] for entry in slopes[size]] if is_dense else [],
        first_moment_index + _index_interleaved_triangle(size + 2 - size % 2),
        np.hstack([[np.arange(size), np.full(size, size)], np.tril_indices(size)]),
        cycles,
        cycle_positions,
    )
    # Unsigned, so that numba omits its check for negative indices.
    arrays = [np.array(table, dtype=np.uint32, order="C") for table in tables]
    return SparsityPattern._make([*arrays, math.lcm(*cycle_positions[1].tolist())])


def _find_cycles(sources: dict[int, int]) -> tuple[list[int], Any]:
    """Return the fields `cycles` and `cycle_positions` for the permutation `sources`."""
    cycles: list[int] = []
    positions = np.empty((3, len(sources)), int)
    for first_component in sources:
        if first_component in cycles:
            continue
        cycle = [first_component]
        while sources[cycle[-1]] != first_component:
            cycle.append(sources[cycle[-1]])
        positions[:, cycle] = np.broadcast_arrays(len(cycles), len(cycle), np.arange(len(cycle)))
        cycles += cycle
    return cycles, positions


def _index_interleaved_triangle(width: int) -> Any:
    """Return the storage index of each entry of a symmetric matrix, whose `width` is even."""
    i, j = np.indices((width, width))
    block, parity = np.divmod(np.maximum(i, j), 2)
    return 2 * block * (block + 1) + 2 * np.minimum(i, j) + parity
