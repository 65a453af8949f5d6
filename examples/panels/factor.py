"""One business cycle behind four US series, 1959-2009: nine parameters.

The data are from FRED, by way of statsmodels' macrodata, and in the public domain.
"""

from pathlib import Path

import numpy as np

import sbmi_framework as sbmi

DATA_PATH = Path(__file__).resolve().parents[2] / "tests" / "data" / "us_macro.csv"
SERIES_NAMES = ["gdp", "consumption", "investment", "employment"]


class OneFactor(sbmi.Model):
    """Each series is a multiple of one autoregressive factor of variance 1, plus independent noise."""

    parameters = {
        "phi": sbmi.Parameter(-1, 1, "beta(2, 2, -1, 1)"),
        # The factor and the loadings could change sign together, so the first loading is constrained to be positive.
        "loading": sbmi.Parameter(prior=["log_normal(0, 1)", *["normal(0, 1)"] * 3], size=4),
        "obs_var": sbmi.Parameter(low=0, prior="log_normal(-1, 1.5)", size=4),
    }

    def initial(self, p):
        return sbmi.Normal(0, var=1)

    def transition(self, x, p):
        return sbmi.Normal(p.phi * x, var=1 - p.phi**2)

    def observation(self, x, p):
        return sbmi.Normal(p.loading * x, var=p.obs_var)

    def derived(self, p):
        explained_fractions = p.loading**2 / (p.loading**2 + p.obs_var)
        return {f"{name}_explained": fraction for name, fraction in zip(SERIES_NAMES, explained_fractions, strict=True)}


def main() -> sbmi.Engine:
    table = np.genfromtxt(DATA_PATH, delimiter=",", names=True, dtype=None, encoding="utf-8")
    engine = sbmi.Engine(OneFactor()).update(np.column_stack([table[name] for name in SERIES_NAMES]))
    print(engine.result().summary())
    factor = engine.smoothed()["x_mean"]
    print("\nThe deepest quarters began on", ", ".join(table["quarter"][np.argsort(factor)[:3]]))
    return engine


if __name__ == "__main__":
    main()
