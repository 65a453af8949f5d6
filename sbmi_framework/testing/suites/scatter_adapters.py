"""Conformance properties of a `ScatterAdapter`, which fits the proposal distribution for importance sampling."""

import math
import numbers

import attrs
import numpy as np
from hypothesis import strategies as st

from ...contracts import Mode, ScatterAdapter, ScatterCheck
from ...numerics import Array
from ...posterior.importance_sample import compute_effective_sample_size
from ..suite import (
    Examples,
    PropertyViolation,
    Suite,
    call_without_mutation,
    require,
    require_array,
    require_stateless_calls,
)

_MAX_ROUNDS = 30
"""The engine's limit on consecutive refits."""

suite = Suite()


@attrs.frozen
class GaussianTarget:
    """A normalized Gaussian posterior with a N(0, unit**2) prior on each parameter."""

    dimensions: int
    centre: float
    width: float
    correlation: float
    unit: float

    @property
    def mode(self) -> Mode:
        size = self.dimensions
        cholesky_factor = (
            self.unit * self.width * np.linalg.cholesky(self.correlation + (1 - self.correlation) * np.eye(size))
        )
        peak_log_density = -float(np.log(cholesky_factor.diagonal()).sum()) - size / 2 * math.log(2 * math.pi)
        return Mode(np.full(size, self.unit * self.centre), cholesky_factor, peak_log_density, 0.0)

    def compute_log_posterior(self, points: Array) -> Array:
        mode = self.mode
        whitened = np.linalg.solve(mode.root, points - mode.point[:, None])
        return np.asarray(mode.height - 0.5 * np.square(whitened).sum(axis=0))

    def make_check(
        self, adapter: ScatterAdapter, proposal: Array | None = None, earlier_ess_fractions: tuple[float, ...] = ()
    ) -> ScatterCheck:
        """Draw an importance sample from `proposal`, or from the prior if it is None, and return its `ScatterCheck`."""
        point_count = adapter.size(self.dimensions, False)
        rng = np.random.default_rng(len(earlier_ess_fractions))
        compute_log_prior = GaussianTarget(self.dimensions, 0, 1, 0, self.unit).compute_log_posterior
        if proposal is None:
            points = self.unit * rng.standard_normal((self.dimensions, point_count))
        else:
            points = adapter.draw(proposal, rng.uniform(1e-9, 1 - 1e-9, (self.dimensions + 2, point_count)))
            require_array("The points", points, (self.dimensions, point_count))
        log_density = compute_log_prior(points) if proposal is None else adapter.log_density(proposal, points)
        require_array("The log density", log_density, (point_count,))
        log_volumes = -log_density - math.log(point_count)
        log_posterior = self.compute_log_posterior(points)
        ess_fraction = compute_effective_sample_size(log_posterior + log_volumes) / point_count
        return ScatterCheck(
            law=proposal,
            points=points,
            log_prior=compute_log_prior(points),
            log_likelihood=log_posterior - compute_log_prior(points),
            log_volumes=log_volumes,
            share=ess_fraction,
            earlier_shares=earlier_ess_fractions,
            share_when_drawn=ess_fraction if earlier_ess_fractions else 1.0,
            thorough=False,
            modes=lambda: [self.mode],
        )

    def refit_until_converged(self, adapter: ScatterAdapter) -> ScatterCheck:
        """Refit and redraw until `refit` returns None, and return the last check."""
        check = self.make_check(adapter)
        for _ in range(_MAX_ROUNDS):
            if (proposal := adapter.refit(check)) is None:
                return check
            check = self.make_check(adapter, proposal, (*check.earlier_shares, check.share))
        raise PropertyViolation(
            f"refit did not converge in {_MAX_ROUNDS} rounds; "
            f"the effective sample size is {check.share:.2%} of the points."
        )


