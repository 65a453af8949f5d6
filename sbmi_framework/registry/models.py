"""Resolution of a model from a registered name, a formula, a list of models, or the user's Python file."""

import hashlib
import importlib.util
import re
import reprlib
import sys
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any, overload

from ..contracts import Average, Model
from ..errors import InputError, make_unknown_name_error
from ..models.average import ExplicitAverage
from ..models.block import Block
from ..models.formula import Formula
from ..tracing import make_model_error
from .discovery import call_factory, component, get_registry
from .formulas import is_formula, parse_formula

type AnyModel = str | type[Model] | Model | Block | type[Average] | Average | list[Any] | tuple[Any, ...]

_MAX_MEMBERS = 100
_AVERAGE_PLUS_BLOCKS = re.compile(
    r"\s*(?P<average>(?P<name>\w+)\s*(\(([^()]|\([^()]*\))*\))?)\s*\+(?P<blocks>.*)", re.DOTALL
)
_NESTED_AVERAGE_MESSAGE = "An average cannot be a member of another. List its models individually."


@overload
def model(name: Average | list[Any] | tuple[Any, ...], /, **settings: Any) -> Average: ...
@overload
def model(name: type[Model] | Model | Block, /, **settings: Any) -> Model: ...
@overload
def model(name: AnyModel, /, **settings: Any) -> Any: ...
def model(name: AnyModel, /, **settings: Any) -> Model | Average:
    """Build a model, or an average of models.

    Parameters
    ----------
    name : str, Model, Block, Average, class or list
        A registered model such as `"local_level"`, a formula, or a reference `"file.py:name"`. A list of models, or the
        text `"average(A, B)"`, gives their average. `"auto + regression(price)"` adds blocks to every member of `auto`.
    **settings
        Options of the model. For a list, every member receives them.

    Returns
    -------
    Model or Average

    Raises
    ------
    InputError
        If the name is unknown, the text or the file is invalid, or the model does not accept a setting.
    """
    if isinstance(name, str) and _is_average_list(name):
        name = _split_average_list(name)
    if isinstance(name, list | tuple):
        # Validate the list's length and nesting before any member is built.
        _parse_member_entries(name)
        members = [model(member, **settings) if settings else member for member in name]
        name, settings = ExplicitAverage(resolve_members(members)), {}
    if is_file_reference(name):
        name = load_from_file(name)
    if isinstance(name, str) and (match := _AVERAGE_PLUS_BLOCKS.fullmatch(name)) and _is_average(match["name"]):
        # Replace the average by spaces, so that errors report character positions in the original text.
        added_formula = parse_formula(" " * match.start("blocks") + match["blocks"], {})
        return component("model", match["average"], **settings) + added_formula  # type: ignore[no-any-return]
    if isinstance(name, str) and is_formula(name):
        return parse_formula(name, settings)
    if isinstance(name, Block):
        name = Formula(name)
    if isinstance(name, Model | Average) and settings:
        raise InputError("This model is already built, so it takes no settings. Pass its class instead.")
    return component("model", name, **settings)  # type: ignore[no-any-return]


def block(name: str, /, *arguments: Any, **options: Any) -> Block:
    """Build a registered block, as in `block("seasonal", 12, harmonics=2)` or `block("seasonal(12)")`.

    Parameters
    ----------
    name : str
        The block's name, or its text form if there are no `arguments`.
    *arguments, **options
        The block's positional arguments and options.

    Returns
    -------
    Block
        Adding blocks with + gives a `Formula`.

    Raises
    ------
    InputError
        If the name is unknown or an option is invalid.
    """
    spec = call_factory(name, get_registry().find("block", name).factory, arguments, options) if arguments else name
    return component("block", spec, **options)  # type: ignore[no-any-return]


def resolve_members(members: Sequence[Any]) -> tuple[tuple[Model, Mapping[str, Any]], ...]:
    """Resolve each entry of an average to a (model, priors) pair."""
    resolved_members = []
    for spec, priors in _parse_member_entries(members):
        if isinstance(member := model(spec), Average):
            raise InputError(_NESTED_AVERAGE_MESSAGE)
        resolved_members.append((member, dict(priors)))
    return tuple(resolved_members)


