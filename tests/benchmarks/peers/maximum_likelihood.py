"""Maximum likelihood in statsmodels: a point estimate, without a prior or standard errors."""

import numpy as np
from scipy import special
from statsmodels.tsa.statespace.mlemodel import MLEModel

from . import systems

_MEAN_LOG_CHI_SQUARE = special.digamma(0.5) + np.log(2)


class LikelihoodModel(MLEModel):
    """The case's model, with unconstrained parameters. Volatility uses the quasi-likelihood of log squared returns."""

    def __init__(self, case, length=None):
        self._case = case
        self._build_system = systems.SYSTEM_BUILDERS.get(case.name, systems.build_log_squared_returns)
        y = case.y[:length]
        y = y if case.name in systems.SYSTEM_BUILDERS else np.log(y**2 + 1e-4 * y.var()) - _MEAN_LOG_CHI_SQUARE
        state_size = len(systems.build_system(self._build_system, case.median).initial_mean)
        super().__init__(y, k_states=state_size)
        self["selection"] = np.eye(state_size)

    @property
    def start_params(self):
        return np.array([parameter.prior_median for parameter in self._case.parameters.values()])

    def update(self, params, **options):
        system = systems.build_system(self._build_system, self._case.to_natural(super().update(params, **options)))
        self["transition"] = system.transition_matrix
        self["state_intercept"] = system.intercept
        self["design"] = system.loadings
        self["state_cov"] = np.diag(system.state_var)
        self["obs_cov"] = np.diag(system.obs_var)
        # statsmodels starts from the distribution of x_1.
        covariance = system.transition_matrix * system.initial_var @ system.transition_matrix.T + np.diag(
            system.state_var
        )
        self.ssm.initialize_known(system.transition_matrix @ system.initial_mean + system.intercept, covariance)

    def maximize(self, start=None):
        return self.fit(start, maxiter=1000, disp=False, return_params=True, low_memory=True)
