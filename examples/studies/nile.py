"""The Nile's annual flow as a local level, under the paper's three priors."""

from importlib.resources import as_file, files

import common
import numpy as np
from common import DEFAULTS, RECIPE

SETTINGS = {RECIPE: {"recipe": "paper"}, DEFAULTS: {}}
# The paper's table: obs_var, then state_var.
PUBLISHED_QUANTILES = {
    1: [(3608, 10863, 20325), (12847, 15253, 28340)],
    2: [(14948, 15061, 15123), (1440, 1494, 1541)],
    3: [(9530, 15361, 21165), (181, 937, 4832)],
}


def main() -> None:
    arguments = common.parse_arguments(__doc__)
    with as_file(files("sbmi_framework") / "data" / "nile.csv") as path:
        years, flow = common.read_columns(path, "year", "flow")
    figure, axes = common.create_panels(len(PUBLISHED_QUANTILES), 4)
    rows = []
    for prior, (*trace_panels, density_panel, prediction_panel) in zip(PUBLISHED_QUANTILES, axes, strict=True):
        case = common.load_reference_case(f"nile_prior{prior}")
        label = f"prior {prior}"
        rows += [[label, "printed in the paper", *map(common.format_interval, PUBLISHED_QUANTILES[prior])]]
        for setting, options in SETTINGS.items():
            engine = common.create_engine(case, record=20 if arguments.quick else 1, **options).update(flow)
            rows.append(["", setting, *common.format_fit_cells(engine.result(), case)])
            trace = engine.trace()
            t = years[trace["t"] - 1]
            for name, panel in zip(case["priors"], trace_panels, strict=True):
                common.plot_band(panel, t, common.get_quantiles(trace, name), setting)
            common.plot_variance_density(density_panel, engine, "state_var", setting)
            common.plot_band(prediction_panel, t, common.get_quantiles(trace, "y"), setting)
        rows.append(["", "exact", *common.format_exact_cells(case)])
        for name, panel in zip(case["priors"], trace_panels, strict=True):
            exact = list(case["exact"]["parameters"][name]["quantiles"].values())
            panel.plot(np.full(3, years[-1] + 3), exact, "k_-", lw=1, label="exact, given all the data")
            panel.set(title=f"{label}: {name}", **({} if prior == 2 else {"yscale": "log", "ylim": (0.3, 1e6)}))
        density_panel.set(title="final state_var", xscale="linear" if prior == 2 else "log", ylim=0, yticks=[])
        prediction_panel.plot(years, flow, "k.", ms=3, label="data")
        prediction_panel.set(title="one-step predictions", ylim=(0, 1800))
    common.print_table(["", "", "obs_var", "state_var", *common.FIT_HEADINGS], rows)
    common.save_figure(figure, arguments.out / "study_nile.png")


if __name__ == "__main__":
    main()
