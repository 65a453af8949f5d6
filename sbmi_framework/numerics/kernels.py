"""Compilation of traced filter steps into loops over rows that are vectorised across points."""

import functools
import math
import threading
from collections.abc import Sequence
from typing import Any

import numpy as np
from numba import types
from numba.extending import intrinsic
from numpy.typing import NDArray

from .bundles import lean_jit
from .calculus import substitute
from .codegen.dispatch import compile_callback
from .codegen.emitter import Emitter
from .codegen.fingerprint import compute_fingerprint
from .codegen.program import MAX_WIDTH, Program, find_autonomous_rows
from .evaluation import Array, evaluate
from .expressions import Expr, Symbols, ordered, symbols, wrap_all
from .jit import call_block, jit
from .steady_state import sweep_with_steady_state

MAX_COMPILED_COST = 20_000
"""A step with more operations would take minutes to compile, so it is interpreted with NumPy."""

# The steady-state test pays off from this many rows, and this many operations per point.
_STEADY_STATE_MIN_ROWS = 24
_MIN_WORK = 8000
# A run of this many rows repays compiling a single-lane kernel, if the step is short (has a large vector width).
_SINGLE_LANE_MIN_ROWS = 8192

_POINTER = types.CPointer(types.float64)
_SIGNATURE = types.void(_POINTER, _POINTER, _POINTER, types.int64, _POINTER, types.int64, types.int64, _POINTER)
_programs: dict[str, Program] = {}
_blocks: dict[str, Any] = {}
_compile_lock = threading.RLock()


