"""The scalar steps of the path sampler, built as expressions and compiled for the kernels in `passes`.

Each observation's density is approximated by a Gaussian site, exp(slope s - precision s^2 / 2), where s is the signal
minus the site's centre. As in expectation propagation, each site is refitted given all the others. Poor sites increase
the sampler's variance, but add no bias.

The expressions read one row's scalar slots, which `passes` names and describes.
"""

import functools
from typing import Any, NamedTuple

import numpy as np

import sbmi_framework as sbmi
from sbmi_framework.numerics import (
    Expr,
    Symbols,
    exp,
    jacobian,
    log,
    maximum,
    minimum,
    sqrt,
    substitute,
    symbols,
    where,
    wrap_all,
    wrap_angle,
)
from sbmi_framework.numerics.bundles import BUNDLE
from sbmi_framework.numerics.kernels import Function

from ....shared.hoisting import find_loop_invariants
from ....shared.laplace import fit_laplace_approximation
from ....shared.scale_mixture import StudentTObservation, integrate_scale_mixture, match_student_t_observation
from ..angles import compute_log_winding_factor, has_linear_angle
from ..signals import find_signals
from . import passes
from .passes import (
    MEAN_OFFSET,
    PREDICTED_MEAN,
    PREDICTED_VARIANCE,
    PROJECTED_CURVATURE,
    PROJECTED_GRADIENT,
    SITE_CENTRE,
    SITE_PRECISION,
    SITE_SLOPE,
    SMOOTHED_MEAN,
    SMOOTHED_VARIANCE,
    VARIANCE_REDUCTION,
    VARIATE,
)

_SLOTS = symbols("line", passes.SCALAR_COUNT)
_HERMITE_NODES, _HERMITE_WEIGHTS = np.polynomial.hermite_e.hermegauss(9)
# A site with a larger Kalman gain could not be divided out again without a loss of digits.
_MAX_GAIN = 0.999
# A conditional variance below this fraction of the signal's smoothed variance is rounding error, and counts as zero.
_MIN_VARIANCE_FRACTION = 1e-8
# The precision, times the signal's variance, of a site that constrains a path to a drawn signal.
EXACT_SITE_PRECISION = 1e5


class CompiledModel(NamedTuple):
    """A model in the form that the kernels of `passes` take."""

    is_student_t: bool
    """If True, a particle draws the precision of the Student-t noise. Otherwise it draws the signal."""
    signal: Expr
    sparse_model: passes.SparseModel
    static_values: Symbols
    """The slots from `passes.PARAMETERS` on: the parameters of the functions, then the constant coefficients."""
    varying_start: int
    """The first slot of the coefficients that vary by row."""
    varying_stop: int
    """The slot after the last of them."""
    update_coefficients: Function | None
    """Computes those coefficients; None if there are none."""
    initial_forward: Function
    """Like `forward`, but creates the initial sites instead of reading them."""
    forward: Function
    backward: Function
    propose: Function


