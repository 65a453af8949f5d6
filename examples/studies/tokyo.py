"""Rainy days in Tokyo as binomial counts on a random walk of order 1 and of order 2."""

import common
import numpy as np
from common import DEFAULTS, RECIPE
from scipy.special import expit

import sbmi_framework as sbmi

# `history` is needed only for smoothing: the paper's interpolator never replays, and bias correction is disabled.
PAPER_OPTIONS = {
    "recipe": "paper",
    "filter": "ekf",
    "initializer": "inla(observations=10)",
    "history": 1000,
    "correct": False,
}
SETTINGS = {RECIPE: PAPER_OPTIONS, DEFAULTS: {}}


def main() -> None:
    arguments = common.parse_arguments(
        __doc__, data_description="a CSV file with the columns rainy and years, one row for each calendar day"
    )
    if arguments.data:
        rainy_counts, year_counts = common.read_columns(arguments.data, "rainy", "years")
    else:
        year_counts = np.where(np.arange(1, 367) == 60, 1, 2)
        model = sbmi.model("binomial_walk", x0_mean=-1, x0_var=0)
        rainy_counts = model.simulate({"state_var": 0.02}, 366, inputs={"trials": year_counts}, seed=1).observations
    length = 20 if arguments.quick else len(rainy_counts)
    has_exact_posterior = arguments.data and not arguments.quick
    figure, axes = common.create_panels(2, 3)
    rows = []
    for order, (trace_panel, density_panel, probability_panel) in enumerate(axes, start=1):
        case = common.load_reference_case(f"tokyo_rw{order}")
        for setting, options in SETTINGS.items():
            engine = common.create_engine(case, record=10 if arguments.quick else 1, **options)
            engine.update(rainy_counts[:length], {"trials": year_counts[:length]})
            rows.append(
                [
                    f"order {order}",
                    setting,
                    *common.format_fit_cells(engine.result(), case if has_exact_posterior else None),
                ]
            )
            trace, smoothed = engine.trace(), engine.smoothed()
            common.plot_band(trace_panel, trace["t"], common.get_quantiles(trace, "state_var"), setting)
            common.plot_variance_density(density_panel, engine, "state_var", setting)
            logit = common.get_quantiles(smoothed, "x" if order == 1 else "x[0]")
            common.plot_band(probability_panel, smoothed["t"], expit(logit), setting)
        if has_exact_posterior:
            rows.append([f"order {order}", "exact", *common.format_exact_cells(case)])
            exact = list(case["exact"]["parameters"]["state_var"]["quantiles"].values())
            trace_panel.plot(np.full(3, length + 10), exact, "k_-", lw=1, label="exact, given all the data")
        trace_panel.set(title=f"order {order}: state_var by day", yscale="log")
        density_panel.set(title="final state_var", xscale="log", ylim=0, yticks=[])
        probability_panel.set(title="smoothed probability of rain", ylim=(0, 1))
    common.print_table(["", "", "state_var", *common.FIT_HEADINGS], rows)
    common.save_figure(figure, arguments.out / "study_tokyo.png")


if __name__ == "__main__":
    main()
