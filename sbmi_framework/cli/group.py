"""The top-level command: it dispatches to a subcommand, and converts exceptions to messages and exit statuses."""

import signal
from collections.abc import Callable
from typing import Any, NamedTuple

import click

from ..errors import SbmiError
from . import startup, terminal, watchdog
from .flag_names import replace_argument_names
from .signals import SignalHandler
lazy from .commands import check, compare, evaluate, fit, new, plugins


class _Subcommand(NamedTuple):
    load: Callable[[], click.Command]
    """Imports the command's module, which `sbmi --help` does not need."""
    summary: str


_COMMANDS = {
    "demo": _Subcommand(lambda: fit.demo, "Fit the Nile's annual flow, which ships with SBMI."),
    "fit": _Subcommand(lambda: fit.fit, "Fit a model to a file or a stream."),
    "resume": _Subcommand(lambda: fit.resume, "Resume from a checkpoint with new data."),
    "backtest": _Subcommand(lambda: evaluate.backtest, "Score forecasts from rolling origins."),
    "impact": _Subcommand(lambda: evaluate.impact, "Estimate the effect of an intervention."),
    "compare": _Subcommand(lambda: compare.compare, "Rank checkpoints of the same data by their evidence."),
    "plugins": _Subcommand(lambda: plugins.plugins, "List the installed components, or show the options of one."),
    "check": _Subcommand(lambda: check.check, "Test a component against its contract."),
    "new": _Subcommand(lambda: new.new, "Create a plugin package."),
}


class _LazyGroup(click.Group):
    def __call__(self, *args: Any, **kwargs: Any) -> Any:
        """The entry point of the process. `click.testing` calls `main` instead."""
        watchdog.start_watchdog()
        return super().__call__(*args, **kwargs)

    def list_commands(self, ctx: click.Context) -> list[str]:
        return list(_COMMANDS)

    def get_command(self, ctx: click.Context, cmd_name: str) -> click.Command | None:
        if cmd_name in _COMMANDS:
            return _COMMANDS[cmd_name].load()
        if ctx.resilient_parsing:
            return None
        raise click.NoSuchCommand(cmd_name, possibilities=_COMMANDS, ctx=ctx)

    def format_commands(self, ctx: click.Context, formatter: click.HelpFormatter) -> None:
        with formatter.section("Commands"):
            formatter.write_dl([(name, subcommand.summary) for name, subcommand in _COMMANDS.items()])

    def invoke(self, ctx: click.Context) -> Any:
        startup.defer_unused_imports()
        startup.retain_freed_memory()
        try:
            with (
                startup.reduce_garbage_collection(),
                terminal.print_warnings_as_messages(),
                SignalHandler(defers_first_signal=False),
            ):
                return super().invoke(ctx)
        except SbmiError as error:
            command = _COMMANDS[ctx.invoked_subcommand].load() if ctx.invoked_subcommand else self
            terminal.print_message("Error", replace_argument_names(str(error), command))
            ctx.exit(terminal.get_exit_status([error]))
        except MemoryError:
            terminal.print_message("Error", "Out of memory. Reduce --grid-size or --history, or increase --record.")
            ctx.exit(1)
        except OSError as error:
            is_closed_pipe = terminal.is_closed_pipe(error)
            if not is_closed_pipe:
                terminal.print_message("Error", str(error))
            terminal.discard_output()
            ctx.exit(0 if is_closed_pipe else 2)
        except KeyboardInterrupt as interrupt:
            # `SignalInterrupt` carries its signal.
            watchdog.set_deadline_actions(lambda received_signal: 128 + received_signal)
            ctx.exit(watchdog.report_stop(getattr(interrupt, "received_signal", signal.SIGINT)))


@click.group("sbmi", cls=_LazyGroup, context_settings={"help_option_names": ["-h", "--help"], "max_content_width": 110})
@click.version_option(package_name="sbmi-framework", message="sbmi %(version)s")
def main() -> None:
    """Online Bayesian inference for the static parameters of state-space models."""