class _GeneralSite:
    """A site for any observation density, fitted by moment matching.

    The fit is converged when the signal's mean and variance are the same with the site as with the exact density.
    """

    def __init__(self, log_density: Expr) -> None:
        self.log_density = log_density

    def substitute_signal(self, signal: Expr, expressions: Any = None) -> Any:
        """Return `expressions`, by default the log density, at `signal`."""
        return substitute(self.log_density if expressions is None else expressions, symbols("signal", 1), [signal])

    def build_initial_site(self, predicted_mean: Expr) -> list[Any]:
        """Return the centre, slope and precision of the Laplace approximation given the earlier rows."""
        z, sd = symbols("z", 1), sqrt(maximum(_SLOTS[PREDICTED_VARIANCE], 0))
        (mode,) = fit_laplace_approximation(self.substitute_signal(predicted_mean + sd * z[0]) - z[0] * z[0] / 2, z)[0]
        # The mode is NaN if the search did not converge.
        centre = where(mode == mode, predicted_mean + sd * mode, predicted_mean)
        derivative = jacobian(self.log_density, symbols("signal", 1))[0]
        slope, curvature = self.substitute_signal(centre, [derivative, jacobian(derivative, symbols("signal", 1))[0]])
        return [centre, slope, maximum(-curvature, 0)]

    def compute_misfit(self, mean: Expr, variance: Expr) -> list[Any]:
        """Return the shift of the signal's mean in sd, and the relative change of its precision.

        Both result from replacing the site by the exact density, and are computed by Gauss-Hermite quadrature.
        """
        log_ratios = [self._compute_log_ratio(mean + sqrt(variance) * node) for node in _HERMITE_NODES]
        max_log_ratio = functools.reduce(maximum, log_ratios)
        masses = wrap_all([exp(log_ratio - max_log_ratio) for log_ratio in log_ratios]) * _HERMITE_WEIGHTS
        shift, second_moment = (masses @ _HERMITE_NODES**power * (1 / sum(masses)) for power in (1, 2))
        # The site's precision must stay nonnegative, or the distribution of the path would be improper.
        return [shift, maximum(1 / maximum(second_moment - shift * shift, 0.1) - 1, -_SLOTS[SITE_PRECISION] * variance)]

    def propose(self, mean: Expr, variance: Expr) -> list[Any]:
        """Draw the signal from its moments given the particle. Return the slots from `F_GAIN` to `DRAW`."""
        precision = where(variance > _MIN_VARIANCE_FRACTION * _SLOTS[SMOOTHED_VARIANCE], 1 / variance, 0)
        deviation = sqrt(variance) * _SLOTS[VARIATE]
        return [deviation * precision, precision, self._compute_log_ratio(mean + deviation), mean + deviation]

    def _compute_log_ratio(self, s: Expr) -> Any:
        """Return the log of the exact density over the site, at the offset `s` from the site's centre."""
        return self.substitute_signal(_SLOTS[SITE_CENTRE] + s) - s * (
            _SLOTS[SITE_SLOPE] - _SLOTS[SITE_PRECISION] * s / 2
        )


class _AngleSite(_GeneralSite):
    """A site for an angle whose mean is affine in the signal.

    Its density has a mode at every turn. The paths follow the turn nearest to the prediction, and the mass of the other
    turns is added analytically.
    """

    def __init__(self, equations: sbmi.Equations) -> None:
        (signal,), log_density = find_signals(equations)
        super().__init__(log_density)
        moments, signal_symbols = equations.observation.moments(), symbols("signal", 1)
        assert moments is not None, "`has_linear_angle` requires moments"
        self._error = equations.y[0] - substitute(moments.mean[0], [signal], signal_symbols)
        self._noise_variance = moments.covariance[0, 0]
        self._radians_per_unit = -jacobian(self._error, signal_symbols)[0]

    def build_initial_site(self, predicted_mean: Expr) -> list[Any]:
        """Return the centre, slope and precision of a normal observation at the end of the shorter arc."""
        scale = self._radians_per_unit
        shift = where(scale != 0, wrap_angle(self.substitute_signal(predicted_mean, self._error)) / scale, 0)
        return [predicted_mean + shift, 0, scale * scale / self._noise_variance]

    def compute_log_turn_factor(self, shift: Expr, predicted_variance: Expr, filtered_variance: Expr) -> Any:
        """Return the log ratio of all turns' mass to that of the turns which the paths reach.

        `shift` is the signal's filtered mean minus its predicted mean.
        """
        scale = self._radians_per_unit
        all_turns = compute_log_winding_factor(wrap_angle(scale * shift), scale * scale * predicted_variance)
        reached_turns = compute_log_winding_factor(0, scale * scale * filtered_variance)
        return where(scale * scale * filtered_variance > 0, all_turns - reached_turns, 0)


