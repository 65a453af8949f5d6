"""statsforecast's automatic models. Quantiles are at 2.5%, the nine deciles and 97.5%, and times are CPU seconds."""

import time

import numpy as np
import pandas as pd
from statsforecast import StatsForecast, models

_INTERVAL_WIDTHS = [20, 40, 60, 80, 95]


def _list_quantile_columns(center, prefix=""):
    lower = [f"{prefix}lo-{width}" for width in reversed(_INTERVAL_WIDTHS)]
    return [*lower, center, *(f"{prefix}hi-{width}" for width in _INTERVAL_WIDTHS)]


def _forecast(model, history, period, steps):
    history, start_time = np.array(history), time.process_time()
    try:
        forecast = getattr(models, model)(season_length=period).forecast(history, steps, level=_INTERVAL_WIDTHS)
    except Exception:
        # CES can fail to fit, and statsforecast then raises a plain Exception.
        forecast = models.SeasonalNaive(period).forecast(history, steps, level=_INTERVAL_WIDTHS)
    return [forecast[column] for column in _list_quantile_columns("mean")], time.process_time() - start_time


def forecast_collection(model, cases):
    """Return the quantiles (11, steps) and the seconds for each `(history, period, steps)`, after one untimed run."""
    _forecast(model, *cases[0])
    return [_forecast(model, *case) for case in cases]


def cross_validate(y, period, steps, start, refit):
    """Return AutoETS's quantiles (origins, steps, 11) and the seconds. The first origin follows `start` rows."""
    frame = pd.DataFrame({"unique_id": 0, "ds": np.arange(1, len(y) + 1), "y": y})

    def run_origins(origin_count):
        forecaster = StatsForecast([models.AutoETS(season_length=period)], freq=1, n_jobs=1)
        rows = frame[: start + origin_count + steps - 1]
        return forecaster.cross_validation(
            h=steps, df=rows, n_windows=origin_count, step_size=1, refit=refit, level=_INTERVAL_WIDTHS
        )

    run_origins(2)
    origin_count = len(y) - start - steps + 1
    start_time = time.process_time()
    forecasts = run_origins(origin_count).sort_values(["cutoff", "ds"])
    seconds = time.process_time() - start_time
    assert forecasts["cutoff"].iloc[0] == start, "the first cutoff must equal `start`, as in SBMI's backtest"
    return forecasts[_list_quantile_columns("AutoETS", "AutoETS-")].to_numpy().reshape(origin_count, steps, -1), seconds
