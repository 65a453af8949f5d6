"""The `Report` of `sbmi fit` and `sbmi resume`: the forecast, then diagnostics, estimates and optionally settings."""

import re
from collections.abc import Iterator, Mapping, Sequence
from typing import Any

from ..analysis.states import is_on_log_scale
from ..analysis.table import list_observation_labels
from ..api import summary
from ..api.internal import get_observation_labels, get_snapshot
from ..api.result import Result
from ..models.series import make_display_names
from ..registry.specs import strip_options
from ..reporting import formatting
from ..reporting.report import Block, Heading, Paragraph, Report, Table
from .results import deduplicate_messages

type Entry = Mapping[str, Any]
"""The JSON object of one series."""

_MAX_FORECAST_ROWS = 14
_MAX_STATE_COMPONENTS = 6
_ELLIPSIS_ROW = ["..."]
_EFFECTS_LOCATION = "the output of --verbose and --json"
_VERBOSE_HINT = "Add --verbose for the priors and settings, or --json for everything."


def build_single_series_report(result: Result, entry: Entry, *, verbose: bool) -> Report:
    snapshot, time_label = get_snapshot(result), entry["time"]
    extent = formatting.format_count(entry["observations"], "observation")
    if time_label:
        extent += f" up to {time_label}"
    blocks: list[Block] = []
    if "forecast" in entry:
        blocks += _build_forecast_blocks({"": entry}, None, get_observation_labels(result), f", from {extent}")
    else:
        blocks.append(Heading(f"Posterior after {extent}"))
    blocks.append(summary.build_diagnostics(entry["warnings"], entry["misfits"]))
    model_name = summary.abbreviate_model(entry["settings"]["model"])
    log_evidence = _format_log_evidence(entry["log_evidence"])
    filter_name = entry["settings"]["filter"].partition("(")[0]
    blocks.append(Paragraph([f"Model: {model_name}. Filter: {filter_name}. Log evidence: {log_evidence}."], "hanging"))
    if "models" in entry:
        explanation = "The estimates below are for the first model only."
        if "forecast" in entry:
            explanation = f"The forecast averages all models. {explanation}"
        blocks += [_build_member_table(entry["models"], verbose=verbose), Paragraph([explanation], "none")]
    # A low-precision fit suffices for forecasts, but its parameter estimates would be misleading.
    if verbose or not snapshot.config.is_forecast_only:
        blocks.append(summary.build_parameter_table(snapshot))
    if result.named_states:
        effects_location = None if verbose else _EFFECTS_LOCATION
        blocks += summary.build_state_blocks(snapshot, result.named_states, time_label, effects_location)
    else:
        blocks.append(Paragraph([f"State at {time_label or 'the end'}: {_format_state(entry['state'])}"], "none"))
    blocks.append(summary.build_settings(snapshot) if verbose else Paragraph([_VERBOSE_HINT], "none"))
    return Report(blocks)


def _format_log_evidence(log_evidence: float) -> str:
    return formatting.format_fixed(log_evidence, 2, thousands=",")


def _format_state(state: Mapping[str, Sequence[float]]) -> str:
    """Format the mean and sd of the leading components of the state vector."""
    components = [
        f"{formatting.format_number(mean, sd)} (sd {formatting.format_number(sd)})"
        for mean, sd in zip(*state.values(), strict=True)
    ]
    if len(components) > _MAX_STATE_COMPONENTS:
        components[_MAX_STATE_COMPONENTS:] = ["..."]
    return "; ".join(components)


def _build_member_table(members: Sequence[Mapping[str, Any]], *, verbose: bool) -> Table:
    """Tabulate the members of a model average, under the shortest names that are distinct unless `verbose`."""
    names = [member["model"] for member in members]
    if not verbose:
        for abbreviate in (summary.abbreviate_model, summary.drop_secondary_options):
            short_names = list(map(abbreviate, names))
            if len(set(short_names)) == len(names):
                names = short_names
                break
    rows = [["averaged over", "probability", "log evidence"]]
    for name, member in zip(names, members, strict=True):
        log_evidence = "dropped out" if member["log_evidence"] is None else _format_log_evidence(member["log_evidence"])
        rows.append([name, f"{member['probability']:.3f}", log_evidence])
    return Table(rows, is_ruled=False)


def _build_forecast_blocks(
    entries: Mapping[str, Entry], key_header: str | None, labels: Sequence[str], heading_suffix: str
) -> Iterator[Block]:
    """Yield a heading and a table per observed component. State forecasts appear only in the JSON and the file.

    `key_header` heads the column of series names, and is None for a single series.
    """
    forecasts = {key: entry["forecast"] for key, entry in entries.items() if "forecast" in entry}
    time_header = "time" if any("time" in forecast for forecast in forecasts.values()) else "t"
    text_headers = [time_header] if key_header is None else [key_header, time_header]
    prefix = "the running total of " if any("cumulative" in entry for entry in entries.values()) else ""
    forecast_columns = next(iter(forecasts.values()), ())
    components = [match[1] for name in forecast_columns if (match := re.fullmatch(r"(y|y\[.*\])_mean", name))]
    for component, label in zip(components, labels, strict=False):
        quantile_prefix = f"{component}_q"
        levels = [name.removeprefix(quantile_prefix) for name in forecast_columns if name.startswith(quantile_prefix)]
        rows = []
        for key, forecast in forecasts.items():
            for index, row in enumerate(_format_forecast_rows(forecast, component, levels)):
                rows.append(row if key_header is None else ["" if index else key, *row])
        level_headers = ["median" if level == "0.5" else f"{100 * float(level):g}%" for level in levels]
        yield Heading(f"Forecast of {prefix}{label}{heading_suffix}")
        yield Table(
            [[*text_headers, *level_headers, "mean", "sd"], *rows],
            text_column_count=len(text_headers),
            footer="--forecast-file writes every step." if any("..." in row for row in rows) else None,
        )