_generated_targets = st.builds(
    GaussianTarget,
    dimensions=st.sampled_from([2, 1, 6]),
    centre=st.sampled_from([0.5, -2.0]),
    width=st.sampled_from([0.1, 0.01]),
    correlation=st.sampled_from([0.0, 0.9]),
    unit=st.sampled_from([1.0, 1e4, 1e-4]),
)
_targets = Examples(
    [GaussianTarget(1, 0.5, 0.1, 0.0, 1e4), GaussianTarget(3, -2.0, 0.01, 0.9, 1e-4)], _generated_targets
)


@suite.add(dimensions=list(range(1, 33)), costly=[False, True])
def keeps_enough_points(adapter: ScatterAdapter, dimensions: int, costly: bool) -> None:
    """`size` returns an integer greater than twice the number of parameters."""
    size = adapter.size(dimensions, costly)
    require(isinstance(size, numbers.Integral) and size > 2 * dimensions, f"size returned {size!r}.")


@suite.add(lambda adapter: None if adapter.refines else "it does not declare `refines`", target=_targets)
def finds_a_narrow_posterior(adapter: ScatterAdapter, target: GaussianTarget) -> None:
    """Starting from the prior, `refit` converges within 30 rounds to an effective sample size over 2% of the points."""
    ess_fraction = target.refit_until_converged(adapter).share
    require(ess_fraction > 0.02, f"refit converged with an effective sample size of {ess_fraction:.2%} of the points.")


@suite.add(target=_targets)
def draws_from_its_density(adapter: ScatterAdapter, target: GaussianTarget) -> None:
    """Importance sampling with `draw` and `log_density` estimates a known total mass to within five standard errors."""
    # Without `refines` an adapter need not locate a narrow posterior, so its weights could not estimate that mass.
    target = target if adapter.refines else attrs.evolve(target, dimensions=2, width=0.05)
    if (proposal := target.refit_until_converged(adapter).law) is not None:
        points = adapter.draw(
            proposal, np.random.default_rng(0).uniform(1e-9, 1 - 1e-9, (target.dimensions + 2, 20_000))
        )
        weights = np.exp(target.compute_log_posterior(points) - adapter.log_density(proposal, points))
        standard_error = weights.std() / math.sqrt(len(weights))
        require(
            abs(weights.mean() - 1) < 5 * standard_error + 1e-4,
            f"The mass is {weights.mean():.4g} +- {standard_error:.1g}, not 1.",
        )


@suite.add(target=_targets, finite_fraction=[0.5, 0.01, 0.0])
def refits_without_most_points(adapter: ScatterAdapter, target: GaussianTarget, finite_fraction: float) -> None:
    """`refit` returns None or a valid proposal when only the top `finite_fraction` of log likelihoods are finite."""
    check = target.make_check(adapter)
    is_finite = check.log_likelihood >= np.quantile(check.log_likelihood, 1 - finite_fraction, method="lower")
    log_likelihood = np.where(is_finite, check.log_likelihood, -math.inf)
    proposal = adapter.refit(attrs.evolve(check, log_likelihood=log_likelihood))
    if proposal is not None:
        require(
            isinstance(proposal, np.ndarray) and proposal.ndim in (1, 2),
            "The result of refit must be an array with one or two axes.",
        )
        target.make_check(adapter, proposal)


@suite.add(target=_targets)
def leaves_its_check_unchanged(adapter: ScatterAdapter, target: GaussianTarget) -> None:
    """`refit` modifies none of the check's arrays."""
    call_without_mutation(adapter.refit, target.make_check(adapter))


@suite.add(target=_targets, other_target=_targets)
def refits_alike_each_time(adapter: ScatterAdapter, target: GaussianTarget, other_target: GaussianTarget) -> None:
    """`refit` is deterministic: the same check always gives the same proposal."""
    require_stateless_calls(
        lambda: adapter.refit(target.make_check(adapter)), lambda: adapter.refit(other_target.make_check(adapter))
    )