class Scan:
    """A compiled recursion that applies one step to each row at every point, and sums the step's terms over the rows.

    Calling it with `(parameters, state, rows)` returns the final state and the sum of each term, (terms, points).

    Parameters
    ----------
    following : sequence of Expr
        The next value of each "state" symbol. It may use the groups "state", "parameter" and "row".
    terms : sequence of Expr
        The quantities to sum over the rows, such as a log likelihood. They may use the same groups.
    row_width : int
        The number of columns in a row.
    """

    def __init__(self, following: Sequence[Any], terms: Sequence[Any], row_width: int) -> None:
        self._outputs = [*following, *terms]
        self._state_rows = len(following)
        self._row_width = row_width
        self._variants: dict[tuple[bool, int | None], tuple[Program, int | None]] = {}
        self._steady_variant: tuple[Program, int] | None = None

    def __call__(self, parameters: Array, state: Array, rows: Array, rowwise: bool = False) -> tuple[Array, Array]:
        """Run the recursion over `rows` at every point. No argument is modified.

        Parameters
        ----------
        parameters : ndarray of shape (parameters, points)
        state : ndarray of shape (state rows, points)
            The state before the first row.
        rows : ndarray of shape (rows, row_width)
            NaN marks a missing value.
        rowwise : bool, default False
            Whether to return each row's terms instead of their sums.

        Returns
        -------
        state : ndarray of shape (state rows, points)
            The state after the last row.
        terms : ndarray of shape (terms, points), or (terms, rows, points) if `rowwise`

        Raises
        ------
        ValueError
            If the shapes do not match the step.
        """
        point_count = state.shape[1]
        # The machine code checks no bounds.
        if state.shape != (self._state_rows, parameters.shape[1]) or rows.shape[1] != self._row_width:
            raise self._make_shape_error(parameters, state, rows)
        has_missing = math.isnan(rows.sum())
        program, address = self._get_variant(has_missing)
        if len(parameters) < program.parameter_count:
            raise ValueError(
                f"this step has {program.parameter_count} parameters; `parameters` has {len(parameters)} rows"
            )
        if address is None or point_count == 0:
            state, terms = _interpret(program, parameters, state, program.extend_rows(rows))
            return state, terms if rowwise else terms.sum(axis=1)
        if (
            not (rowwise or has_missing)
            and len(rows) >= max(_STEADY_STATE_MIN_ROWS, _MIN_WORK / max(program.cost, 1))
            and 0 < len(self._autonomous_indices) < self._state_rows
        ):
            return self._run_with_steady_state(program, address, parameters, state, rows)
        return self._run_compiled(program, address, parameters, state, rows, rowwise)

    def along(self, parameters: Array, state: Array, rows: Array) -> tuple[Array, Array]:
        """Run the recursion at a single point, and return the state after every row.

        Parameters
        ----------
        parameters : ndarray of shape (parameters, 1)
        state : ndarray of shape (state rows, 1)
            The state before the first row.
        rows : ndarray of shape (rows, row_width)

        Returns
        -------
        states : ndarray of shape (state rows, rows)
        terms : ndarray of shape (terms, rows)

        Raises
        ------
        ValueError
            If the shapes do not match the step.
        """
        has_missing = math.isnan(rows.sum())
        program, address = self._get_variant(has_missing)
        shapes_match = state.shape == (self._state_rows, 1) and rows.shape[1] == self._row_width
        if not shapes_match or len(parameters) < program.parameter_count:
            raise self._make_shape_error(parameters, state, rows)
        trajectory = np.empty((len(self._outputs), len(rows)))
        if len(rows) >= _SINGLE_LANE_MIN_ROWS and program.width == MAX_WIDTH:
            program, address = self._get_variant(has_missing, width=1)
        if address is None:
            for index, row in enumerate(rows):
                state, terms = self(parameters, state, row[None])
                trajectory[:, index] = np.append(state, terms)
        else:
            buffers = np.zeros((2, len(trajectory), program.width))
            lane_parameters = np.repeat(parameters, program.width, axis=1)
            buffers[0, : len(state)] = state
            _run_single_point(
                address,
                lane_parameters,
                buffers[0],
                buffers[1],
                trajectory,
                program.extend_rows(rows),
                program.constants,
            )
        return trajectory[: self._state_rows], trajectory[self._state_rows :]

    def _make_shape_error(self, parameters: Array, state: Array, rows: Array) -> ValueError:
        return ValueError(
            f"the shapes of `parameters` {parameters.shape}, `state` {state.shape} and `rows` {rows.shape} do not fit "
            f"this step, which has {self._state_rows} state rows and `row_width={self._row_width}`"
        )

    def _run_compiled(
        self, program: Program, address: int, parameters: Array, state: Array, rows: Array, rowwise: bool = False
    ) -> tuple[Array, Array]:
        """Run the machine code at `address`. Fewer points than the vector width are padded by repetition."""
        point_count = state.shape[1]
        if point_count < program.width:
            columns = np.arange(program.width) % point_count
            final_state, totals = self._run_compiled(
                program, address, parameters[:, columns], state[:, columns], rows, rowwise
            )
            return final_state[:, :point_count].copy(), totals[..., :point_count].copy()
        out = np.empty((len(self._outputs), point_count))
        parameters, state = np.ascontiguousarray(parameters, float), np.ascontiguousarray(state, float)
        if rowwise:
            terms = np.empty((len(out) - len(state), len(rows), point_count))
            out[: len(state)] = state
            _sweep_points_rowwise(
                address, program.width, parameters, out, terms, program.extend_rows(rows), program.constants
            )
            return out[: self._state_rows], terms
        _sweep_points(address, program.width, parameters, state, out, program.extend_rows(rows), program.constants)
        return out[: self._state_rows], out[self._state_rows :]

    def _run_with_steady_state(
        self, program: Program, address: int, parameters: Array, state: Array, rows: Array
    ) -> tuple[Array, Array]:
        """Run `sweep_with_steady_state`. The steady step is compiled when the first block of points converges."""
        parameters = np.require(parameters[: program.parameter_count], float, ("C", "W"))
        state, rows = np.require(state, float, ("C", "W")), np.require(rows, float, ("C", "W"))
        full_step = address, program.extend_rows(rows), program.constants
        steady_step = 0, *full_step[1:]
        if self._steady_variant is not None:
            steady_program, steady_address = self._steady_variant
            steady_step = steady_address, steady_program.extend_rows(rows), steady_program.constants
        out = np.zeros((len(self._outputs), state.shape[1]))
        block_parameters = np.empty((len(parameters) + len(self._autonomous_indices), program.width))
        workspace = block_parameters, *np.empty((2, len(out), program.width))
        if sweep_with_steady_state(
            full_step, steady_step, self._autonomous_indices, parameters, state, out, *workspace
        ):
            return out[: self._state_rows], out[self._state_rows :]
        self._steady_variant = self._compile_steady_step(program)
        return self._run_with_steady_state(program, address, parameters, state, rows)

    @functools.cached_property
    def _autonomous_indices(self) -> NDArray[np.intp]:
        """The state rows that never depend on the data."""
        return np.flatnonzero(find_autonomous_rows(self._get_variant(has_missing=False)[0].next_state))

    def _compile_steady_step(self, program: Program) -> tuple[Program, int]:
        """Compile `program` with the autonomous state rows as additional parameters."""
        indices, first_index = self._autonomous_indices, program.parameter_count
        added_parameters = symbols("parameter", first_index + len(indices))[first_index:]
        state = symbols("state", self._state_rows)
        outputs = substitute(self._specialise_outputs(has_missing=False), state[indices], added_parameters)
        outputs[indices] = added_parameters
        steady_program = self._build_program(outputs, program.width)
        return steady_program, _compile_program(steady_program)

    def _build_program(self, outputs: Symbols, width: int | None) -> Program:
        next_state, terms = list(outputs[: self._state_rows]), list(outputs[self._state_rows :])
        return Program(next_state, terms, state_rows=self._state_rows, row_width=self._row_width, width=width)

    def _specialise_outputs(self, has_missing: bool) -> Symbols:
        """Return the step's outputs. Unless `has_missing`, each test `y == y` of a row value is replaced by true."""
        not_nan_tests = [] if has_missing else [value == value for value in _find_row_values(self._outputs)]
        return substitute(self._outputs, not_nan_tests, [1] * len(not_nan_tests))  # type: ignore[no-any-return]

    def _get_variant(self, has_missing: bool, width: int | None = None) -> tuple[Program, int | None]:
        """Return `(program, address)`, compiling on first use. `address` is None if the step is too large to compile.

        Runs without missing values get a separate kernel, without the NaN tests.
        """
        if (key := (has_missing, width)) in self._variants:
            return self._variants[key]
        with _compile_lock:
            if key not in self._variants:
                program = self._build_program(self._specialise_outputs(has_missing), width)
                self._variants[key] = program, _compile_program(program) if program.cost <= MAX_COMPILED_COST else None
        return self._variants[key]