def _format_forecast_rows(
    forecast: Mapping[str, Sequence[Any]], component: str, levels: Sequence[str]
) -> list[list[str]]:
    """Return rows `[time, *quantiles, mean, sd]`. A long forecast is elided before its last step."""
    statistics = [*(f"q{level}" for level in levels), "mean", "sd"]
    columns = [forecast[f"{component}_{statistic}"] for statistic in statistics]
    steps = zip(forecast.get("time", forecast["t"]), *columns, strict=True)
    rows = [[str(time), *formatting.format_distribution(quantiles, mean, sd)] for time, *quantiles, mean, sd in steps]
    return rows if len(rows) <= _MAX_FORECAST_ROWS else [*rows[: _MAX_FORECAST_ROWS - 2], _ELLIPSIS_ROW, rows[-1]]


def build_multi_series_report(
    all_entries: Mapping[str, Entry],
    results: Mapping[str, Result],
    key_header: str,
    column_names: Sequence[str],
    *,
    verbose: bool,
) -> Report:
    """Both mappings are keyed by series name. `results` omits the series that failed."""
    entries = {name: all_entries[name] for name in results}
    if not entries:
        return Report([])
    series_count = f"{len(entries):,}"
    if len(entries) < len(all_entries):
        series_count += f" of {len(all_entries):,}"
    blocks: list[Block] = []
    if any("forecast" in entry for entry in entries.values()):
        equations = get_snapshot(next(iter(results.values()))).config.equations
        labels = list_observation_labels(equations.observation_size, equations.observation_names, column_names)
        blocks += _build_forecast_blocks(entries, key_header, labels, f" for {series_count} series")
    else:
        blocks.append(Heading(f"Posteriors of {series_count} series"))

    def collect_messages(kind: str) -> list[str]:
        messages = [(name, text) for name, entry in entries.items() for text in entry[kind]]
        return [f"Series {name!r}: {text}" for name, text in messages] if verbose else deduplicate_messages(messages)

    blocks.append(summary.build_diagnostics(collect_messages("warnings"), collect_messages("misfits"), explain=False))
    series_settings = [entry["settings"] for entry in entries.values()]
    model_names = dict.fromkeys(summary.abbreviate_model(settings["model"]) for settings in series_settings)
    blocks.append(Paragraph([f"Model: {', '.join(model_names)}."], "none"))
    blocks += _build_estimate_tables(entries, results, key_header, verbose=verbose)
    blocks.append(Paragraph(_describe_shared_settings(series_settings) if verbose else [_VERBOSE_HINT]))
    return Report(blocks)


def _describe_shared_settings(series_settings: Sequence[Mapping[str, Any]]) -> list[str]:
    def merge_descriptions(descriptions: set[str]) -> str:
        if len(descriptions) == 1:
            return min(descriptions)
        return f"{strip_options(min(descriptions))}, scaled to each series (see --json)"

    lines = [f"Model in full: {merge_descriptions({settings['model'] for settings in series_settings})}"]
    first_settings = series_settings[0]
    # Under a model average the most probable model, and so the priors, differ between series.
    if "most_probable" in first_settings:
        return lines
    for name in first_settings["priors"]:
        suffix = " (default)" if name in first_settings["default_priors"] else ""
        priors = {settings["priors"][name] for settings in series_settings if name in settings["priors"]}
        lines.append(f"Prior of {name}{suffix}: {merge_descriptions(priors)}")
    return lines


def _build_estimate_tables(
    entries: Mapping[str, Entry], results: Mapping[str, Result], key_header: str, *, verbose: bool
) -> Iterator[Block]:
    """Yield the non-empty tables of each series' most probable model, parameters and final state."""
    model_rows, parameter_rows, state_rows = [], [], []
    has_omitted_effects = False
    for key, entry in entries.items():
        config = get_snapshot(results[key]).config
        observation_count = f"{entry['observations']:,}"
        if "models" in entry:
            best = entry["models"][0]
            model_rows.append(
                [key, summary.abbreviate_model(best["model"]), f"{best['probability']:.3f}", observation_count]
            )
        if verbose or not (config.is_forecast_only and model_rows):
            labels = make_display_names(config.model, entry["parameters"])
            rows = [[labels[name], *_format_quantiles(marginal)] for name, marginal in entry["parameters"].items()]
            first_row, *other_rows = rows or [[""] * 4]
            parameter_rows.append([key, *first_row, observation_count, f"{entry['log_evidence']:,.2f}"])
            parameter_rows += [["", *row] for row in other_rows]
        suffix = " (log scale)" if is_on_log_scale(config) else ""
        omitted_names = [] if verbose else summary.list_calendar_effects(config)
        has_omitted_effects |= bool(omitted_names)
        states = [(name, marginal) for name, marginal in entry["named_states"].items() if name not in omitted_names]
        for index, (name, marginal) in enumerate(states):
            state_rows.append(["" if index else key, name + suffix, *_format_quantiles(marginal)])
    for header, rows in (
        (("most probable model", "probability", "rows"), model_rows),
        (("parameter", "2.5%", "median", "97.5%", "rows", "log evidence"), parameter_rows),
        (("state at the end", "2.5%", "median", "97.5%"), state_rows),
    ):
        if rows:
            yield Table([[key_header, *header], *rows], text_column_count=2)
    if has_omitted_effects:
        yield summary.describe_omitted_effects(_EFFECTS_LOCATION)


def _format_quantiles(marginal: Mapping[str, Any]) -> list[str]:
    return formatting.format_distribution(list(marginal["quantiles"].values()))
