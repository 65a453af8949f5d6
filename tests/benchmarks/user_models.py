"""Models defined as a user would define them: in an ordinary module, without plugin or compiler code."""

import numpy as np

import sbmi_framework as sbmi


class Growth(sbmi.Model):
    """The built-in `growth` model, with its expressions written differently."""

    parameters = {"obs_var": sbmi.Parameter.variance(), "state_var": sbmi.Parameter.variance()}

    def initial(self, p):
        return sbmi.Normal(0, sd=1)

    def transition(self, x, p):
        return sbmi.Normal(x / 2 + 25 * x / (1 + x * x) + 8 * np.cos(1.2 * p.t), var=p.state_var)

    def observation(self, x, p):
        return sbmi.Normal(0.05 * x * x, var=p.obs_var)


class LinearObservationGrowth(Growth):
    """Growth with a linear observation, for which `quadrature` equals the classical Gauss-Hermite filter."""

    def observation(self, x, p):
        return sbmi.Normal(x, var=p.obs_var)


class Panel(sbmi.Model):
    """Eight series with one common factor and three means: twenty parameters."""

    parameters = {
        "phi": sbmi.Parameter(-1, 1, "beta(2, 2, -1, 1)"),
        "mu": sbmi.Parameter(prior="normal(0, 1)", size=3),
        "loading": sbmi.Parameter(prior="normal(1, 0.5)", size=8),
        "obs_var": sbmi.Parameter(low=0, prior="log_normal(0, 1)", size=8),
    }

    def initial(self, p):
        return sbmi.Normal(0, var=1)

    def transition(self, x, p):
        return sbmi.Normal(p.phi * x, var=1 - p.phi**2)

    def observation(self, x, p):
        return sbmi.Normal(p.mu[np.arange(8) % 3] + p.loading * x, var=p.obs_var)


class Dense(sbmi.Model):
    """A stable linear Gaussian model whose matrices have no zero or one for a compiler to exploit."""

    parameters = Growth.parameters
    vector_state = True

    def __init__(self, state_size, observation_size):
        rng = np.random.default_rng(0)
        self.dynamics = 0.95 * np.linalg.qr(rng.normal(size=(state_size, state_size)))[0]
        self.loadings = rng.normal(size=(observation_size, state_size))

    def initial(self, p):
        return sbmi.Normal(np.zeros(len(self.dynamics)), var=1)

    def transition(self, x, p):
        return sbmi.Normal(self.dynamics @ x, var=p.state_var)

    def observation(self, x, p):
        return sbmi.Normal(self.loadings @ x, var=p.obs_var)