def _find_row_values(outputs: Sequence[Any]) -> list[Expr]:
    """Return the nodes that can be NaN only if the row has a missing value.

    These are the row's symbols, and `where` nodes that select among those and finite constants.
    """
    row_values = []
    for node in ordered(wrap_all(outputs)):
        branches = node.args[1:] if node.op == "where" else (node,)
        if node.groups == {"row"} and all(
            branch.op == "symbol" or (branch.op == "constant" and math.isfinite(branch.value)) for branch in branches
        ):
            row_values.append(node)
    return row_values


def _interpret(program: Program, parameters: Array, state: Array, rows: Array) -> tuple[Array, Array]:
    """Run `program` with NumPy. Return the final state and each row's terms, (terms, rows, points)."""
    terms = np.empty((len(program.terms), len(rows), state.shape[1]))
    for index, row in enumerate(rows):
        out = evaluate([*program.next_state, *program.terms], parameter=parameters, state=state, row=row)
        state, terms[:, index] = out[: program.state_rows], out[program.state_rows :]
    return state, terms


class Function:
    """Expressions compiled for `call_block`, for use inside a hand-written kernel.

    One call with a single row fills `width` columns of `out`, with one row of `out` per expression. The attributes
    `address`, `width`, `constants` and `extend(rows)` supply the arguments of `call_block`.

    Parameters
    ----------
    outputs : sequence of Expr
        Expressions of the groups "state", "parameter" and "row".
    state_rows : int
        The number of "state" symbols.
    row_width : int
        The number of columns in a row.
    width : int, optional
        The number of points per call. The default depends on the cost of the expressions.
    """

    def __init__(self, outputs: Sequence[Any], state_rows: int, row_width: int, *, width: int | None = None) -> None:
        program = Program(outputs, [], state_rows=state_rows, row_width=row_width, width=width, is_scan=False)
        self.address, self.width, self.constants = _compile_program(program), program.width, program.constants
        self.extend = program.extend_rows


