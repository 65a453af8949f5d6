"""Every built-in component satisfies every applicable conformance property."""

import numpy as np
from hypothesis import strategies as st

import sbmi_framework as sbmi
from sbmi_framework.registry.discovery import HOST_DISTRIBUTION, get_registry
from sbmi_framework.testing import conformance_tests
from sbmi_framework.testing.samples import LEVEL, NONLINEAR

# The fixed examples always run, so few generated ones are needed.
_EXAMPLE_COUNT = 1
_CONFIGURED_COMPONENTS = {
    "formula": lambda: "negative_binomial(level)",
    "common": lambda: sbmi.Common(sbmi.block("level")),
    "holidays": lambda: "holidays(US, pooled=true)",
    "seasonal": lambda: "seasonal(3)",
    "profile": lambda: "profile(3)",
    "distributed_lag": lambda: "distributed_lag(price)",
    "arma": lambda: "arma(correlated=true)",
    "regression": lambda: "regression(price, drift=true)",
    "linear_gaussian": lambda: sbmi.model(
        "linear_gaussian",
        matrices=lambda p: {
            "transition": [[p.phi, 1], [0, 0.5]],
            "state_cov": p.state_var * np.eye(2),
            "observation": np.eye(2),
            "obs_cov": [[1, 0.3], [0.3, 2]],
        },
        parameters={"phi": sbmi.Parameter(-1, 1), "state_var": sbmi.Parameter(low=0)},
        x0_mean=[0, 0],
        x0_cov=1,
    ),
}
_VARIANTS = {
    "log_normal_level": ("model", "log_normal(level(start_var=1))"),
    "rough_matern": ("block", "matern(0.5)"),
    "harmonics": ("block", "seasonal(5.5, harmonics=1)"),
    "seasonal_arima": ("block", "arima(1, 0, 1, seasonal=[0, 1, 0], period=2, constant=true)"),
    "lagged_regression": ("block", "regression(price, lags=1)"),
    "binomial_walk_of_order_2": ("model", "binomial_walk(order=2)"),
    "local_trend_with_seasons": ("model", "local_trend(period=3, regressors=[price])"),
    "vague_gamma": ("prior", "gamma(0.001, 0.001)"),
    "stretched_beta": ("prior", "beta(5, 1.5, -1, 1)"),
}

for kind, entries in get_registry().entries.items():
    for name, entry in entries.items():
        if entry.distribution == HOST_DISTRIBUTION:
            component = _CONFIGURED_COMPONENTS[name]() if name in _CONFIGURED_COMPONENTS else name
            globals()[f"test_{kind}_{name}"] = conformance_tests(kind, component, examples=_EXAMPLE_COUNT)
for name, (kind, spec) in _VARIANTS.items():
    globals()[f"test_{kind}_{name}"] = conformance_tests(kind, spec, examples=_EXAMPLE_COUNT)

# Each model compiles several kernels. These filters meet all the sample models above, with their default options.
_two_models = st.sampled_from([LEVEL, NONLINEAR[0]])
test_filter_ekf_iterated = conformance_tests("filter", "ekf(iterations=3)", examples=_EXAMPLE_COUNT, model=_two_models)
test_filter_one_node = conformance_tests("filter", "quadrature(nodes=1)", examples=_EXAMPLE_COUNT, model=_two_models)
_profile_model = st.builds(sbmi.model, st.just("level + arma(1) + profile(2) + profile(4)"))
test_filter_profiles = conformance_tests("filter", "innovations", examples=_EXAMPLE_COUNT, model=_profile_model)
