"""Compare one and three annual harmonics for CO2 at Mauna Loa, by a backtest from each of the last 500 weeks.

The data are from Keeling and Whorf, and in the public domain. Pass a file name to save the plot.
"""

import sys
from importlib import resources

import numpy as np

import sbmi_framework as sbmi
from sbmi_framework import plots

MODELS = {
    "one wave a year": "trend + seasonal(52.18, harmonics=1)",
    "three waves": "trend + seasonal(52.18, harmonics=3)",
}


def main(plot_path: str | None = None, origins: int = 500) -> sbmi.Backtest:
    lines = (resources.files("sbmi_framework") / "data" / "co2.csv").read_text().splitlines()
    table = np.genfromtxt(lines, delimiter=",", names=True, dtype=["datetime64[D]", float])[-2 * origins :]
    backtest = sbmi.backtest(MODELS, table["co2"], time=table["week"], steps=13, start=-origins)
    print(backtest)
    if plot_path:
        plots.backtest(backtest, plot_path)
    return backtest


if __name__ == "__main__":
    main(*sys.argv[1:2])
