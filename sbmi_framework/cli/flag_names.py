"""Translation of Python argument names in error messages to command-line flags.

Library errors quote an argument in backticks, as `history` or `history=5000`. The command prints `--history 5000`.
Every error that the command prints or writes to JSON goes through `format_error`.
"""

import re

import click

from ..errors import InputError, SbmiError

_QUOTED_ARGUMENT = re.compile(r"`(?P<name>\w+)(?:=(?P<value>[^`]+))?`")
# The flags of arguments for which the command has no flag of the same name.
_IRREGULAR_FLAGS = {
    "columns": "--column",
    "correct": "--no-correction",
    "inputs": "--input",
    "models": "--model",
    "path": "--save",
    "priors": "--prior",
    "settings": "--set",
    "since": "--from",
    "steps": "--forecast",
}


def to_flag(name: str) -> str:
    return "--" + name.replace("_", "-")


def replace_argument_names(message: str, command: click.Command, path_flag: str | None = None) -> str:
    """Return `message` with each quoted Python argument replaced by its flag, if `command` has that flag.

    Several library functions take a `path`. `path_flag` is the flag that supplied it, by default --save.
    """
    command_flags = {*parameter.opts for parameter in command.params}
    negated_flags = {*parameter.secondary_opts for parameter in command.params}
    irregular_flags = _IRREGULAR_FLAGS | ({"path": path_flag} if path_flag else {})

    def format_flag(argument: re.Match[str]) -> str:
        name, value = argument["name"], argument["value"]
        flag = to_flag(name) if to_flag(name) in command_flags else irregular_flags.get(name, "")
        if flag not in command_flags:
            return argument[0]
        if value == "False" and to_flag(f"no_{name}") in negated_flags:
            return to_flag(f"no_{name}")
        if value in (None, "True", "False"):
            return flag
        return f"{flag} {value.strip('\'"')}"

    return _QUOTED_ARGUMENT.sub(format_flag, message)


def format_error(error: Exception | str, path_flag: str | None = None) -> str:
    """Return the message of `error` in terms of the flags of the running subcommand."""
    return replace_argument_names(str(error), click.get_current_context().command, path_flag)


def prefix_with_flag(flag: str, error: SbmiError) -> SbmiError:
    """Return an error with the same exit status, whose message starts with the `flag` of the output that failed."""
    error_type = InputError if isinstance(error, InputError) else SbmiError
    return error_type(f"{flag}: {format_error(error, flag)}")
