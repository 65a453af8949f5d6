"""One module per benchmark section.

Each defines `measure(context)`, which returns JSON-serializable metrics, and `format_table(metrics)`, which returns the
Markdown between the page's markers with the section's name. It may also define these functions of its metrics:

- `plot_metrics`: a figure shown above the table; the function's docstring is its alternative text;
- `list_peer_advantages`: rows of (workload, SBMI's result, the result of a peer that does better).
"""

import importlib

SECTIONS = (
    "race",
    "samplers",
    "online",
    "iterated",
    "reference",
    "coverage",
    "calibration",
    "misfits",
    "features",
    "dimensions",
    "scaling",
    "filters",
    "threads",
    "latency",
    "readings",
    "bursts",
    "streams",
    "alerts",
    "forgetting",
    "large_file",
    "startup",
    "formulas",
    "families",
    "matern",
    "arima",
    "particle",
    "forecasts",
    "frequent",
    "backtests",
    "impact",
    "mutation",
)
# These report compile times, so they start from an empty cache.
COLD_CACHE_SECTIONS = {"filters", "formulas"}
# These are pinned to one core where the system supports it, because JAX has no setting for its thread count.
SINGLE_CORE_SECTIONS = {"race", "families", "online", "iterated", "samplers", "features", "arima"}
# These report counts or ratios of their own timings, so two can run concurrently. The slowest is first.
CONCURRENT_SECTIONS = ("forgetting", "misfits", "coverage", "calibration", "alerts")
# These are slow, so they run only when named. Their records are committed in tests/benchmarks/stored_results.
STORED_SECTIONS = {"forecasts", "frequent", "backtests", "mutation"}


def load_section(name):
    return importlib.import_module(f"{__package__}.{name}")
