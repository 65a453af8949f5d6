"""The Gaussian filter step for a large state with a linear transition and a single scalar signal.

Tracing such a step entry by entry would take minutes to compile. Here one kernel serves every model, and loops over the
nonzero entries of the transition matrix. Only the update of the signal, a scalar problem, is traced.
"""

import functools
from collections.abc import Callable, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

import sbmi_framework as sbmi
from sbmi_framework.numerics import (
    Array,
    Expr,
    Gaussian,
    Symbols,
    jacobian,
    ordered,
    substitute,
    symbols,
    where,
    wrap_all,
)
from sbmi_framework.numerics.bundles import BUNDLE, bundles
from sbmi_framework.numerics.kernels import Function

from ...shared.scale_mixture import match_student_t_observation
from .large_state_kernel import run_looped_scan
from .signals import find_signals
from .sparsity import build_sparsity_pattern

# Measured on seasonal models: for a smaller state the traced step is faster, and compiles within two seconds.
_MIN_LOOPED_STATE_SIZE = 28
# The limit on state size times nonzero transition entries, above which a traced step is too long to compile.
_MAX_TRACED_PRODUCTS = 5000

(_ZERO,) = wrap_all([0])
_PREDICTED_SIGNAL_MOMENTS = symbols("predicted", 2)


def should_use_looped_scan(filter: sbmi.Filter, equations: sbmi.Equations) -> bool:
    """Return whether the model is large enough for a `LoopedScan`, and `filter` supports its scalar signal model."""
    if equations.observation_size > 1 or not equations.has_linear_transition:
        return False
    nonzero_count = sum(entry is not _ZERO for entry in jacobian(equations.transition.mean, equations.x).flat)
    is_large = (
        equations.state_size >= _MIN_LOOPED_STATE_SIZE or equations.state_size * nonzero_count > _MAX_TRACED_PRODUCTS
    )
    if not is_large or not (equations.has_linear_observation or len(find_signals(equations)[0]) == 1):
        return False
    return filter.refusal(_build_signal_model(equations)[1]) is None


class SignalUpdate(NamedTuple):
    """The symbolic update for one row.

    Its "state" symbols are the predicted mean and variance of the signal's linear part, the auxiliary state, the
    row's table entries and, if there is a `secondary_signal`, its predicted mean and its covariance with the signal.
    With c the covariance of the state with the signal, the mean increases by `mean_gain` c and the covariance by
    `covariance_gain` c c'.
    """

    mean_gain: Any
    covariance_gain: Any
    terms: Sequence[Any]
    auxiliary: Sequence[Any] = ()
    """The next values of the auxiliary state, which are the last rows of the filter state."""
    jump: Any = 0
    """Variance that is added before the update to component `jump_component`, whose loading must be 1."""
    jump_component: int = 0
    entries: Sequence[Any] = ()
    """The next values of the row's table entries. The tables lie between the moments and the auxiliary state."""
    secondary_signal: Expr | None = None
    """Another linear function of the model's state, whose moments the update reads."""

    def substitute(
        self, outputs: Mapping[str, Expr], old: Sequence[Expr] | Symbols, new: Sequence[Any]
    ) -> tuple[SignalUpdate, dict[str, Expr]]:
        """Return the gains, the auxiliary state and `outputs`, with the `old` symbols replaced by `new` values."""
        expressions = wrap_all([self.mean_gain, self.covariance_gain, self.jump, *self.auxiliary, *outputs.values()])
        mean_gain, covariance_gain, jump, *values = substitute(expressions, wrap_all(old), new)
        auxiliary, output_values = values[: len(self.auxiliary)], values[len(self.auxiliary) :]
        update = self._replace(mean_gain=mean_gain, covariance_gain=covariance_gain, jump=jump, auxiliary=auxiliary)
        return update, dict(zip(outputs, output_values, strict=True))


