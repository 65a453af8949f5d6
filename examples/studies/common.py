"""Shared code of the four studies: argument parsing, exact reference posteriors, tables and plots."""

import argparse
import json
import warnings
from collections.abc import Iterable, Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np
from matplotlib.figure import Figure

import sbmi_framework as sbmi

DATA_DIRECTORY = Path(__file__).resolve().parents[2] / "tests" / "data"
LEVELS = (0.025, 0.5, 0.975)
RECIPE, DEFAULTS = "paper's recipe", "defaults"
COLOURS = {RECIPE: "#d55e00", DEFAULTS: "#0072b2"}
_TRANSFORMS = {"log": np.log, "atanh": np.arctanh, "identity": np.asarray}


def parse_arguments(description: str | None, data_description: str = "") -> argparse.Namespace:
    """Parse the command line. `data_description` adds an argument for a data file that SBMI may not redistribute."""
    parser = argparse.ArgumentParser(description=description)
    if data_description:
        parser.add_argument("data", nargs="?", type=Path, help=f"{data_description}; without it, a series is simulated")
    parser.add_argument("--quick", action="store_true", help="smoke test with small sizes")
    parser.add_argument("--out", type=Path, default=Path(), help="the output directory for the figure")
    arguments = parser.parse_args()
    if data_description and arguments.data is None:
        print("No data file was given, so this series is simulated from the model. The paper's figures do not apply.\n")
    elif data_description and not arguments.data.is_file():
        parser.error(f"data file {arguments.data} does not exist")
    arguments.out.mkdir(parents=True, exist_ok=True)
    # The tables list each fit's diagnostics.
    warnings.simplefilter("ignore", sbmi.SbmiWarning)
    return arguments


def read_columns(path: Path, *names: str) -> list[Any]:
    table = np.genfromtxt(path, delimiter=",", names=True, encoding="utf-8-sig")
    # NumPy appends an underscore to a few reserved words.
    columns = {name.rstrip("_"): table[name] for name in table.dtype.names or ()}
    if missing := [name for name in names if name not in columns]:
        raise SystemExit(f"{path} needs a header with the column {missing[0]}.")
    return [columns[name] for name in names]


def load_reference_case(name: str) -> Any:
    """Load a case's model, settings, priors and exact posterior, which was computed by brute force."""
    return json.loads((DATA_DIRECTORY / "reference" / f"{name}.json").read_text())


def create_engine(case: Mapping[str, Any], **options: Any) -> sbmi.Engine:
    return sbmi.Engine(sbmi.model(case["model"], **case["set"]), **{"priors": case["priors"]} | options)


def format_interval(quantiles: Iterable[float]) -> str:
    low, median, high = (f"{value:.0f}" if abs(value) >= 1000 else f"{value:.3g}" for value in quantiles)
    return f"{median} ({low}, {high})"


def format_exact_cells(case: Mapping[str, Any]) -> list[str]:
    exact = case["exact"]
    intervals = (format_interval(exact["parameters"][name]["quantiles"].values()) for name in case["priors"])
    return [*intervals, f"{exact['log_evidence']:.2f}", "", ""]


def format_fit_cells(result: sbmi.Result, case: Mapping[str, Any] | None) -> list[str]:
    """Format the intervals, the log evidence, the maximum quantile error in posterior sd, and the warning codes."""
    quantiles = {name: result.posterior.quantile(name, LEVELS) for name in result.posterior.names}
    errors = []
    for name, exact in case["exact"]["parameters"].items() if case else ():
        transform = _TRANSFORMS[exact["scale"]]
        errors.append(
            abs(transform(quantiles[name]) - transform(list(exact["quantiles"].values()))).max() / exact["sd_on_scale"]
        )
    codes = ", ".join(diagnostic.code for diagnostic in result.diagnostics)
    return [
        *map(format_interval, quantiles.values()),
        f"{result.log_evidence:.2f}",
        f"{max(errors):.3f}" if errors else "",
        codes,
    ]


FIT_HEADINGS = ("log evidence", "error (sd)", "warnings")


def print_table(headings: Sequence[str], rows: Iterable[Sequence[str]]) -> None:
    for row in (headings, ["---"] * len(headings), *rows):
        print("|", " | ".join([*row, *[""] * (len(headings) - len(row))]), "|")
    print(flush=True)


def get_quantiles(table: Any, name: str) -> Any:
    """Return the `LEVELS` quantiles of `name` from a trace or smoothed state table, with shape (3, rows)."""
    return np.array([table[f"{name}_q{level}"] for level in LEVELS])


def create_panels(row_count: int, column_count: int) -> tuple[Figure, Any]:
    figure = Figure(figsize=(3.5 * column_count, 2.4 * row_count + 0.4), dpi=80, layout="constrained")
    axes = figure.subplots(row_count, column_count, squeeze=False)
    for panel in axes.flat:
        panel.spines[["top", "right"]].set_visible(False)
    return figure, axes


def plot_band(axes: Any, t: Any, quantiles: Any, setting: str) -> None:
    axes.plot(t, quantiles[1], color=COLOURS[setting], lw=1.2, label=setting)
    axes.fill_between(t, quantiles[0], quantiles[2], color=COLOURS[setting], alpha=0.2, lw=0)


def plot_variance_density(axes: Any, engine: sbmi.Engine, name: str, setting: str) -> None:
    """Plot the posterior density per unit of log variance, where it exceeds 0.1% of its maximum."""
    values, natural_density = engine.posterior.marginal(name)
    density = values * natural_density
    is_visible = density > 1e-3 * density.max()
    axes.plot(values[is_visible], density[is_visible], color=COLOURS[setting])


def plot_p_value_histogram(axes: Any, traces: Mapping[str, Sequence[Any]], subtitle: str) -> None:
    for setting, runs in traces.items():
        p_values = np.concatenate([trace["y_p_value"] for trace in runs])
        axes.hist(
            p_values[np.isfinite(p_values)], 10, range=(0, 1), density=True, histtype="step", color=COLOURS[setting]
        )
    axes.axhline(1, color="grey", lw=0.8)
    axes.set(title=f"predictive p-values, {subtitle}", xlim=(0, 1))


def save_figure(figure: Figure, path: Path) -> None:
    """Add one legend for all panels and save `figure` to `path`."""
    entries = {line.get_label(): line for axes in figure.axes for line in axes.lines}
    entries = {label: line for label, line in entries.items() if not str(label).startswith("_")}
    figure.legend(list(entries.values()), list(map(str, entries)), loc="outside lower center", ncols=5, frameon=False)
    figure.savefig(path)
    print(f"Wrote {path}")
