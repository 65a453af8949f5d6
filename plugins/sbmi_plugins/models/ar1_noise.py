"""A stationary first-order autoregression observed with noise."""

from typing import Any

import attrs

import sbmi_framework as sbmi


@attrs.frozen
class Ar1Noise(sbmi.Model):
    """x_t = mu + phi (x_{t-1} - mu) + noise; y_t = x_t + noise; x_0 is stationary."""

    parameters = {
        "mu": sbmi.Parameter(prior=lambda data: f"normal({data.first!r}, {10 * data.step!r})"),
        "phi": sbmi.Parameter(-1, 1),
        # Tighter than other variances: with phi near 0 only their sum is known, and a vaguer prior makes a long corner.
        "obs_var": sbmi.Parameter.variance(0.1, spread=2),
        "state_var": sbmi.Parameter.variance(0.1, spread=2),
    }

    def initial(self, p: Any) -> sbmi.Normal:
        return sbmi.Normal(p.mu, var=p.state_var / (1 - p.phi**2))

    def transition(self, x: Any, p: Any) -> sbmi.Normal:
        return sbmi.Normal(p.mu + p.phi * (x - p.mu), var=p.state_var)

    def observation(self, x: Any, p: Any) -> sbmi.Normal:
        return sbmi.Normal(x, var=p.obs_var)

    def named_states(self, x: Any, p: Any) -> dict[str, Any]:
        return {"signal": x}
