"""Mode search and inverse transform sampling for a distribution defined by its log density, as compilable loops."""

import math
from collections.abc import Callable, Sequence
from typing import Any

from ..numerics import Expr, Symbols, exp, iterate, maximum, minimum, where
from ..numerics.expressions import apply_primitive, wrap

LogDensityFunction = Callable[[Any], Expr]
"""A log density that returns minus infinity in place of any value that is not finite."""

# Cells are uniform in asinh(distance / width), which covers tails as heavy as those of the Cauchy distribution.
_CELL_WIDTH = 0.04
_CELLS_PER_SIDE = 350
_MASS_TOLERANCE = 0.05
_MAX_INTEGER_COUNT = 100_000


def find_peak(log_density: LogDensityFunction, starts: Sequence[Any]) -> tuple[Expr, Expr]:
    """Return `(mode, width)`, by a compass search from the best of `starts`.

    `width` is the approximate distance from the mode at which the log density has decreased by 0.5.
    """
    start = wrap(starts[0])
    for candidate in starts[1:]:
        start = where(log_density(candidate) > log_density(start), candidate, start)

    def search_mode(loop_state: Symbols) -> tuple[list[Any], Any]:
        position, value, step = loop_state
        left_value, right_value = log_density(position - step), log_density(position + step)
        best_neighbour = maximum(left_value, right_value)
        is_improved = best_neighbour > value
        is_outside_support = value == -math.inf
        # Outside the support, the step grows until it reaches the support, and restarts from 1e-15 after 1e15.
        next_step = where(
            is_improved, 2 * step, where(is_outside_support, where(step > 1e15, 1e-15, 1.7 * step), step / 3)
        )
        next_position = where(is_improved, position + where(right_value > left_value, step, -step), position)
        return [next_position, maximum(best_neighbour, value), next_step], is_improved | is_outside_support | (
            value - best_neighbour > 1e-3
        )

    peak, peak_value, step = iterate(search_mode, [start, log_density(start), 1 + abs(start)], 300)

    def expand_width(loop_state: Symbols) -> tuple[list[Any], Any]:
        is_near_peak = maximum(log_density(peak - loop_state[0]), log_density(peak + loop_state[0])) > peak_value - 0.5
        return [where(is_near_peak, 1.5 * loop_state[0], loop_state[0])], is_near_peak

    return peak, iterate(expand_width, [step], 100)[0]


def approximate_quantile(log_density: LogDensityFunction, peak: Expr, width: Expr, level: Expr) -> Expr:
    """Return the `level` quantile, by the midpoint rule on cells around `peak`.

    The result is NaN if the cells miss probability mass, for example that of a distant, narrow second mode.
    """

    def locate_cell(cell: Any) -> tuple[Expr, Expr]:
        """Return the position and the cell length at a fractional cell index."""
        growth = exp((cell - _CELLS_PER_SIDE) * _CELL_WIDTH)
        return peak + width * (growth - 1 / growth) / 8, width * (growth + 1 / growth) * (_CELL_WIDTH / 8)

    def compute_cell_mass(cell: Expr) -> Expr:
        middle, length = locate_cell(cell + 0.5)
        return wrap(exp(log_density(middle)) * length)

    total = iterate(
        lambda loop_state: ([loop_state[0] + 1, loop_state[1] + compute_cell_mass(loop_state[0])], 1),
        [0, 0],
        2 * _CELLS_PER_SIDE,
    )[1]
    cell, remaining_mass = _search_cumulative_mass(compute_cell_mass, level * total, 2 * _CELLS_PER_SIDE)
    value = locate_cell(cell + minimum(remaining_mass / compute_cell_mass(cell), 1))[0]
    return wrap(where(abs(total - 1) < _MASS_TOLERANCE, value, math.nan))


def draw_integer(log_density: LogDensityFunction, peak: Expr, level: Expr) -> Expr:
    """Map a uniform `level` to a draw. The map is not monotone: integers are ordered by distance from `peak`."""

    def get_integer(rank: Expr) -> Expr:
        distance = apply_primitive("floor", (rank + 1) / 2)
        return wrap(apply_primitive("floor", peak + 0.5) + where(2 * distance == rank, -distance, distance))

    rank, _ = _search_cumulative_mass(
        lambda rank: exp(log_density(get_integer(rank))), level * (1 - 1e-9), _MAX_INTEGER_COUNT
    )
    return wrap(where(rank < _MAX_INTEGER_COUNT, get_integer(rank), math.nan))


def _search_cumulative_mass(get_mass: Callable[[Expr], Expr], target_mass: Expr, max_iterations: int) -> Symbols:
    """Return the first index at which the cumulative mass reaches `target_mass`, and the mass remaining before it."""

    def step(loop_state: Symbols) -> tuple[list[Any], Any]:
        index, remaining_mass = loop_state
        should_continue = remaining_mass > get_mass(index)
        return [
            index + should_continue,
            where(should_continue, remaining_mass - get_mass(index), remaining_mass),
        ], should_continue

    return iterate(step, [0, target_mass], max_iterations)
