"""The dynamic Nelson-Siegel yield curve (Diebold and Li, 2006) at six maturities: sixteen parameters."""

import argparse

import numpy as np

import sbmi_framework as sbmi
from sbmi_framework.io.tables import read_table

MATURITY_MONTHS = np.array([3, 6, 12, 36, 60, 120])
COLUMNS = [f"m{maturity}" for maturity in MATURITY_MONTHS]
TRUE_VALUES = {
    "decay": 0.06,
    "mu": [7, -1.5, 0],
    "phi": [0.98, 0.93, 0.8],
    "state_var": [0.1, 0.4, 0.8],
    "obs_var": 0.01,
}


class YieldCurve(sbmi.Model):
    """The state is the curve's level, slope and curvature, each an autoregression about its own mean."""

    parameters = {
        "decay": sbmi.Parameter(low=0, prior="log_normal(-2.8, 0.7)"),
        "mu": sbmi.Parameter(prior=["normal(7, 3)", "normal(-1, 2)", "normal(0, 2)"], size=3),
        "phi": sbmi.Parameter(-1, 1, "beta(10, 1.5, -1, 1)", size=3),
        "state_var": sbmi.Parameter(low=0, prior="log_normal(-1.5, 1.5)", size=3),
        "obs_var": sbmi.Parameter(low=0, prior="log_normal(-4, 1.5)", size=len(MATURITY_MONTHS)),
    }

    def initial(self, p):
        return sbmi.Normal(p.mu, var=p.state_var / (1 - p.phi**2))

    def transition(self, x, p):
        return sbmi.Normal(p.mu + p.phi * (x - p.mu), var=p.state_var)

    def observation(self, x, p):
        decay_factor = np.exp(-p.decay * MATURITY_MONTHS)
        slope = (1 - decay_factor) / (p.decay * MATURITY_MONTHS)
        return sbmi.Normal(x[0] + slope * x[1] + (slope - decay_factor) * x[2], var=p.obs_var)

    def derived(self, p):
        # The loading of the curvature peaks where decay times maturity is 1.7933.
        return {"hump_in_months": 1.7933 / p.decay, "long_run_short_rate": p.mu[0] + p.mu[1]}


def main(argv: list[str] | None = None) -> sbmi.Engine:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("data", nargs="?", help=f"a table of monthly yields in percent, in {', '.join(COLUMNS)}")
    parser.add_argument("--quick", action="store_true", help="smoke test: one year at low accuracy")
    arguments = parser.parse_args(argv)
    if arguments.data is None:
        print(f"No data file was given, so these yields are simulated from the model, with\n{TRUE_VALUES}\n")
        yields = YieldCurve().simulate(TRUE_VALUES, 240, seed=1).observations
    else:
        try:
            yields = np.concatenate([chunk.values for chunk in read_table(arguments.data, COLUMNS)])
        except sbmi.InputError as error:
            parser.error(str(error))
    engine = sbmi.Engine(YieldCurve(), accuracy=0.3 if arguments.quick else None)
    print(engine.update(yields[:12] if arguments.quick else yields).result().summary())
    forecast = engine.forecast(12)
    print("\nYields a year on: the median, and the 95% interval")
    for index, maturity in enumerate(MATURITY_MONTHS):
        low, median, high = (forecast[f"y[{index}]_q{level}"][-1] for level in (0.025, 0.5, 0.975))
        print(f"{maturity:4} months  {median:5.2f} ({low:.2f}, {high:.2f})")
    return engine


if __name__ == "__main__":
    main()