class _StudentTSite(NamedTuple):
    """A site for Student-t noise: Gaussian noise about the observation that moves the signal's mean equally far."""

    observation: StudentTObservation
    y: Expr
    step_variance: Expr
    """The variance that one transition adds to the signal."""

    def build_initial_site(self, predicted_mean: Expr) -> list[Any]:
        """Return the centre, slope and precision. No row counts as an outlier yet, since that takes the later rows."""
        return [self.y, 0, 1 / (self.observation.scale * self.observation.scale + self.step_variance)]

    def compute_misfit(self, mean: Expr, variance: Expr) -> list[Any]:
        """Return no shift, and the change of the log precision, which is orders of magnitude for an outlier's site."""
        shrinkage, cavity_variance, residual = self._remove_site(mean, variance)
        target_gain = minimum(
            maximum(
                integrate_scale_mixture(residual, cavity_variance, self.observation).precision_mean * cavity_variance,
                1e-200,
            ),
            _MAX_GAIN,
        )
        gain = _SLOTS[SITE_PRECISION] * variance
        return [0, where(gain > 0, log(target_gain * shrinkage / (gain * (1 - target_gain))), 0)]

    def propose(self, mean: Expr, variance: Expr) -> list[Any]:
        """Draw the noise precision given the particle. Return the slots from `F_GAIN` to `DRAW`."""
        shrinkage, cavity_variance, residual = self._remove_site(mean, variance)
        update = integrate_scale_mixture(residual, cavity_variance, self.observation, _SLOTS[VARIATE])
        # The inverse of the residual's variance under the site; `update` has a draw of it under Student-t noise.
        residual_precision = _SLOTS[SITE_PRECISION] * shrinkage
        change = (update.precision_draw - residual_precision) / shrinkage
        log_site = (log(shrinkage) - residual_precision * residual * residual) / 2
        noise_precision = update.precision_draw / maximum(
            1 - update.precision_draw * cavity_variance, 1 / EXACT_SITE_PRECISION
        )
        return [residual * change, change / shrinkage, update.log_density - log_site, noise_precision]

    @staticmethod
    def _remove_site(mean: Expr, variance: Expr) -> tuple[Expr, Expr, Expr]:
        """Return `variance` over the cavity variance, the cavity variance, and the residual from the cavity mean.

        The cavity distribution is that of the signal without this row's site.
        """
        shrinkage = maximum(1 - _SLOTS[SITE_PRECISION] * variance, 1e-9)
        return shrinkage, variance / shrinkage, -mean / shrinkage


@functools.lru_cache(maxsize=32)
def compile_model(equations: sbmi.Equations) -> CompiledModel:
    """Compile the scalar steps, and assign a workspace slot to each distinct coefficient of the model."""
    student_t, x, zeros = match_student_t_observation(equations), equations.x, np.zeros(equations.state_size)
    signal = student_t.location if student_t else find_signals(equations)[0][0]
    is_observed = functools.reduce(Expr.__or__, [y == y for y in equations.y])
    # An input may be missing along with the observation, and its NaN must not reach the state.
    loading = wrap_all(
        [where(is_observed, entry, 0) if "row" in entry.groups else entry for entry in jacobian(signal, x)]
    )
    predicted_mean, transition = _SLOTS[PREDICTED_MEAN] + substitute(signal, x, zeros), equations.transition
    site_model: _GeneralSite | _StudentTSite
    if student_t:
        site_model = _StudentTSite(student_t, equations.y[0], loading @ transition.covariance @ loading)
    elif has_linear_angle(equations):
        site_model = _AngleSite(equations)
    else:
        site_model = _GeneralSite(find_signals(equations)[1])
    slopes = jacobian(transition.mean, x)
    matrix = np.vstack([slopes, loading, slopes.T])
    additive_terms = [*transition.covariance.flat, *substitute(transition.mean, x, zeros)]
    coefficients = dict.fromkeys([*matrix.flat, *additive_terms])
    varying = [entry for entry in coefficients if "row" in entry.groups]
    initial_site = where(is_observed, site_model.build_initial_site(predicted_mean), 0)
    site = _SLOTS[: SITE_PRECISION + 1]
    conditional_moments = (
        _SLOTS[SMOOTHED_MEAN] + _SLOTS[MEAN_OFFSET],
        maximum(_SLOTS[SMOOTHED_VARIANCE] - _SLOTS[VARIANCE_REDUCTION], 0),
    )
    # In the order of the functions of `CompiledModel`.
    output_groups = [
        varying,
        _build_forward_outputs(site_model, initial_site, is_observed, predicted_mean),
        _build_forward_outputs(site_model, site, is_observed, predicted_mean),
        _build_backward_outputs(site_model, is_observed, where(is_observed, predicted_mean - site[0], 0)),
        list(where(is_observed, site_model.propose(*conditional_moments), 0)),
    ]
    parameters = find_loop_invariants([*wrap_all(outputs) for outputs in output_groups])
    old, new = [*parameters, *_SLOTS], [*symbols("parameter", len(parameters)), *symbols("state", len(_SLOTS))]
    functions = [
        Function(list(substitute(outputs, old, new)), len(_SLOTS), equations.row_width, width=BUNDLE)
        if outputs
        else None
        for outputs in output_groups
    ]
    static = [entry for entry in coefficients if "row" not in entry.groups]
    first_slot = passes.PARAMETERS + len(parameters)
    slots = {entry: slot for slot, entry in enumerate([*static, *varying], first_slot)}
    return CompiledModel(
        bool(student_t),
        signal,
        _build_sparse_model(matrix, additive_terms, slots),
        wrap_all([*parameters, *static]),
        first_slot + len(static),
        first_slot + len(coefficients),
        *functions,  # type: ignore[arg-type]
    )