class LoopedScan:
    """A `CompiledScan` of the terms of a `SignalUpdate`."""

    @classmethod
    def from_step(cls, step: Callable[[sbmi.Equations, Gaussian], Any], equations: sbmi.Equations) -> LoopedScan:
        """Build the scan of the term "predictive", by applying a filter's `step` to the scalar signal model."""
        signal, signal_model = _build_signal_model(equations)
        return cls(equations, signal, _trace_signal_update(step, signal_model))

    def __init__(self, equations: sbmi.Equations, signal: Expr, update: SignalUpdate, extra_row_count: int = 0) -> None:
        """`extra_row_count` rows at the end of the filter state are not the scan's, and stay as they are."""
        size, transition = equations.state_size, equations.transition
        signals = [signal] if update.secondary_signal is None else [signal, update.secondary_signal]
        # An input may be NaN when the observation is missing, and must not propagate to the state.
        input_symbols = set(symbols("row", equations.row_width)[-1 - len(equations.inputs) : -1])
        loadings = [
            [entry if input_symbols.isdisjoint(ordered([entry])) else where(entry == entry, entry, 0) for entry in row]
            for row in jacobian(wrap_all(signals), equations.x)
        ]
        additions = np.column_stack([transition.covariance, substitute(transition.mean, equations.x, np.zeros(size))])
        slopes = np.vstack([jacobian(transition.mean, equations.x), loadings])
        # The traced functions read their parameters from the leading coefficients.
        parameters = symbols("parameter", len(equations.parameters))
        distinct = dict.fromkeys([*parameters, _ZERO, *slopes.flat, *additions.flat])
        static = [entry for entry in distinct if "row" not in entry.groups]
        self._static = Function(static, 0, 0, width=BUNDLE)
        varying = [entry for entry in distinct if "row" in entry.groups]
        self._varying = Function(varying, 0, equations.row_width, width=BUNDLE) if varying else None

        outputs = [update.mean_gain, update.covariance_gain, update.jump, *update.terms]
        outputs += [*update.auxiliary, *update.entries]
        input_count = 2 * len(signals) + len(update.auxiliary) + len(update.entries)
        self._update = Function(list(wrap_all(outputs)), input_count, equations.row_width, width=BUNDLE)
        self._pattern = pattern = build_sparsity_pattern(slopes, additions, [*static, *varying], input_count)
        self._static_count, self._table_start = len(static), int(pattern.moment_indices[-1, -1]) + 1
        # A stream repeats the same few cases at every row.
        self._plan_transfers = functools.lru_cache(maxsize=4)(self._compute_transfers)
        self._jump_component = update.jump_component
        self._term_count, self._entry_count = len(update.terms), len(update.entries)
        self._auxiliary_count, self._extra_row_count = len(update.auxiliary), extra_row_count
        self._workspace_sizes = len(distinct), len(pattern.offsets) * len(pattern.moment_indices), len(outputs)
        self._expected_sizes = len(parameters), equations.row_width

    def __call__(
        self,
        parameters: Array,
        state: Array,
        rows: Array,
        rowwise: bool = False,
        *,
        terms: slice = slice(None),
        returns_state: bool = True,
        entry_rows: Any = (),
    ) -> tuple[Array, Array]:
        """Run the scan, and return only the consecutive `terms`. Unless `returns_state`, the state has no rows.

        `entry_rows`, (rows, entries), holds the state row of each table entry that a row updates.
        """
        pattern, point_count = self._pattern, state.shape[1]
        entry_rows = np.array(entry_rows, np.uint32).reshape(len(rows), self._entry_count)
        moment_count = pattern.moment_components.shape[1]
        table_stop = len(state) - self._extra_row_count - self._auxiliary_count
        # The machine code checks no bounds.
        if (
            (len(parameters), rows.shape[1]) != self._expected_sizes
            or parameters.shape[1] != point_count
            or not (entry_rows.max(initial=0) < table_stop if self._entry_count else table_stop == moment_count)
        ):
            raise ValueError(
                f"The shapes of `parameters` {parameters.shape}, `state` {state.shape} and `rows` {rows.shape} "
                "do not match the compiled step."
            )
        if point_count < BUNDLE:
            parameters, state = (array.take(range(BUNDLE), 1, mode="clip") for array in (parameters, state))
        parameters, state = _as_writable(parameters), _as_writable(state)
        next_state = np.empty(state.shape) if returns_state else state[:0]
        next_state[moment_count:] = state[moment_count : len(next_state)]

        first_t = int(rows[0, 0]) % pattern.period if len(rows) else 0
        slots, transfers = self._plan_transfers(first_t, len(rows), table_stop)
        table_shift = self._table_start - moment_count
        if self._entry_count:
            # Short runs transfer only the entries that they use.
            is_short = entry_rows.size < table_stop - moment_count
            table_rows = entry_rows.ravel() if is_short else np.arange(moment_count, table_stop, dtype=np.uint32)
            table_indices = table_rows + table_shift
            transfers = np.concatenate([transfers, [table_rows, table_indices, table_indices]], axis=1)

        coefficient_count, product_count, output_count = self._workspace_sizes
        value_start = coefficient_count + product_count + output_count
        workspace = bundles(value_start + table_stop + table_shift)
        term_indices = range(self._term_count)[terms]
        totals = np.zeros((len(term_indices), len(rows) if rowwise else 1, state.shape[1]))
        arguments: list[Any] = [
            *pattern.kernel_arrays,
            slots,
            entry_rows + table_shift,
            transfers,
            self._jump_component,
            self._auxiliary_count,
            self._static_count,
            term_indices.start,
            workspace[:coefficient_count],
            workspace[value_start:],
            workspace[coefficient_count:][:product_count],
            workspace[coefficient_count + product_count :][:output_count],
            parameters,
            state,
            next_state,
            totals,
            self._static.address,
            self._static.constants,
            *_bind_rows(self._update, rows),
            *_bind_rows(self._varying, rows),
        ]
        run_looped_scan(*arguments)
        totals = totals[..., :point_count] if rowwise else totals[:, 0, :point_count]
        return np.ascontiguousarray(next_state[:, :point_count]), totals

    def _compute_transfers(self, first_t: int, row_count: int, table_stop: int) -> tuple[Any, Any]:
        """Return the kernel's `slots`, and its `transfers` for the moments and the auxiliary state."""
        slots = self._pattern.compute_slots(first_t, row_count)
        moment_indices = self._pattern.locate_moments(slots[[0, -1]])
        auxiliary_indices = np.arange(self._auxiliary_count)
        # The auxiliary rows are inputs of the update, after the signal's two moments.
        transfers = [
            np.append(np.arange(moment_indices.shape[1]), table_stop + auxiliary_indices),
            *(np.append(indices, 2 + auxiliary_indices) for indices in moment_indices),
        ]
        return slots, np.array(transfers, np.uint32)


