"""Stochastic volatility of pound-dollar returns, across 32 priors."""

import itertools
import sys

import common
import numpy as np
from common import DEFAULTS, LEVELS, RECIPE

import sbmi_framework as sbmi

SETTINGS = {RECIPE: {"recipe": "paper", "filter": "quadrature"}, DEFAULTS: {}}
# The paper does not list its priors. The first choice for each parameter gives the case with a known exact posterior.
PRIOR_CHOICES = {
    "mu": ["normal(0, 3.1623)", "normal(-1, 0.5)"],
    "phi": ["beta(20, 1.5, -1, 1)", "beta(5, 1.5, -1, 1)", "beta(100, 3, -1, 1)", "uniform(-1, 1)"],
    "state_var": ["inverse_gamma(2.5, 0.025)", "inverse_gamma(10, 0.3)", "gamma(0.5, 0.5)", "log_normal(-3, 1.5)"],
}
RECORD_INTERVAL = 15
PUBLISHED_QUANTILES = [(-1.24, -0.99, -0.53), (0.84, 0.93, 0.98), (0.002, 0.014, 0.039)]
PUBLISHED_MCMC_QUANTILES = [(-0.96, -0.9, -0.82), (0.943, 0.968, 0.975), (0.03, 0.037, 0.059)]


def main() -> None:
    arguments = common.parse_arguments(
        __doc__, data_description="a CSV file with daily returns, in percent, in the column return"
    )
    if arguments.data:
        (returns,) = common.read_columns(arguments.data, "return")
    else:
        true_values = {"mu": -0.9, "phi": 0.98, "state_var": 0.02}
        returns = sbmi.model("stochastic_volatility").simulate(true_values, 945, seed=1).observations
    priors = [
        dict(zip(PRIOR_CHOICES, combination, strict=True)) for combination in itertools.product(*PRIOR_CHOICES.values())
    ]
    if arguments.quick:
        priors, returns = priors[::31], returns[:45]
    case = common.load_reference_case("pound_dollar")
    has_exact_posterior = arguments.data and not arguments.quick
    first_prior_rows = []
    summary_rows = []
    traces = {setting: [] for setting in SETTINGS}
    for setting, options in SETTINGS.items():
        results = []
        for prior_number, prior in enumerate(priors, start=1):
            print(f"{setting}: prior {prior_number} of {len(priors)}", file=sys.stderr)
            # The p-values hardly depend on the prior, so one fit records them all.
            record_interval = 1 if prior_number == 1 else RECORD_INTERVAL
            engine = common.create_engine(
                case, priors=prior, record=record_interval, grid_size=12 if arguments.quick else None, **options
            )
            results.append(engine.update(returns).result())
            traces[setting].append(engine.trace())
        first_prior_rows.append([setting, *common.format_fit_cells(results[0], case if has_exact_posterior else None)])
        # Shape (priors, parameters, levels).
        quantiles = np.array(
            [[result.posterior.quantile(name, LEVELS) for name in PRIOR_CHOICES] for result in results]
        )
        warning_count = sum(bool(result.diagnostics) for result in results)
        summary_rows.append(
            [setting, *map(common.format_interval, np.median(quantiles, axis=0)), f"{warning_count} of {len(priors)}"]
        )
        summary_rows.append(
            [
                "range of its medians",
                *(f"{medians.min():.3g} to {medians.max():.3g}" for medians in quantiles[..., 1].T),
            ]
        )
    if has_exact_posterior:
        first_prior_rows.append(["exact", *common.format_exact_cells(case)])
        summary_rows.insert(0, ["printed in the paper", *map(common.format_interval, PUBLISHED_QUANTILES)])
        summary_rows.insert(1, ["printed there for MCMC", *map(common.format_interval, PUBLISHED_MCMC_QUANTILES)])
    common.print_table([f"median over {len(priors)} priors", *PRIOR_CHOICES, "fits with warnings"], summary_rows)
    common.print_table(["the first prior", *PRIOR_CHOICES, *common.FIT_HEADINGS], first_prior_rows)

    figure, axes = common.create_panels(2, 2)
    for name, panel in zip(PRIOR_CHOICES, axes.flat, strict=False):
        for setting, setting_traces in traces.items():
            median_quantiles = np.median(
                [common.get_quantiles(trace, name)[:, trace["t"] % RECORD_INTERVAL == 0] for trace in setting_traces],
                axis=0,
            )
            common.plot_band(panel, setting_traces[-1]["t"], median_quantiles, setting)
        panel.set(title=f"{name}, median over the priors", yscale="log" if name == "state_var" else "linear")
    common.plot_p_value_histogram(
        axes[1, 1], {setting: setting_traces[:1] for setting, setting_traces in traces.items()}, "first prior"
    )
    common.save_figure(figure, arguments.out / "study_volatility.png")


if __name__ == "__main__":
    main()
