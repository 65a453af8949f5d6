"""The `Report` of a fit, for `Result.summary`. The command composes its own report from the same blocks."""

import math
import re
from collections.abc import Iterator, Sequence

from ..analysis.states import StateSummaries, is_on_log_scale
from ..inference.config import ResolvedConfig
from ..inference.snapshot import Snapshot
from ..models.equations import TIME_COLUMNS
from ..models.series import make_display_names
from ..numerics import ordered, symbols
from ..registry.discovery import get_registry, get_signature
from ..registry.specs import parse_spec, strip_options
from ..reporting import formatting
from ..reporting.report import Block, Diagnostics, Paragraph, Report, Settings, Table

_STATISTIC_HEADERS = ("2.5%", "median", "97.5%", "mean", "sd")
_UNDEFINED_CELLS = ("", "", "", "", "undefined")
_LOW_PRECISION_NOTE = "The parameter estimates have low precision and are omitted. See `posterior` and `settings`."
# The argument list of a block that is identified by its period, inputs or country. Group 1 is that option's value.
_IDENTIFYING_OPTION = re.compile(
    r"(?<!auto)(?<!trend)\((?:name='\w+', )?(?:period|inputs|country)=(\([^()]*\)|[^,()]+)(?:[^()]|\([^()]*\))*\)"
)
# A quoted string, or a name (group 1) with its option list, if it has one.
_NAMED_COMPONENT = re.compile(r"""'[^']*'|"[^"]*"|(\w+)(?:\(\w+=(?:[^()]|\([^()]*\))*\)|(?![\w=(]))""")
_ORDER_OPTIONS = ("p", "d", "q")
_LONG_NUMBER = re.compile(r"(?<==)-?\d+\.\d{11,}(e[+-]?\d+)?(?=[,)])")


def build_report(snapshot: Snapshot, states: StateSummaries, misfits: Sequence[str], labels: Sequence[str]) -> Report:
    """Return the log evidence, estimates, settings and diagnostics of one model. `labels` name the observed columns."""
    observation_count = formatting.format_count(snapshot.inference_state.observation_count, "observation")
    if len(labels) == 1 and labels[0] != "y":
        observation_count += f" of {formatting.escape_unprintable(labels[0])}"
    log_evidence = formatting.format_fixed(snapshot.log_evidence, 3)
    blocks: list[Block] = [Paragraph([f"Posterior after {observation_count}; log evidence {log_evidence}"], "none")]
    is_low_precision = snapshot.config.is_forecast_only
    if not is_low_precision:
        blocks.append(build_parameter_table(snapshot))
    blocks += build_state_blocks(snapshot, states, None, "`named_states`")
    blocks.append(Paragraph([_LOW_PRECISION_NOTE], "none") if is_low_precision else build_settings(snapshot))
    blocks.append(build_diagnostics(snapshot.diagnostics, misfits))
    return Report(blocks)


def abbreviate_model(description: str) -> str:
    """Reduce a model description to its block names and the options that identify them, such as periods and orders."""
    return strip_options(drop_secondary_options(_NAMED_COMPONENT.sub(_format_orders, description)))


def _format_orders(component: re.Match[str]) -> str:
    """Reduce a block that has orders to the form `arima(0, 1, 1, seasonal=[0, 1, 1], period=12)`."""
    entry = get_registry().entries["block"].get(component[1])
    parameters = get_signature(entry.factory).parameters if entry else {}
    if not (order_names := [name for name in parameters if name in _ORDER_OPTIONS]):
        return component[0]
    # A description omits the options that have their default value.
    options = parse_spec(component[0]).options
    arguments = [str(options.get(name, parameters[name].default)) for name in order_names]
    if "seasonal" in options:
        arguments.append(f"seasonal={list(options['seasonal'])}")
    if "period" in options:
        arguments.append(f"period={options['period']}")
    return f"{component[1]}({', '.join(arguments)})"


def drop_secondary_options(description: str) -> str:
    """In a model description, drop the other options of each block that has a period, inputs or a country."""

    def format_identifying_option(arguments: re.Match[str]) -> str:
        value = arguments[1].strip("(),").replace("'", "").removesuffix(".0")
        return f"({value})"

    return _IDENTIFYING_OPTION.sub(format_identifying_option, description)


def list_calendar_effects(config: ResolvedConfig) -> list[str]:
    """Return the named states that belong to a term with dated inputs, such as the effect of each holiday."""
    equations, dated_names = config.equations, config.model.dated_inputs
    input_symbols = symbols("row", equations.row_width)[len(TIME_COLUMNS) :]
    dated_symbols = {
        symbol for name, symbol in zip(equations.inputs, input_symbols, strict=False) if name in dated_names
    }
    terms = (set(ordered([term])) for term in equations.contributions.values() if dated_symbols)
    calendar_states = set(equations.x) & {*nodes for nodes in terms if nodes & dated_symbols}
    return [name for name, state in equations.named_states.items() if calendar_states & set(ordered([state]))]


