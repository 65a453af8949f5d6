"""Serialisation of components as a registered name and constructor options, and of SciPy priors."""

import contextlib
import dataclasses
import math
from collections.abc import Mapping
from typing import Any

import attrs
import numpy as np
lazy from scipy import stats

from ..errors import InputError, MissingComponentError
from ..inference.options import SciPyPrior
from ..models.block import Block, are_identical
from ..models.family import Family
from ..registry.discovery import call_factory, get_registry
from .codec import parse_record, to_json
from .schema import ComponentRecord, SciPyPriorRecord
from .validation import DamagedCheckpointError, require

_MAX_OPTION_ARRAY_SIZE = 20_000


def store_component(kind: str, component: object) -> ComponentRecord:
    """Return the record of `component`. It has no `name` unless the registry can rebuild it from its options."""
    record = _make_unnamed_record(component)
    name = get_registry().find_name(kind, component)
    if name is None or not can_be_rebuilt(component):
        return record
    return attrs.evolve(record, name=name, distribution=get_registry().find(kind, name).distribution)


def _make_unnamed_record(component: object) -> ComponentRecord:
    options, _ = _encode_options(component)
    return ComponentRecord(name=None, class_name=type(component).__name__, options=options, distribution=None)


def can_be_rebuilt(component: object) -> bool:
    """Return whether calling the class of `component` with its stored options reproduces those options."""
    options, is_complete = _encode_options(component)
    if not is_complete:
        return False
    # An attrs converter may reject its own output, or change it again. That must be detected before saving.
    try:
        rebuilt_component = type(component)(**_decode_options(options))
        return _encode_options(rebuilt_component)[0] == options
    except Exception:
        return False


def restore_component(kind: str, record: ComponentRecord) -> Any:
    """Rebuild a component. Its name is looked up only in the registry, so it cannot refer to a file or a module."""
    name = record.name
    if name is None:
        file_hint = "`model='FILE.py:NAME'` or " if kind == "model" else ""
        raise MissingComponentError(
            f"its {kind} is {format_component(record)}, whose code a checkpoint does not store. "
            f"Pass it again: {file_hint}load(path, {kind}=...).",
            kind,
        )
    try:
        factory = get_registry().find(kind, name).factory
    except InputError as error:
        raise InputError(
            f"it needs the {kind} {name!r:.100} from {record.distribution!s:.100}. "
            f"Install or register that first.\n{error!s:.2000}"
        ) from None
    component = get_registry().create(kind, call_factory(name, factory, (), _decode_options(record.options)))
    return apply_stored_fields(component, record.options)


def check_component(kind: str, record: ComponentRecord, component: object) -> None:
    """Reject a `component` passed to `load` unless its class name and options match `record`."""
    actual = _make_unnamed_record(component)
    has_same_options = all(actual.options.get(key) == value for key, value in record.options.items())
    if not has_same_options or actual.class_name != record.class_name:
        raise InputError(
            f"it was saved with the {kind} {format_component(record)}, not {format_component(actual)}. "
            "Pass the same one."
        )


def apply_stored_fields[Component](component: Component, stored_options: Mapping[str, Any]) -> Component:
    """Return `component` with the checkpoint's value for each field, also of its blocks, whose metadata has `stored`.

    Such a field holds what the component computed when it was first built, which a later version may compute otherwise.
    If the checkpoint predates the field, its value is the metadata's `if_absent`.
    """
    component_type: Any = type(component)
    if not attrs.has(component_type):
        return component
    changes = {}
    for field in attrs.fields(component_type):
        value = getattr(component, field.name)
        stored_value = stored_options.get(field.alias, field.metadata.get("if_absent"))
        if field.metadata.get("stored") and stored_value is not None and _decode_value(stored_value) != value:
            changes[field.alias] = _decode_value(stored_value)
        elif (
            field.name == "blocks"
            and isinstance(value, tuple)
            and isinstance(stored_value, list)
            and len(stored_value) == len(value)
        ):
            blocks = tuple(map(apply_stored_fields, value, map(_get_block_options, stored_value), strict=True))
            if not are_identical(blocks, value):
                changes[field.alias] = blocks
    return attrs.evolve(component, **changes) if changes else component  # type: ignore[misc]


def _get_block_options(encoded_block: Any) -> dict[str, Any]:
    match encoded_block:
        case {"block": {"options": dict() as options}}:
            return options
    return {}


def format_component(record: ComponentRecord) -> str:
    """Return `name(option=value, ...)` for a message. Text from the file is truncated."""
    options = ", ".join(f"{key}={_format_option(value)}" for key, value in record.options.items())
    return f"{record.name or record.class_name:.100}({options:.300})"


