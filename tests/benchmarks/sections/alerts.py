"""The false alarm rate and the detection delay of a stream's alerts, on simulated series."""

import collections

import numpy as np

from ..report.formatting import format_markdown_table

_KINDS = ("outlier", "level_shift", "stuck")
_CLEAN_ROW_COUNT, _EVENT_ROW_COUNT = 4000, 450
# An event is detected if an alert of its kind has a `t` this close to its first row.
_MAX_START_ERROR = 3
# A series has three events, each within 20 rows after its index. Sizes are in sd of a prediction error.
_OUTLIER_INDEX, _SHIFT_INDEX, _STUCK_INDEX = 150, 250, 380
_OUTLIER_SIZE, _SHIFT_SIZES = 6, (3, 6)
_EVENTS = (f"outlier, {_OUTLIER_SIZE} sd", *(f"shift, {size} sd" for size in _SHIFT_SIZES), "stuck")


def _simulate_level(rng, count):
    return 100 + rng.normal(0, 0.1, count).cumsum() + rng.normal(0, 1, count)


def _simulate_random_walk(rng, count):
    return 100 + rng.normal(0, 1, count).cumsum()


def _simulate_seasonal(rng, count):
    return _simulate_level(rng, count) + 5 * np.sin(2 * np.pi * np.arange(count) / 12)


def _simulate_counts(rng, count):
    return rng.poisson(25 * np.exp(rng.normal(0, 0.002, count).cumsum())).astype(float)


def _simulate_rounded(rng, count):
    return np.round(0.3 * _simulate_level(rng, count))


def _simulate_mostly_zero(rng, count):
    return rng.poisson(0.15, count).astype(float)


# Label -> (model, simulator, sd of a prediction error or None for no events).
_CASES = {
    "level": ("local_level", _simulate_level, 1),
    "random walk": ("local_level", _simulate_random_walk, 1),
    "seasonal, auto": ("auto(period=12)", _simulate_seasonal, 1),
    "counts of 25": ("poisson(level)", _simulate_counts, 5),
    "coarsely rounded": ("local_level", _simulate_rounded, None),
    "86% zeros, auto": ("auto", _simulate_mostly_zero, None),
}


def collect_alerts(model, values):
    """Return the alerts of a stream of `values`, without the cost of its other output."""
    import sbmi_framework as sbmi
    from sbmi_framework.api.internal import get_fit
    from sbmi_framework.model_checks.alerts import AlertDetector

    engine = sbmi.Engine(model, threads=1)
    detector = AlertDetector.from_fit(get_fit(engine))
    rows = np.column_stack([np.arange(1, len(values) + 1), np.ones(len(values)), values])
    while len(chunk := rows[engine.observations : detector.next_refresh]):
        fit = get_fit(engine.update(chunk[:, -1]))
        detector.add_rows(fit, chunk)
        detector.detect_alerts(fit)
    return detector.alerts


def _measure_delays(model, values, noise_sd, shift_size, rng):
    """Add the events to `values`. Yield each one's label, and the rows from its first to its alert or else None."""
    outlier, shift, stuck = np.add(rng.integers(20, size=3), [_OUTLIER_INDEX, _SHIFT_INDEX, _STUCK_INDEX]).tolist()
    values[outlier] += _OUTLIER_SIZE * noise_sd
    values[shift:] += shift_size * noise_sd
    values[stuck:] = values[stuck]
    alerts = collect_alerts(model, values)
    labels = _EVENTS[0], f"shift, {shift_size} sd", _EVENTS[-1]
    for label, kind, index in zip(labels, _KINDS, (outlier, shift, stuck), strict=True):
        matches = (alert for alert in alerts if alert.kind == kind and abs(alert.t - index - 1) <= _MAX_START_ERROR)
        yield label, next((alert.confirmed_t - index - 1 for alert in matches), None)


def measure(context):
    clean_count, event_count = context.select_size((3, 10), (1, 1))
    row_count = context.select_size(_CLEAN_ROW_COUNT, _EVENT_ROW_COUNT)
    metrics = {}
    for name in context.select_size(list(_CASES), ["level"]):
        model, simulate, noise_sd = _CASES[name]
        rng = np.random.default_rng(35)
        counts = collections.Counter(
            str(alert.kind) for _ in range(clean_count) for alert in collect_alerts(model, simulate(rng, row_count))
        )
        delays = collections.defaultdict(list)
        for shift_size in _SHIFT_SIZES * event_count if noise_sd else ():
            for label, delay in _measure_delays(model, simulate(rng, _EVENT_ROW_COUNT), noise_sd, shift_size, rng):
                delays[label].append(delay)
        metrics[name] = {"rows": clean_count * row_count, "false_alarms": counts, "delays": delays}
    return metrics


def _format_delays(delays):
    detected = [delay for delay in delays if delay is not None]
    return f"{len(detected)} of {len(delays)}" + (f", {np.median(detected):g}" if detected else "") if delays else ""


def format_table(metrics):
    rows = [
        [
            name,
            f"{case['rows']:,}",
            " / ".join(str(case["false_alarms"].get(kind, 0)) for kind in _KINDS),
            *(_format_delays(case["delays"].get(label, [])) for label in _EVENTS),
        ]
        for name, case in metrics.items()
    ]
    return format_markdown_table(["series", "clean rows", "false outlier / shift / stuck", *_EVENTS], rows)