def _build_forward_outputs(
    site_model: _GeneralSite | _StudentTSite, site: Symbols, is_observed: Expr, predicted_mean: Expr
) -> list[Any]:
    """Return the slots from `SITE_CENTRE` to `COVARIANCE_GAIN`."""
    (centre, slope, precision), variance = site, maximum(_SLOTS[PREDICTED_VARIANCE], 0)
    offset = where(is_observed, predicted_mean - centre, 0)
    shrinkage = 1 / (1 + precision * variance)
    log_integral = (
        log(shrinkage) + shrinkage * (offset * (2 * slope - precision * offset) + slope * slope * variance)
    ) / 2
    mean_gain = (slope - precision * offset) * shrinkage
    if isinstance(site_model, _AngleSite):
        log_turn_factor = site_model.compute_log_turn_factor(mean_gain * variance, variance, shrinkage * variance)
        log_integral += where(is_observed, log_turn_factor, 0)
    return [*site, log_integral, mean_gain, -precision * shrinkage]


def _build_backward_outputs(site_model: _GeneralSite | _StudentTSite, is_observed: Expr, offset: Expr) -> list[Any]:
    """Return the slots from `GRADIENT_GAIN` to `PRECISION_CHANGE`. `offset` is the prediction minus the centre."""
    predicted_variance = maximum(_SLOTS[PREDICTED_VARIANCE], 0)
    gradient, curvature = _SLOTS[PROJECTED_GRADIENT], _SLOTS[PROJECTED_CURVATURE]
    shrinkage = 1 / (1 + _SLOTS[SITE_PRECISION] * predicted_variance)
    site_gradient = _SLOTS[SITE_SLOPE] - _SLOTS[SITE_PRECISION] * offset
    gain = _SLOTS[SITE_PRECISION] * shrinkage
    mean = shrinkage * (offset + predicted_variance * _SLOTS[SITE_SLOPE] + gradient)
    variance = maximum(shrinkage * (predicted_variance - shrinkage * curvature), 0)
    gains = [
        site_gradient * shrinkage - gain * gradient,
        gain * (1 + gain * curvature),
        -gain,
        shrinkage * (1 + gain * curvature),
        -shrinkage,
    ]
    return [*gains, mean, variance, *where(is_observed, site_model.compute_misfit(mean, variance), 0)]


def _build_sparse_model(matrix: Symbols, additive_terms: list[Expr], slots: dict[Expr, int]) -> passes.SparseModel:
    def list_nonzero_entries(row: Any) -> list[tuple[int, int]]:
        return [(column, slots[entry]) for column, entry in enumerate(row) if entry.op != "constant" or entry.value]

    entries_by_row = [list_nonzero_entries(row) or [(0, slots[row[0]])] for row in matrix]
    tables = (
        np.cumsum([0, *map(len, entries_by_row)]),
        [*row for row in entries_by_row],
        list_nonzero_entries(additive_terms),
    )
    # Unsigned, so that numba omits its check for negative indices.
    row_offsets, *pair_tables = (np.array(table, dtype=np.uint32) for table in tables)
    return passes.SparseModel(row_offsets, *(table.reshape(-1, 2) for table in pair_tables))
