"""The flags that the subcommands share, as decorators. Each flag belongs to a section of the help text."""

import functools
from collections.abc import Callable
from typing import Any

import click

from . import terminal

type Decorator = Callable[[Any], Any]

_NON_NEGATIVE, _POSITIVE = click.IntRange(min=0), click.IntRange(min=1)
# These flags are listed first, in this order, under "Common".
_COMMON_FLAGS = (
    "--forecast",
    "--from",
    "--steps",
    "--column",
    "--time",
    "--by",
    "--model",
    "--only-new",
    "--forecast-file",
    "--plot",
    "--save",
    "--json",
    "--verbose",
)
_LEADING_SECTIONS = ("Common", "Backtest", "Impact", "Forecast", "Model", "Columns", "Output")
_SECTION_TITLES = {
    "Method": "Inference (the defaults suit most uses)",
    "Format": "File format (detected if unambiguous)",
}


def _select_single_value(default: Any, ctx: click.Context, flag: _SectionedOption, values: tuple[Any, ...]) -> Any:
    """Return the value of a single-valued flag, and reject conflicting repetitions."""
    if conflicts := [value for value in values if value != values[-1]]:
        # Scripts repeat a tuning flag to override it. Any other flag would change what is fitted or written.
        if flag.section not in ("Method", "Resources"):
            raise click.BadParameter(f"it takes one value, but was given both {conflicts[0]!r} and {values[-1]!r}.")
        message = f"{flag.opts[0]} was given more than once, and {values[-1]} replaces {conflicts[0]}."
        terminal.print_message("Note", message)
    return values[-1] if values else default


class _SectionedOption(click.Option):
    def __init__(self, *arguments: Any, section: str, **options: Any) -> None:
        if not (options.get("multiple") or options.get("is_flag") or options.get("callback")):
            # By default, click silently uses the last of several values.
            default = options.pop("default", None)
            options |= {"multiple": True, "callback": functools.partial(_select_single_value, default)}
        super().__init__(*arguments, **options)
        self.section = section

    def get_help_extra(self, ctx: click.Context) -> Any:
        return {key: value for key, value in super().get_help_extra(ctx).items() if key != "range"}


class SectionedCommand(click.Command):
    """A command whose help groups the flags by section."""

    def format_options(self, ctx: click.Context, formatter: click.HelpFormatter) -> None:
        sections: dict[str, list[tuple[str, str]]] = {section: [] for section in _LEADING_SECTIONS}
        ranks = {name: rank for rank, name in enumerate(_COMMON_FLAGS)}
        for parameter in sorted(self.get_params(ctx), key=lambda parameter: ranks.get(parameter.opts[0], len(ranks))):
            if isinstance(parameter, click.Option) and (record := parameter.get_help_record(ctx)):
                section = "Common" if parameter.opts[0] in ranks else getattr(parameter, "section", "Other")
                sections.setdefault(section, []).append(record)
        for section, records in sections.items():
            if records:
                with formatter.section(_SECTION_TITLES.get(section, section)):
                    formatter.write_dl(records)


def _define_flag(names: str, metavar: str | None, help_text: str, **options: Any) -> Callable[..., Decorator]:
    """`names` is the flag, optionally followed by its parameter name. `options` go to `click.option`."""
    return functools.partial(
        click.option, *names.split(), cls=_SectionedOption, metavar=metavar, help=help_text, **options
    )


def _define_switch(names: str, help_text: str) -> Callable[..., Decorator]:
    return _define_flag(names, None, help_text, is_flag=True)


def _group_flags(section: str, *flags: Callable[..., Decorator]) -> Decorator:
    """Return a decorator that adds `flags` to a command, under `section`."""

    def add_flags(command: Any) -> Any:
        for create_option in reversed(flags):
            command = create_option(section=section)(command)
        return command

    return add_flags


def _parse_assignments(ctx: click.Context, flag: click.Parameter, texts: tuple[str, ...]) -> dict[str, str]:
    assignments: dict[str, str] = {}
    for text in texts:
        name, _, value = map(str.strip, text.partition("="))
        if not (name and value) or (flag.name == "priors" and "(" in name):
            raise click.BadParameter(f"write it as {flag.metavar}, not {text!r}.")
        if name in assignments:
            raise click.BadParameter(f"{name!r} is given twice.")
        assignments[name] = value
    return assignments


def _parse_levels(ctx: click.Context, flag: click.Parameter, texts: tuple[str, ...]) -> list[float] | None:
    try:
        levels = sorted({float(token) for text in texts for token in text.replace(",", " ").split()})
    except ValueError:
        levels = []
    if texts and not (levels and all(0 < level < 1 for level in levels)):
        raise click.BadParameter(f"give numbers between 0 and 1, as in 0.1,0.5,0.9, not {','.join(texts)!r}.")
    return levels or None