def _bind_rows(function: Function | None, rows: Array) -> tuple[int, Array, Array]:
    """Return the address, the extended rows and the constants of `function`. The address 0 stands for None."""
    if function is None:
        return 0, np.empty((0, 0)), np.empty(0)
    return function.address, _as_writable(function.extend(rows)), function.constants


def _as_writable(array: Array) -> Array:
    """Return a writable C-contiguous array, since numba would recompile the kernel for any other."""
    return np.ascontiguousarray(array, float) if array.flags.writeable else np.array(array, float, order="C")


def _build_signal_model(equations: sbmi.Equations) -> tuple[Expr, sbmi.Equations]:
    """Return the signal, and a scalar model of its update alone.

    That model's state is the signal's deviation from its prediction, so a large level causes no loss of precision.
    """
    deviation = symbols("state", 1)[0]
    linear_moments = equations.observation.moments() if equations.has_linear_observation else None
    student_t = match_student_t_observation(equations)
    if student_t:
        signal = student_t.location
    elif linear_moments is None:
        signal = find_signals(equations)[0][0]
    else:
        signal = linear_moments.mean[0]
    signal_value = (
        _PREDICTED_SIGNAL_MOMENTS[0] + substitute(signal, equations.x, np.zeros(equations.state_size)) + deviation
    )
    if student_t:
        observation: sbmi.Distribution = sbmi.StudentT(student_t.df, signal_value, student_t.scale)
    elif linear_moments is None:
        density = substitute(find_signals(equations)[1], symbols("signal", 1), [signal_value])
        observation = sbmi.LogDensity(lambda y: density)
    else:
        observation = sbmi.Normal(signal_value, var=linear_moments.covariance)
    identity_transition = sbmi.Normal(deviation, var=0)
    return signal, sbmi.Equations(
        equations.parameters, equations.inputs, sbmi.Normal(0, var=1), identity_transition, observation
    )


def _trace_signal_update(step: Callable[[sbmi.Equations, Gaussian], Any], signal_model: sbmi.Equations) -> SignalUpdate:
    """Trace a filter's `step` on the scalar signal model, and convert its result to gains for the full state."""
    variance = _PREDICTED_SIGNAL_MOMENTS[1]
    _, filtered, predictive = step(signal_model, Gaussian(wrap_all([0]), wrap_all([[variance]])))
    inverse = where(variance > 0, 1 / variance, 0)
    gains = [filtered.mean[0] * inverse, (filtered.covariance[0, 0] - variance) * inverse * inverse, predictive]
    mean_gain, covariance_gain, *terms = substitute(gains, _PREDICTED_SIGNAL_MOMENTS, symbols("state", 2))
    return SignalUpdate(mean_gain, covariance_gain, terms)