def _parse_member_entries(members: Sequence[Any]) -> list[tuple[Any, Mapping[str, Any]]]:
    """Split each entry into (model spec, priors). No model is built, so a huge or nested list is rejected quickly."""
    if isinstance(members, str) or not 1 <= len(members) <= _MAX_MEMBERS:
        raise InputError(f"An average needs a list of 1 to {_MAX_MEMBERS} models; got {reprlib.repr(members)}.")
    entries: list[tuple[Any, Mapping[str, Any]]] = []
    for member in members:
        has_priors = isinstance(member, list | tuple) and len(member) == 2 and isinstance(member[1], Mapping)
        spec, priors = member if has_priors else (member, {})
        if isinstance(spec, list | tuple) or (isinstance(spec, str) and _is_average_list(spec)):
            raise InputError(_NESTED_AVERAGE_MESSAGE)
        entries.append((spec, priors))
    return entries


def _is_average_list(text: str) -> bool:
    """Return whether `text` has the form `average(...)`, unless a plugin has registered a model with that name."""
    return bool(re.match(r"\s*average\s*\(", text)) and "average" not in get_registry().entries["model"]


def list_member_models(model_or_average: Model | Average) -> list[Model]:
    """Return the model itself, or the members that an average has without any dates."""
    if isinstance(model_or_average, Average):
        return [member for member, _ in resolve_members(model_or_average.members(None))]
    return [model_or_average]


def _is_average(name: str) -> bool:
    entry = get_registry().entries["model"].get(name)
    return entry is not None and isinstance(entry.factory, type) and issubclass(entry.factory, Average)


def _split_average_list(text: str) -> list[str]:
    """Split `average(A, B)` into its members, at the commas that are outside all brackets and quotes."""
    members = [""]
    depth = 0
    arguments_text = text.strip().partition("(")[2]
    for token in re.findall(r"""'[^']*'|"[^"]*"|.""", arguments_text.removesuffix(")"), re.DOTALL):
        if token in "([":
            depth += 1
        elif token in ")]":
            depth -= 1
        if depth < 0:
            break
        if token == "," and not depth:
            members.append("")
        else:
            members[-1] += token
    if depth or not arguments_text.endswith(")") or not all(map(str.strip, members)):
        raise InputError(f"Cannot read {text!r:.200}. Write it like average(level, trend + seasonal(12)).")
    return [member.strip() for member in members]


def is_file_reference(spec: Any) -> bool:
    return isinstance(spec, str) and (spec.endswith(".py") or ".py:" in spec)


def load_from_file(reference: Any, *extra_types: type) -> Any:
    """Execute the file in a `path.py:name` reference, and return its object `name`.

    That is a model, a block, an average, the class of a model or an average, or an instance of one of `extra_types`.
    """
    location, colon, name = reference.rpartition(":")
    if not colon or not location.endswith(".py"):
        raise InputError(f"Specify which model in the file to use: {reference}:NAME.")
    path = Path(location).resolve()
    try:
        source = path.read_bytes()
    except OSError as error:
        raise InputError(f"Cannot read the model file {location}: {error.strerror}.") from None
    # Compiled from the text each time: Python's bytecode cache can miss an edit made within the same second.
    spec = importlib.util.spec_from_file_location(f"sbmi_model_{hashlib.sha256(source).hexdigest()[:12]}", path)
    assert spec is not None, "a path that ends in .py has a loader"
    module = importlib.util.module_from_spec(spec)
    sys.modules[module.__name__] = module
    sys.path.insert(0, str(path.parent))
    try:
        exec(compile(source, path, "exec"), vars(module))
    except Exception as error:
        raise make_model_error(error) from None
    finally:
        sys.path.remove(str(path.parent))
    candidates = {
        key: value
        for key, value in vars(module).items()
        if isinstance(value, (Model, Block, Average, *extra_types))
        or (isinstance(value, type) and issubclass(value, Model | Average) and value not in (Model, Average))
    }
    if name not in candidates:
        raise make_unknown_name_error(f"model in {location}:", name, candidates)
    return candidates[name]
