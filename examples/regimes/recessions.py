"""Recessions in US growth, 1959-2009, as the lower of two regimes with one variance (after Hamilton, 1989).

The data are from FRED, by way of statsmodels' macrodata, and in the public domain. Pass a file name to save the plot.
"""

import sys
from pathlib import Path

import numpy as np

import sbmi_framework as sbmi
from sbmi_framework import plots

DATA_PATH = Path(__file__).resolve().parents[2] / "tests" / "data" / "us_macro.csv"


class Recessions(sbmi.Model):
    """Regime 0 is a recession. With one variance per regime, the fit would detect the low volatility after 1984."""

    parameters = {
        "mean_0": sbmi.Parameter(prior="normal(-0.5, 0.5)"),
        "mean_1": sbmi.Parameter(prior="normal(1, 0.5)"),
        "var": sbmi.Parameter(low=0, prior="log_normal(-0.5, 1)"),
        "stay_0": sbmi.Parameter(0, 1, "beta(6, 2)"),
        "stay_1": sbmi.Parameter(0, 1, "beta(18, 2)"),
    }

    def initial(self, p):
        return sbmi.Categorical([0.2, 0.8])

    def transition(self, x, p):
        return sbmi.Categorical([[p.stay_0, 1 - p.stay_0], [1 - p.stay_1, p.stay_1]][x])

    def observation(self, x, p):
        return sbmi.Normal([p.mean_0, p.mean_1][x], var=p.var)

    def derived(self, p):
        return {"quarters_of_recession": 1 / (1 - p.stay_0)}


def main(plot_path: str | None = None) -> list[str]:
    table = np.genfromtxt(DATA_PATH, delimiter=",", names=True, dtype=None, encoding="utf-8")
    engine = sbmi.Engine(Recessions(), adapter="scatter").update(table["growth"])
    print(engine.result().summary())
    quarters = table["quarter"][engine.smoothed()["x_p0"] > 0.5].tolist()
    print("\nMore likely in recession than not:", ", ".join(quarter[:7] for quarter in quarters))
    if plot_path:
        plots.regimes(engine, plot_path, labels=table["quarter"].astype("datetime64[D]"))
    return quarters


if __name__ == "__main__":
    main(*sys.argv[1:2])
