"""The loop that stops updating the autonomous state rows of a scan once they have converged.

Autonomous rows do not depend on the data, as is often true of a covariance. This generalises the steady-state Kalman
filter. The *steady step* reads them as additional parameters, so all functions of them are hoisted out of its loop.
"""

from typing import Any

from .bundles import lean_jit
from .evaluation import Array
from .jit import call_block

# A row has converged if its relative change in one step is within this tolerance.
_TOLERANCE = 1e-13
# Convergence is tested after this many rows, and then each time that the row count has grown by half.
_FIRST_TEST_ROW_COUNT = 7

BoundStep = tuple[int, Array, Array]
"""A compiled step's address, extended rows and constants."""


@lean_jit
def sweep_with_steady_state(
    full_step: BoundStep,
    steady_step: BoundStep,
    autonomous_indices: Any,
    parameters: Array,
    state: Array,
    out: Array,
    block_parameters: Array,
    before: Array,
    after: Array,
) -> bool:
    """Add the final state and the terms of every point to `out`, which must be zero. The last three are workspace.

    Return False, with `out` incomplete, if a block of points converges and the address of `steady_step` is 0.
    """
    (address, rows, constants), (steady_address, steady_rows, steady_constants) = full_step, steady_step
    point_count, width, state_row_count = out.shape[1], before.shape[1], len(state)
    for first_point in range(0, point_count, width):
        lane_count = min(width, point_count - first_point)
        _load_block(parameters, first_point, lane_count, block_parameters)
        _load_block(state, first_point, lane_count, after)
        start, stop = 0, _FIRST_TEST_ROW_COUNT
        while start < len(rows):
            stop = stop if stop + stop // 4 < len(rows) else len(rows)
            call_block(address, block_parameters, after, before, 0, rows[start : stop - 1], constants)
            _add_block(before, state_row_count, len(out), first_point, lane_count, out)
            call_block(address, block_parameters, before, after, 0, rows[stop - 1 : stop], constants)
            _add_block(after, state_row_count, len(out), first_point, lane_count, out)
            start, stop = stop, stop + stop // 2
            if start < len(rows) and _has_converged(before, after, autonomous_indices):
                if not steady_address:
                    return False
                for index in range(len(autonomous_indices)):
                    for lane in range(width):
                        block_parameters[len(parameters) + index, lane] = after[autonomous_indices[index], lane]
                call_block(steady_address, block_parameters, after, after, 0, steady_rows[start:], steady_constants)
                _add_block(after, state_row_count, len(out), first_point, lane_count, out)
                break
        _add_block(after, 0, state_row_count, first_point, lane_count, out)
    return True


@lean_jit
def _load_block(source: Array, first_point: int, lane_count: int, block: Array) -> None:
    """Copy `lane_count` columns of `source` to `block`. Any further lanes repeat the first."""
    for row in range(len(source)):
        for lane in range(block.shape[1]):
            block[row, lane] = source[row, first_point + (lane if lane < lane_count else 0)]


@lean_jit
def _add_block(block: Array, start: int, stop: int, first_point: int, lane_count: int, out: Array) -> None:
    for row in range(start, stop):
        for lane in range(lane_count):
            out[row, first_point + lane] += block[row, lane]


@lean_jit
def _has_converged(before: Array, after: Array, row_indices: Any) -> bool:
    """Return whether no lane changed by more than the tolerance. A lane that is NaN stays so, and counts as equal."""
    for index in range(len(row_indices)):
        row = row_indices[index]
        for lane in range(before.shape[1]):
            if abs(after[row, lane] - before[row, lane]) > _TOLERANCE * abs(after[row, lane]):
                return False
    return True
