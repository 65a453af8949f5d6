"""`sbmi fit`, `sbmi resume` and `sbmi demo`. The engine is imported only after the flags have been validated."""

import os
import shlex
from collections.abc import Mapping
from importlib import resources
from typing import Any

import attrs
import click

from ...errors import InputError
from .. import flags, terminal
from ..engine_arguments import FORWARDED_OPTIONS, apply_default_model, build_model, get_engine_options
from ..request import Arguments, DataRequest, OutputRequest
from ..resume_metadata import ResumeMetadata
lazy from ...batch.checkpoint_directory import SeriesCheckpoint, list_checkpoints, list_newest_first
lazy from ...batch.fitting import FitSpec
lazy from ...batch.saved_tables import SavedTables
lazy from ...checkpoints import read_notes
lazy from ..plan import RunPlan
lazy from ..runners import batch, streaming

# The arguments that start a new series. The checkpoints of a directory store them under the key "many".
_INITIAL_ARGUMENT_NAMES = ("model", "settings", "priors", "by", "no_correction", *FORWARDED_OPTIONS)
_DEMOS: dict[str, dict[str, Any]] = {
    "nile": {
        "description": "The annual flow of the Nile at Aswan, 1871-1970 (Cobb 1978), as a random walk with noise.",
        "model": "local_level",
        "settings": {"x0_mean": "1000", "x0_var": "1e4"},
        "priors": {"obs_var": "inverse_gamma(0.1, 1)", "state_var": "inverse_gamma(0.1, 1)"},
        "columns": ["flow"],
        "time": "year",
    },
    "co2": {
        "description": "Weekly CO2 at Mauna Loa, 1958-2001 (Keeling and Whorf), as a trend and yearly seasonality.",
        "model": "trend + seasonal(52.18, harmonics=3)",
        "settings": {},
        "priors": {},
        "columns": ["co2"],
        "time": "week",
    },
}


def _run_new_fit(arguments: Arguments) -> int:
    initial_arguments = {name: arguments.get(name) for name in _INITIAL_ARGUMENT_NAMES}
    return _dispatch_fit(arguments, initial_arguments, ResumeMetadata(), SavedTables(), None, [])


def _resume_file(path: str, arguments: Arguments) -> int:
    if arguments["by"] or arguments["each_column"]:
        flag = "--by" if arguments["by"] else "--each-column"
        raise InputError(f"{flag} needs a directory of checkpoints, and {path} is not a directory.")
    notes = read_notes(path)
    metadata = ResumeMetadata.from_notes(notes)
    return _dispatch_fit(metadata.merge_flags(arguments), None, metadata, SavedTables.from_notes([notes]), path, [])


def _resume_directory(path: str, arguments: Arguments) -> int:
    if not (checkpoints := list_checkpoints(path)):
        raise InputError(f"The directory {path} holds no checkpoint. Write them with fit --by and --save.")
    newest_first = list_newest_first(checkpoints)
    all_notes = (checkpoint.read_notes() for checkpoint in newest_first)
    notes = next((notes for notes in all_notes if notes.get("many")), None) or newest_first[0].read_notes()
    initial_arguments = _load_initial_arguments(notes, arguments)
    metadata = ResumeMetadata.from_notes(notes)
    merged = metadata.merge_flags({**arguments, "by": arguments["by"] or (initial_arguments or {}).get("by")})
    merged["each_column"] |= metadata.each_column
    if merged["data"] is not None and not (merged["by"] or merged["each_column"]):
        raise InputError("Specify the column that identifies the series with --by COLUMN, or give --each-column.")
    saved = SavedTables.from_notes(checkpoint.read_notes() for checkpoint in newest_first)
    return _dispatch_fit(merged, initial_arguments, metadata, saved, path, checkpoints)


def _dispatch_fit(
    arguments: Arguments,
    initial_arguments: Arguments | None,
    metadata: ResumeMetadata,
    saved: SavedTables,
    resume_path: str | None,
    checkpoints: list[SeriesCheckpoint],
) -> int:
    """Run the streaming runner for one series or the batch runner for many, and return the exit status.

    `initial_arguments` is None if no new series can be started. `checkpoints` lists `resume_path` if it is a directory.
    """
    request = DataRequest.from_arguments(arguments)
    request = attrs.evolve(request, options=saved.restore_options(request.options))
    is_multi_series = bool(checkpoints or request.key_columns)
    output = OutputRequest.from_arguments(arguments, is_multi_series=is_multi_series)
    model_arguments = initial_arguments or arguments
    model = build_model(model_arguments) if model_arguments["model"] else None
    if initial_arguments is None:
        recipe = FitSpec.from_arguments(model, {}, {"accuracy": arguments["accuracy"]}, can_start_series=False)
    else:
        recipe = FitSpec.from_arguments(model, initial_arguments["priors"], get_engine_options(initial_arguments))
    plan = RunPlan.from_requests(recipe, request, output, metadata, arguments)
    if is_multi_series:
        return batch.run_fit(plan, initial_arguments, resume_path, checkpoints, saved.coverage)
    return streaming.run_fit(plan, resume_path)


