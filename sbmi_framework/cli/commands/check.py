"""`sbmi check`: runs the conformance tests of a component."""

import collections
import contextlib
import os
import sys
import tempfile
from collections.abc import Iterator

import attrs
import click

from ...errors import InputError
from .. import terminal
from ..kinds import KIND_HELP, parse_kind

_STATUS_STYLES = {"passed": "green", "failed": "bold red", "skipped": "dim", "xfailed": "yellow", "xpassed": "yellow"}
_STORAGE_VARIABLE = "HYPOTHESIS_STORAGE_DIRECTORY"


@click.command(epilog=KIND_HELP)
@click.argument("kind")
@click.argument("name")
@click.option("--only", metavar="PROPERTY", multiple=True, help="Test only this property. May be repeated.")
@click.option(
    "--expect-failure",
    metavar="PROPERTY=REASON",
    multiple=True,
    help="Report a failure of this property as xfailed, which does not set the exit status. May be repeated.",
)
@click.option(
    "--examples",
    type=click.IntRange(min=1),
    metavar="N",
    help="Generated examples per property.  [default: 10, or 30 if it has no fixed examples]",
)
@click.option("--seed", type=int, default=0, metavar="N", help="The random seed for the examples.")
@click.option("--example", metavar="CODE", help="Run only the example with this code from a failure report.")
@click.option(
    "--model",
    metavar="MODEL",
    help="Test a filter on this model: a name, a formula or FILE.py:NAME, which may name a Hypothesis strategy.",
)
@click.option("--json", "as_json", is_flag=True, help="Print one JSON object.")
def check(
    kind: str,
    name: str,
    only: tuple[str, ...],
    expect_failure: tuple[str, ...],
    examples: int | None,
    seed: int,
    example: str | None,
    model: str | None,
    as_json: bool,
) -> None:
    """Test a component against its contract, and exit with 1 if a property fails.

    NAME may include options, as in 'threshold(every=10)'. A model may also be given as FILE.py:NAME.
    """
    kind = parse_kind(kind)
    expected_failures = {name.strip(): reason for name, _, reason in (text.partition("=") for text in expect_failure)}
    results = []
    console = terminal.create_console(stderr=as_json)
    # Output that a plugin prints must not corrupt the JSON.
    with _use_temporary_hypothesis_storage(), contextlib.redirect_stdout(sys.stderr if as_json else sys.stdout):
        try:
            from ...testing.checking import iter_outcomes
        except ModuleNotFoundError as error:
            raise InputError(str(error)) from None
        outcomes = iter(iter_outcomes(kind, name, only, examples, seed, example, model, expected_failures))
        while outcome := _compute_next_outcome(outcomes):
            results.append(outcome)
            if not as_json:
                for index, line in enumerate(str(outcome).split("\n")):
                    console.print(
                        terminal.escape_text(line, "" if index else _STATUS_STYLES[outcome.status]), soft_wrap=True
                    )
    counts: collections.Counter[str] = collections.Counter(outcome.status for outcome in results)
    if as_json:
        properties = [attrs.asdict(outcome) for outcome in results]
        terminal.print_json({"kind": kind, "name": name, "passed": not counts["failed"], "properties": properties})
    else:
        statuses = [status for status in _STATUS_STYLES if counts[status] or status not in ("xfailed", "xpassed")]
        totals = ", ".join(f"{counts[status]} {status}" for status in statuses)
        console.print(terminal.escape_text(f"{kind} {name}: {totals}", "bold"), soft_wrap=True)
    click.get_current_context().exit(1 if counts["failed"] else 0)


def _compute_next_outcome[Outcome](outcomes: Iterator[Outcome]) -> Outcome | None:
    with terminal.show_progress_bar("checking"):
        return next(outcomes, None)


@contextlib.contextmanager
def _use_temporary_hypothesis_storage() -> Iterator[None]:
    """Keep Hypothesis' caches out of the working directory. Once imported, as under pytest, its directory is fixed."""
    if _STORAGE_VARIABLE in os.environ or "hypothesis" in sys.modules:
        yield
        return
    with tempfile.TemporaryDirectory(prefix="sbmi-check-") as directory:
        os.environ[_STORAGE_VARIABLE] = directory
        try:
            yield
        finally:
            del os.environ[_STORAGE_VARIABLE]
