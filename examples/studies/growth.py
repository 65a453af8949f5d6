"""The non-stationary growth model over 24 simulated series, with both variances 1."""

import sys

import common
import numpy as np
from common import DEFAULTS, LEVELS, RECIPE

import sbmi_framework as sbmi

SETTINGS = {RECIPE: {"recipe": "paper", "filter": "quadrature(adaptive=false)", "rule": "bayes"}, DEFAULTS: {}}
TRUE_VALUES = {"obs_var": 1.0, "state_var": 1.0}
SEEDS = range(1, 25)
PUBLISHED_QUANTILES = [(0.27, 2.19, 16.25), (0.04, 0.15, 0.54)]
PLOTTED_STEP_COUNT = 40


def main() -> None:
    arguments = common.parse_arguments(__doc__)
    seeds, length, record_interval = (SEEDS[:2], 20, 10) if arguments.quick else (SEEDS, 500, 20)
    series = [sbmi.model("growth").simulate(TRUE_VALUES, length, seed=seed).observations for seed in seeds]
    case = common.load_reference_case("growth_1")
    (reference_series,) = common.read_columns(common.DATA_DIRECTORY / "growth_1.csv", "y")
    figure, axes = common.create_panels(2, 3)
    summary_rows = [["printed in the paper", *map(common.format_interval, PUBLISHED_QUANTILES)]]
    reference_rows = []
    traces = {}
    for x_offset, (setting, options) in zip((-0.18, 0.18), SETTINGS.items(), strict=True):
        quantiles = np.empty((len(series), len(TRUE_VALUES), len(LEVELS)))
        warning_count = 0
        traces[setting] = []
        for series_index, y in enumerate(series):
            print(f"{setting}: series {series_index + 1} of {len(series)}", file=sys.stderr)
            engine = common.create_engine(case, record=record_interval, **options).update(y)
            quantiles[series_index] = [engine.posterior.quantile(name, LEVELS) for name in TRUE_VALUES]
            warning_count += bool(engine.result().diagnostics)
            traces[setting].append(engine.trace())
        covered_count = (
            ((quantiles[..., 0] < list(TRUE_VALUES.values())) & (quantiles[..., 2] > list(TRUE_VALUES.values())))
            .all(axis=1)
            .sum()
        )
        median_quantiles = np.quantile(quantiles[..., 1], LEVELS, axis=0).T
        summary_rows.append(
            [
                setting,
                *map(common.format_interval, median_quantiles),
                *(f"{count} of {len(series)}" for count in (covered_count, warning_count)),
            ]
        )
        for index, name in enumerate(TRUE_VALUES):
            low, median, high = quantiles[:, index].T
            axes[0, index].vlines(np.array(seeds) + x_offset, low, high, color=common.COLOURS[setting], lw=1)
            axes[0, index].plot(np.array(seeds) + x_offset, median, ".", color=common.COLOURS[setting])
            medians = np.quantile([trace[f"{name}_q0.5"] for trace in traces[setting]], LEVELS, axis=0)
            common.plot_band(axes[1, index], traces[setting][0]["t"], medians, setting)

        engine = common.create_engine(case, record=1, **options).update(reference_series[:length])
        reference_rows.append([setting, *common.format_fit_cells(engine.result(), None if arguments.quick else case)])
        trace = engine.trace()
        plotted_rows = slice(-PLOTTED_STEP_COUNT, None)
        common.plot_band(
            axes[0, 2], trace["t"][plotted_rows], common.get_quantiles(trace, "y")[:, plotted_rows], setting
        )
    if not arguments.quick:
        reference_rows.append(["exact", *common.format_exact_cells(case)])
    common.print_table(
        ["medians of the series", *TRUE_VALUES, "intervals cover both", "fits with warnings"], summary_rows
    )
    common.print_table(["growth_1.csv", *TRUE_VALUES, *common.FIT_HEADINGS], reference_rows)

    for index, name in enumerate(TRUE_VALUES):
        for panel, title in zip(axes[:, index], ("95% interval by series", "medians over time"), strict=True):
            panel.axhline(TRUE_VALUES[name], color="black", lw=0.8, ls="--", label="truth")
            # On a few series the paper's recipe is wrong by dozens of orders of magnitude; `ylim` excludes those.
            panel.set(title=f"{name}: {title}", yscale="log", ylim=(0.02, 50))
    axes[0, 2].plot(trace["t"][plotted_rows], trace["y"][plotted_rows], "k.", ms=4, label="data")
    axes[0, 2].set(title="one-step predictions")
    common.plot_p_value_histogram(axes[1, 2], traces, "all runs")
    common.save_figure(figure, arguments.out / "study_growth.png")


if __name__ == "__main__":
    main()
