"""Normal observations whose mean and variance switch with a hidden Markov chain."""

from typing import Any

import attrs

import sbmi_framework as sbmi
from sbmi_framework import fields

_PARAMETERS = {
    "mean": sbmi.Parameter(prior=lambda data: f"normal({data.first!r}, {5 * data.step!r})"),
    # Tighter than other variances, or a regime could collapse onto a single observation.
    "var": sbmi.Parameter.variance(0.5, spread=1.5),
    "stay": sbmi.Parameter(0, 1, prior="beta(8, 1.5)"),
}


@attrs.frozen(kw_only=True)
class RegimeSwitching(sbmi.Model):
    """In regime k, y is N(mean_k, var_k). The regime persists with probability stay_k, or else switches uniformly."""

    regimes: int = fields.number(2, at_least=2, at_most=4, whole=True)
    """The number of regimes, from 2 to 4."""
    order: str = attrs.field(default="mean")
    """The parameter that increases with the regime index under the default priors: "mean" or "var"."""

    @order.validator
    def _check_order(self, _: Any, value: Any) -> None:
        if value not in ("mean", "var"):
            raise sbmi.InputError(f"order must be mean or var; got {value!r}.")

    @property
    def parameters(self) -> dict[str, sbmi.Parameter]:
        return {f"{name}_{k}": parameter for name, parameter in _PARAMETERS.items() for k in range(self.regimes)}

    @property
    def ordered_parameters(self) -> list[str]:
        return [f"{self.order}_{k}" for k in range(self.regimes)]

    def initial(self, p: Any) -> sbmi.Categorical:
        """Return the stationary distribution, in which a regime's probability is proportional to its mean duration."""
        # The 1e-300 keeps the probabilities defined if stay_k is fixed at 1.
        durations = [1 / (1 - p[f"stay_{k}"] + 1e-300) for k in range(self.regimes)]
        return sbmi.Categorical([duration / sum(durations) for duration in durations])

    def transition(self, x: Any, p: Any) -> sbmi.Categorical:
        stay = p[f"stay_{x}"]
        return sbmi.Categorical([stay if k == x else (1 - stay) / (self.regimes - 1) for k in range(self.regimes)])

    def observation(self, x: Any, p: Any) -> sbmi.Normal:
        return sbmi.Normal(p[f"mean_{x}"], var=p[f"var_{x}"])
