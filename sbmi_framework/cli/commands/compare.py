"""`sbmi compare`: ranks checkpoints of the same data by their evidence."""

import click

from ...errors import InputError, MissingComponentError, make_unknown_name_error
from ...registry.models import model as find_model
from ...registry.specs import strip_options
from .. import flags, terminal
lazy from ...api.engine import load
lazy from ...evaluation import comparison


@click.command(cls=flags.SectionedCommand)
@click.argument("checkpoints", metavar="FILE FILE...", nargs=-1)
@flags.custom_models
@flags.as_json
def compare(checkpoints: tuple[str, ...], models: dict[str, str], as_json: bool) -> None:
    """Rank checkpoints of the same data by their evidence. The probabilities assume a uniform prior over them."""
    if len(set(checkpoints)) < max(len(checkpoints), 2):
        raise InputError("Name two or more different checkpoints, each written by sbmi fit --save.")
    for path in models.keys() - checkpoints:
        raise make_unknown_name_error("checkpoint in --model:", path, checkpoints)
    engines = {}
    for path in checkpoints:
        try:
            engines[path] = load(path, find_model(models[path]) if path in models else None)
        except MissingComponentError as error:
            if error.kind != "model":
                raise
            raise InputError(f"{error}\nIn sbmi compare, that is --model {path}=FILE.py:NAME.") from None
    with terminal.suppress_warnings(), terminal.show_progress_bar("computing the evidence"):
        table = comparison.compare(engines)
        ranking = [
            {
                "checkpoint": path,
                "model": engines[path].result().settings["model"],
                **{name: float(table[name][rank]) for name in ("log_evidence", "log_bayes_factor", "probability")},
            }
            for rank, path in enumerate(table["model"].tolist())
        ]
    observation_count = engines[checkpoints[0]].observations
    if as_json:
        terminal.print_json({"observations": observation_count, "ranking": ranking, "warnings": list(table.warnings)})
        return
    rows = [
        (
            entry["checkpoint"],
            strip_options(entry["model"]),
            f"{entry['log_evidence']:.3f}",
            f"{entry['log_bayes_factor']:.3f}",
            f"{entry['probability']:.3g}",
        )
        for entry in ranking
    ]
    console = terminal.create_console()
    terminal.print_heading(console, f"Evidence from {observation_count:,} observations, best first")
    terminal.print_table(
        console, ("checkpoint", "model", "log evidence", "log Bayes factor", "probability"), rows, text_column_count=2
    )
    terminal.print_warnings(console, table.warnings)