def _load_initial_arguments(notes: Mapping[str, Any], arguments: Arguments) -> dict[str, Any] | None:
    """Return the stored arguments that started a directory's series, overridden by the current `arguments`."""
    if not (stored := notes.get("many")):
        return None
    if not isinstance(stored, dict) or not _has_valid_types(stored):
        raise InputError("The flags stored in the checkpoints are damaged.")
    if ".py" in stored["model"] and not arguments["model"]:
        raise InputError(f"A checkpoint never runs a file, so name your model again: --model {stored['model']}")
    overridable_names = ("model", "settings", "by", "accuracy")
    overrides = {name: arguments[name] for name in overridable_names if arguments[name] not in (None, {}, ())}
    return {name: stored.get(name) for name in _INITIAL_ARGUMENT_NAMES} | overrides


def _has_valid_types(stored: Mapping[str, Any]) -> bool:
    settings, priors, by = stored.get("settings"), stored.get("priors"), stored.get("by")
    if not (isinstance(settings, dict) and isinstance(priors, dict)):
        return False
    if any(isinstance(stored.get(name), list | dict) for name in FORWARDED_OPTIONS):
        return False
    key_columns = by if isinstance(by, list) else [by]
    strings = [stored.get("model"), *key_columns, *settings.values(), *priors.values()]
    return all(isinstance(value, str) for value in strings)


@click.command(cls=flags.SectionedCommand)
@click.argument("data")
@flags.model
@flags.columns
@flags.by
@flags.method
@flags.record
@flags.forecast
@flags.output
@flags.streaming
@flags.resources
@flags.table
@click.pass_context
def fit(ctx: click.Context, /, **arguments: Any) -> None:
    """Compute the posterior of a model's parameters from DATA, and optionally a forecast.

    DATA is a CSV, TSV, JSON, xlsx or Parquet file, or - for standard input.

    \b
      sbmi fit sales.csv --forecast 12
      sbmi fit sales.csv --by shop --column units --model 'auto + holidays(US)' --forecast 28
      sbmi fit nile.csv --model local_level --column flow --time year
      tail -f log | sbmi fit - --model local_level --every 10 --save log.sbmi
    """
    ctx.exit(_run_new_fit(apply_default_model(arguments)))


@click.command(cls=flags.SectionedCommand)
@click.argument("checkpoint", metavar="FILE")
@click.argument("data", required=False)
@flags.custom_model
@flags.accuracy
@flags.columns
@flags.only_new
@flags.by
@flags.forecast
@flags.output
@flags.streaming
@flags.resources
@flags.table
@click.pass_context
def resume(ctx: click.Context, /, **arguments: Any) -> None:
    """Resume from the checkpoint FILE with the new rows in DATA, or - for standard input.

    If DATA also contains rows that were already processed, give --only-new.

    Columns, aggregation and the notation of numbers and dates default to those of the earlier run.
    FILE changes only if --save names it.
    Without DATA, report on the checkpoint as it is. FILE may be a directory of many series, from --by.
    """
    if arguments["settings"] and not arguments["model"]:
        raise InputError("--set goes with --model, to rebuild a custom model. A checkpoint's settings are fixed.")
    path = arguments["checkpoint"]
    ctx.exit(_resume_directory(path, arguments) if os.path.isdir(path) else _resume_file(path, arguments))


@click.command(cls=flags.SectionedCommand)
@click.argument("name", type=click.Choice(list(_DEMOS)), default="nile", required=False)
@flags.forecast
@flags.output
@click.pass_context
def demo(ctx: click.Context, /, name: str, **arguments: Any) -> None:
    """Fit a level to the Nile's annual flow, or a trend and seasonality to weekly CO2."""
    console = terminal.create_console(stderr=arguments["as_json"])
    demo_arguments = _DEMOS[name]
    console.print(f"{demo_arguments['description']}\n")
    with resources.as_file(resources.files("sbmi_framework") / "data" / f"{name}.csv") as path:
        exit_status = _run_new_fit({**arguments, **demo_arguments, "data": str(path)})
    console.print(f"\nFor your own data: sbmi fit FILE --model {shlex.quote(demo_arguments['model'])} --column NAME")
    if name == "nile":
        console.print("For a trend and seasonality, in weekly CO2 at Mauna Loa: sbmi demo co2 --forecast 52")
    ctx.exit(exit_status)