def _format_option(encoded_value: Any) -> str:
    match encoded_value:
        case [{"block": dict() as first_block}, *other_blocks]:
            first_term = format_component(parse_record(first_block, ComponentRecord))
            return " + ".join([first_term, *(_format_option([block]) for block in other_blocks)])
        case {"family": dict() as family}:
            return format_component(parse_record(family, ComponentRecord))
    return str(encoded_value)


def store_scipy_prior(prior: SciPyPrior, *, is_default: bool) -> SciPyPriorRecord | None:
    """Return None unless `prior` is a distribution built into SciPy, with numeric arguments."""
    distribution = prior.distribution
    with contextlib.suppress(TypeError, ValueError):
        record = SciPyPriorRecord(
            scipy=distribution.dist.name,
            arguments=_encode_value(tuple(distribution.args)),
            options={key: _encode_value(value) for key, value in distribution.kwds.items()},
            default=is_default,
        )
        rebuilt_prior = restore_scipy_prior(record)
        if type(rebuilt_prior.distribution.dist) is type(distribution.dist) and rebuilt_prior.support == prior.support:
            return record
    return None


def restore_scipy_prior(record: SciPyPriorRecord) -> SciPyPrior:
    name = record.scipy
    family = vars(stats).get(name)
    if not isinstance(family, stats.rv_continuous):
        raise InputError(f"it needs the prior {name!r:.100}, which is not a continuous family of this scipy.stats.")
    arguments = [_decode_value(value) for value in record.arguments]
    options = _decode_options(record.options)
    is_numeric = all(type(value) in (int, float) for value in (*arguments, *options.values()))
    require(is_numeric, f"the arguments of the prior {name} are not numbers")
    prior = SciPyPrior(family(*arguments, **options))
    require(prior.support[0] < prior.support[1], f"SciPy does not accept the arguments of the prior {name}")
    return prior


def _encode_options(component: Any) -> tuple[dict[str, Any], bool]:
    """Return `(options, is_complete)`: the options that can be encoded, and whether they determine `component`."""
    # Only generated constructors and `object.__init__` are known to do no more than store their arguments.
    has_trivial_constructor = True
    if attrs.has(type(component)):
        values = {field.alias: getattr(component, field.name) for field in attrs.fields(type(component)) if field.init}
    elif dataclasses.is_dataclass(component):
        values = {field.name: getattr(component, field.name) for field in dataclasses.fields(component) if field.init}
    else:
        # Private attributes of an ordinary class may be caches, which a new instance would not have.
        attributes = getattr(component, "__dict__", {})
        values = {key: value for key, value in attributes.items() if not key.startswith("_")}
        has_trivial_constructor = type(component).__init__ is object.__init__
    options = {}
    for key, value in values.items():
        with contextlib.suppress(TypeError, RecursionError):
            options[key] = _encode_value(value)
    return options, has_trivial_constructor and len(options) == len(values)


def _decode_options(encoded_options: Mapping[str, Any]) -> dict[str, Any]:
    return {key: _decode_value(value) for key, value in encoded_options.items()}


def _encode_value(value: Any) -> Any:
    """Encode an option as strict JSON, or raise `TypeError`.

    Options have no declared types. So a JSON array is a tuple, and other types have a tag, as in `{"float": "inf"}`.
    """
    if isinstance(value, np.generic):
        value = value.item()
    if type(value) is float and not math.isfinite(value):
        return {"float": repr(value)}
    if value is None or type(value) in (bool, int, float, str):
        return value
    if type(value) is tuple:
        return [_encode_value(item) for item in value]
    if type(value) is list:
        return {"list": _encode_value(tuple(value))}
    if type(value) is dict and all(type(key) is str for key in value):
        return {"dict": {key: _encode_value(item) for key, item in value.items()}}
    if type(value) is np.ndarray and value.dtype in (float, int, bool) and 0 < value.size <= _MAX_OPTION_ARRAY_SIZE:
        return {"array": _encode_value(value.tolist())}
    for kind, base_class in (("block", Block), ("family", Family)):
        if isinstance(value, base_class) and (record := store_component(kind, value)).name:
            return {kind: to_json(record)}
    raise TypeError(f"{type(value).__name__} cannot be stored as JSON")


def _decode_value(encoded_value: Any) -> Any:
    match encoded_value:
        case list():
            return tuple(map(_decode_value, encoded_value))
        case {"float": "inf" | "-inf" | "nan" as literal}:
            return float(literal)
        case {"list": list() as items}:
            return list(map(_decode_value, items))
        case {"dict": dict() as items}:
            return _decode_options(items)
        case {"array": items}:
            return np.array(_decode_value(items))
        case {"block": dict() as block}:
            return restore_component("block", parse_record(block, ComponentRecord))
        case {"family": dict() as family}:
            return restore_component("family", parse_record(family, ComponentRecord))
        case dict():
            raise DamagedCheckpointError("an option has an unknown tag")
    return encoded_value