_define_assignments = functools.partial(_define_flag, multiple=True, callback=_parse_assignments)
_define_levels = functools.partial(_define_flag, "--levels", "P,P,...", multiple=True, callback=_parse_levels)

_PRIOR = _define_assignments("--prior priors", "NAME=PRIOR(ARGS)", "A parameter's prior, or a number to fix its value.")
_SET = _define_assignments("--set settings", "KEY=VALUE", "A model setting; `sbmi plugins NAME` lists them.")
_ACCURACY = _define_flag("--accuracy", "SD", "Monte Carlo error tolerance, in posterior sd. Default: 0.03.", type=float)
_JSON = _define_switch("--json as_json", "Print one JSON object.")

model = _group_flags(
    "Model",
    _define_flag(
        "--model",
        "NAME",
        "auto (the default), a formula as in 'trend + seasonal(12)' or 'auto + holidays(US)', a name from "
        "`sbmi plugins`, file.py:name, or 'average(A, B)'.",
    ),
    _SET,
    _PRIOR,
)
models = _group_flags(
    "Model",
    _define_flag(
        "--model models", "NAME", "A model, as in sbmi fit. Repeat to compare several. Default: auto.", multiple=True
    ),
    _SET,
    _PRIOR,
)
custom_model = _group_flags(
    "Model",
    _define_flag("--model", "FILE.py:NAME", "The custom model of the fit, since a checkpoint stores no code."),
    _SET,
)
custom_models = _group_flags(
    "Model", _define_assignments("--model models", "FILE=MODEL.py:NAME", "The custom model of the checkpoint FILE.")
)
method = _group_flags(
    "Method",
    _define_flag(
        "--filter", "F", "The state filter. Default: auto. Components take options, as in 'ekf(iterations=3)'."
    ),
    _define_flag("--rule", "R", "The update rule for the parameter weights. Default: bayes."),
    _define_flag(
        "--adapter",
        "A",
        "Where the posterior is evaluated: tracking (a grid) or, for many parameters, scatter (importance sampling).",
    ),
    _define_flag("--interpolator", "I", "How values at new grid points are computed. Default: replay."),
    _define_flag("--initializer", "I", "How the initial grid is chosen. Default: prior."),
    _define_flag(
        "--recipe", "NAME", "'paper' selects the algorithm of Bhattacharya and Wilson. Other flags override it."
    ),
    _define_flag("--grid-size", "N", "Points per axis of the initial grid.", type=int),
    _define_flag("--history", "N", "Maximum observations stored for replay; 0 for none. Default: 1000000.", type=int),
    _define_flag("--seed", "N", "The random seed for importance sampling. Default: 0.", type=_NON_NEGATIVE),
    _ACCURACY,
    _define_flag(
        "--half-life",
        "N",
        "Exponential forgetting, for drifting parameters: a row N steps old has half the weight.",
        type=float,
    ),
    _define_flag(
        "--replay-limit",
        "N",
        "Bound the latency of a stream: limit the replay per observation to N filter steps (points times rows).",
        type=float,
    ),
    _define_switch("--no-correction", "Disable the bias correction of an approximate filter."),
)
record = _group_flags(
    "Method",
    _define_flag(
        "--record", "N", "Record every Nth observation for --trace and --plot, in this or a later run.", type=_POSITIVE
    ),
)
accuracy = _group_flags("Method", _ACCURACY)
columns = _group_flags(
    "Columns",
    _define_flag(
        "--column columns",
        "NAME",
        "The column to fit, by name or number; optional if only one is numeric. Repeat to fit several jointly.",
        multiple=True,
    ),
    _define_assignments(
        "--input inputs", "NAME=COLUMN", "The column of a model input. Default: the column of the same name."
    ),
    _define_flag(
        "--time",
        "COLUMN",
        "The time column. Default: the only column of dates or years. Repeat for a date split across columns.",
        multiple=True,
    ),
    _define_flag("--sum-per", "PERIOD", "Sum rows, in any order, by hour, day, week, month, quarter or year."),
    _define_flag("--mean-per", "PERIOD", "Like --sum-per, but compute the mean."),
    _define_flag("--from-row", "N", "Skip the data before this row of the file.", type=_POSITIVE),
)
only_new = _group_flags(
    "Columns", _define_switch("--only-new", "Skip rows up to the last processed time, and report revised values.")
)
by = _group_flags(
    "Columns",
    _define_flag(
        "--by", "COLUMN", "Fit one series per value of this column; repeat for a composite key.", multiple=True
    ),
    _define_switch("--each-column", "Fit one series per numeric column, or per --column."),
)
output = _group_flags(
    "Output",
    _JSON,
    _define_flag("--trace", "FILE", "Write the posterior and the prediction at each observation as CSV."),
    _define_flag("--smoothed", "FILE", "Write the smoothed state as CSV."),
    _define_switch("--integrated", "Smooth with the parameters integrated out, which is the default."),
    _define_switch(
        "--at-mode", "Smooth with the parameters fixed at their mode. It is faster, but gives narrower bands."
    ),
    _define_flag("--plot", "FILE", "Write a figure with the summary plots (png, svg or pdf)."),
    _define_switch("--verbose", "Also show the priors, all settings, and the notes on the method."),
    _define_flag("--save", "FILE", "Write a checkpoint for `sbmi resume`. With --by, a directory of checkpoints."),
    _define_switch(
        "--overwrite",
        "Allow --save to replace a directory of other series, which are deleted. A new fit from standard input also "
        "needs this to replace a checkpoint.",
    ),
)
forecast = _group_flags(
    "Forecast",
    _define_flag("--forecast", "H", "Forecast H steps ahead.", type=_POSITIVE),
    _define_switch("--cumulative", "Forecast the cumulative sum over the steps."),
    _define_levels("The quantile levels of the forecast. Default: 0.025,0.5,0.975."),
    _define_flag("--forecast-file", "FILE", "Write the forecast as CSV."),
    _define_flag("--future", "FILE", "A table with the inputs and times of the forecast steps."),
)
backtest = _group_flags(
    "Backtest",
    _define_flag("--steps", "H", "The forecast horizon, in rows. Default: 1.", type=_POSITIVE, default=1),
    _define_flag(
        "--start", "N", "Rows before the first origin; a negative N counts from the end. Default: half.", type=int
    ),
    _define_flag("--every", "K", "Rows between forecast origins. Default: 1.", type=_POSITIVE, default=1),
    _define_flag(
        "--period",
        "N",
        "The seasonal period of the naive forecast and the error scale. Default: inferred from the dates.",
        type=_POSITIVE,
    ),
    _define_switch("--full", "Compute a full result at each origin, as sbmi fit does. This is slow."),
    _define_flag("--forecast-file", "FILE", "Write every forecast as CSV."),
    _define_levels("Additional quantile levels for --forecast-file."),
    _define_flag("--plot", "FILE", "Plot the error and the coverage by step (png, svg or pdf)."),
)
impact = _group_flags(
    "Impact",
    _define_flag(
        "--from since",
        "WHEN",
        "The first affected time. Unless the times are numbers, a number means a row, counted from 1.",
        required=True,
    ),
    _define_flag("--effects-file", "FILE", "Write the counterfactual and the effect at each row as CSV."),
    _define_flag("--plot", "FILE", "Plot the counterfactual and the effects (png, svg or pdf)."),
)
streaming = _group_flags(
    "Output",
    _define_flag(
        "--save-every",
        "N",
        "Write the checkpoint every N observations, in addition to every few seconds and at the end.",
        type=_POSITIVE,
    ),
    _define_flag(
        "--every",
        "N",
        "Print a JSON line of estimates and alerts every N observations. Default: 100 for standard input, else none.",
        type=_NON_NEGATIVE,
    ),
)
resources = _group_flags(
    "Resources",
    _define_flag("--threads", "N", "The number of threads. Default: all cores.", type=_POSITIVE),
    _define_flag("--dask", "ADDRESS", "A Dask scheduler that distributes the series of --by, or else the grid."),
)
table = _group_flags(
    "Format",
    _define_flag("--separator", "S", "The field delimiter: a character, tab, space or none."),
    _define_flag("--decimal", "MARK", "The decimal separator: '.' or ','."),
    _define_flag("--thousands", "MARK", "The thousands separator: ',', '.', an apostrophe, space or none."),
    _define_flag("--encoding", "NAME", "The text encoding, such as utf-8 or cp1252."),
    _define_flag("--header/--no-header", None, "Whether the first row names the columns.", default=None),
    _define_flag("--skip-rows", "N", "Lines to skip before the header.", type=_NON_NEGATIVE),
    _define_flag("--sheet", "NAME", "The sheet of an xlsx file, by name or number."),
    _define_flag("--date-order", "ORDER", "dmy, mdy or ymd."),
    _define_flag(
        "--periods",
        "KIND",
        "The meaning of times such as 201910: months, quarters, weeks, cdc-weeks or numbers. Use years for 2010/11.",
    ),
    _define_flag("--blank-lines", "HOW", "An empty line in a one-column file: gap (a missing value) or skip."),
    _define_flag("--missing", "TEXT", "A text or number that marks a missing value. Repeatable.", multiple=True),
    _define_flag("--time-unit", "UNIT", "For dates: seconds, minutes, hours, days (default), weeks, months or years."),
)
as_json = _group_flags("Output", _JSON)