def describe_omitted_effects(location: str) -> Paragraph:
    return Paragraph([f"The calendar effects of each series, such as holidays, are in {location}."], "none")


def build_state_blocks(
    snapshot: Snapshot, states: StateSummaries, time_label: str | None, effects_location: str | None
) -> Iterator[Block]:
    """Yield the table of the named states, if any.

    With several series, their calendar effects are replaced by a reference to `effects_location`, unless it is None.
    """
    is_abridged = effects_location and snapshot.config.equations.observation_size > 1
    omitted_names = list_calendar_effects(snapshot.config) if is_abridged else []
    if listed_states := {name: state for name, state in states.items() if name not in omitted_names}:
        yield build_state_table(snapshot, listed_states, time_label)
    if effects_location and omitted_names:
        yield describe_omitted_effects(effects_location)


def build_state_table(snapshot: Snapshot, states: StateSummaries, time_label: str | None) -> Table:
    """Tabulate the named states at the last observation, whose time is `time_label`."""
    title = f"State at {time_label or 'the end'}"
    if is_on_log_scale(snapshot.config):
        title += " (log scale)"
    rows = [[title, *_STATISTIC_HEADERS]]
    for name, statistics in states.items():
        quantiles = list(statistics["quantiles"].values())
        cells = formatting.format_distribution(quantiles, statistics["mean"], statistics["sd"])
        rows.append([name, *(_UNDEFINED_CELLS if math.isnan(quantiles[1]) else cells)])
    return Table(rows, is_ruled=False)


def build_parameter_table(snapshot: Snapshot) -> Table:
    """Tabulate the marginal posterior of each parameter and derived quantity."""
    posterior, config = snapshot.posterior, snapshot.config
    title = "parameter (variances are relative)" if config.equations.has_relative_variances else "parameter"
    rows = [[title, *_STATISTIC_HEADERS]]
    for name, label in make_display_names(config.model, [*config.priors, *posterior.derived]).items():
        lower, median, upper = posterior.quantile(name, [0.025, 0.5, 0.975])
        if name in config.fixed_parameters:
            rows.append([label, "", f"{median:.12g}", "", "", "fixed"])
        else:
            rows.append([label, *_format_statistics(lower, median, upper, posterior.mean(name), posterior.sd(name))])
    return Table(rows, is_ruled=False)


def _format_statistics(lower: float, median: float, upper: float, mean: float, sd: float) -> Sequence[str]:
    if math.isnan(median):
        return _UNDEFINED_CELLS
    spread = (upper - lower) / 4
    return [
        *(formatting.format_number(value, spread) for value in (lower, median, upper, mean)),
        formatting.format_number(sd),
    ]


def build_settings(snapshot: Snapshot) -> Settings:
    """Describe the model, priors and inference components that produced `snapshot`."""
    settings = snapshot.config.describe()
    values = {"model": settings["model"]}
    for name in snapshot.posterior.names:
        suffix = " (default)" if name in settings["default_priors"] else ""
        values[f"prior of {name}"] = settings["priors"][name] + suffix
    values["filter"] = f"{settings['filter']}, with the rule {settings['rule']}"
    values["grid method"] = ", ".join(f"{kind} {settings[kind]}" for kind in ("initializer", "adapter", "interpolator"))
    grid_clauses = [snapshot.posterior.grid._describe()]
    if failed_count := snapshot.inference_state.failed_point_count:
        grid_clauses.append(f"the filter has failed at {failed_count:,}")
    grid_clauses.append(f"history of up to {settings['history']:,} rows" if settings["history"] else "no history")
    values["grid"] = "; ".join(grid_clauses)
    if precision := snapshot.posterior._precision:
        values["precision"] = (
            f"quantiles to about {precision.error_sd:.2g} sd, from {precision.effective_points:,.0f} effective points"
        )
    if settings["half_life"]:
        values["forgetting"] = f"a half-life of {settings['half_life']:,g} rows"
    if correction := snapshot.correction:
        values["correction"] = (
            f"{correction.filter} at {correction.points} points moved the quantiles by up to "
            f"{correction.shift_sd:.2f} sd and the log evidence by {correction.log_evidence:+.2f}; "
            f"the residual error is about {correction.error_sd:.1g} sd"
        )
    # Defaults that are scaled to the data have 17 digits. `Result.settings` retains them all.
    return Settings({label: _shorten_numbers(text) for label, text in values.items()})


def _shorten_numbers(text: str) -> str:
    return _LONG_NUMBER.sub(lambda literal: f"{float(literal[0]):.7g}", text)


def build_diagnostics(warnings: Sequence[object], misfits: Sequence[str], *, explain: bool = True) -> Diagnostics:
    """List the warnings and misfits. With `explain`, misfits without any warning get an introductory line."""
    lines = [*(f"warning: {warning}" for warning in warnings), *(f"misfit: {misfit}" for misfit in misfits)]
    if explain and misfits and not warnings:
        lines.insert(0, "The computation is valid, but the model does not fit some features of the data.")
    return Diagnostics(lines or ["No warnings."])