@lean_jit
def _sweep_points(
    address: int, width: int, parameters: Array, state: Array, out: Array, rows: Array, constants: Array
) -> None:
    """Call the block at `address` on every group of `width` points."""
    point_count, last_start = out.shape[1], out.shape[1] - width
    for start in range(0, point_count, width):
        # The last block overlaps the previous one, which avoids a slower remainder loop.
        call_block(address, parameters, state, out, start if start < last_start else last_start, rows, constants)


@jit
def _sweep_points_rowwise(
    address: int, width: int, parameters: Array, out: Array, terms: Array, rows: Array, constants: Array
) -> None:
    """Run one row at a time and fill `terms`, (terms, rows, points).

    The leading rows of `out` hold the state, which is updated in place.
    """
    source, destination = out, np.empty_like(out)
    for row_index in range(len(rows)):
        _sweep_points(address, width, parameters, source, destination, rows[row_index : row_index + 1], constants)
        for term in range(len(terms)):
            row_terms, values = terms[term, row_index], destination[len(out) - len(terms) + term]
            for point in range(len(values)):
                row_terms[point] = values[point]
        source, destination = destination, source
    # After an odd number of buffer swaps, the final state is not yet in `out`.
    for out_row in range(len(out) * (len(rows) % 2)):
        for point in range(out.shape[1]):
            out[out_row, point] = source[out_row, point]


@lean_jit
def _run_single_point(
    address: int, parameters: Array, source: Array, destination: Array, trajectory: Array, rows: Array, constants: Array
) -> None:
    """Run one row at a time, and copy the outputs of lane 0 into `trajectory`, (outputs, rows)."""
    for row_index in range(len(rows)):
        call_block(address, parameters, source, destination, 0, rows[row_index : row_index + 1], constants)
        for out_row in range(len(trajectory)):
            trajectory[out_row, row_index] = destination[out_row, 0]
        source, destination = destination, source


@intrinsic(prefer_literal=True)  # type: ignore[untyped-decorator]
def _emit_block_body(context: Any, digest: Any, arguments: Any) -> Any:
    """Emit the LLVM code of `_programs[digest]` in place of this call. `digest` must be a compile-time constant."""

    def emit(target_context: Any, builder: Any, signature: Any, args: Any) -> None:
        values = [builder.extract_value(args[1], index) for index in range(len(arguments))]
        Emitter(_programs[digest.literal_value], builder, values).emit()

    return types.void(digest, arguments), emit


@functools.cache
def _hash_emitter() -> str:
    return compute_fingerprint(_emit_block_body)


def _compile_program(program: Program) -> int:
    """Return the address of the program's machine code. `program.digest` identifies it in memory and on disk."""
    digest = program.digest

    def block(
        parameters: Any, state: Any, out: Any, stride: int, rows: Any, step_count: int, row_width: int, constants: Any
    ) -> None:
        _emit_block_body(digest, (parameters, state, out, stride, rows, step_count, row_width, constants))

    with _compile_lock:
        if digest not in _blocks:
            _programs[digest] = program
            _blocks[digest] = compile_callback(block, _SIGNATURE, f"{digest}_{_hash_emitter()}")
            del _programs[digest]
    return int(_blocks[digest].address)
