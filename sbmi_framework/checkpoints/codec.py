"""Conversion between attrs records and JSON values, using cattrs with strict hooks.

The default hooks coerce: they would read 3.9 as 3, "no" as True, and a string as a list of characters.
"""

import functools
import math
from collections.abc import Callable
from typing import Any, get_args, get_origin

import attrs
lazy import cattrs
lazy from cattrs.gen import make_dict_structure_fn, make_dict_unstructure_fn

from .schema import ComponentPriorRecord, FixedPriorRecord, Number, PriorRecord, SciPyPriorRecord
from .validation import DamagedCheckpointError, require

# The engine's arithmetic mixes counts with floats and 64-bit integers.
_COUNT_LIMIT = 2**63


def parse_record[Record](json_value: Any, record_type: type[Record]) -> Record:
    """Convert `json_value` to `record_type`, ignoring unknown keys.

    Raises `DamagedCheckpointError`, with the path of the first invalid key, if a key is missing or has another type.
    """
    try:
        return _get_converter().structure(json_value, record_type)
    except cattrs.BaseValidationError as errors:
        message = cattrs.transform_error(errors, "", _describe_error)[0]
        reason, _, key_path = message.partition(" @ ")
        raise DamagedCheckpointError(f"{key_path.removeprefix('.')!r:.100} is invalid: {reason}") from None


def to_json(record: object) -> dict[str, Any]:
    """Convert a record to a JSON object."""
    return _get_converter().unstructure(record)  # type: ignore[no-any-return]


def _describe_error(error: BaseException, _: type | None) -> str:
    return "it is missing" if isinstance(error, KeyError) else f"{error!s:.200}"


def _check_type(value: Any, expected_type: type) -> Any:
    if type(value) is not expected_type:
        raise DamagedCheckpointError(f"expected {expected_type.__name__}, got {type(value).__name__}")
    return value


def _parse_count(value: Any, _: type) -> Any:
    require(0 <= _check_type(value, int) < _COUNT_LIMIT, "the integer is out of range")
    return value


def _parse_number(value: Any, _: Any) -> Any:
    require(type(value) in (int, float) and math.isfinite(value), "expected a finite number")
    return value


def _has_origin(hint: object, *container_types: type) -> bool:
    return get_origin(hint) in container_types


def _parse_sequence(value: Any, sequence_type: Any) -> Any:
    """Convert a JSON array to `list[Item]` or `tuple[Item, ...]`."""
    item_type = get_args(sequence_type)[0]
    parse_item = _get_converter().get_structure_hook(item_type)
    return get_origin(sequence_type)(parse_item(item, item_type) for item in _check_type(value, list))


def _parse_dict(value: Any, dict_type: Any) -> dict[str, Any]:
    item_type = get_args(dict_type)[1]
    return {key: _get_converter().structure(item, item_type) for key, item in _check_type(value, dict).items()}


def _parse_prior(value: Any, _: Any) -> Any:
    if "fixed" in _check_type(value, dict):
        return _get_converter().structure(value, FixedPriorRecord)
    return _get_converter().structure(value, SciPyPriorRecord if "scipy" in value else ComponentPriorRecord)


def _collect_overrides(record_type: type) -> dict[str, Any]:
    """Translate the field metadata that `schema.py` describes to cattrs overrides."""
    return {
        field.name: cattrs.override(rename=field.metadata.get("key"), omit_if_default=field.metadata.get("is_optional"))
        for field in attrs.fields(attrs.resolve_types(record_type))
        if field.metadata
    }


def _make_record_parser(record_type: type, converter: cattrs.Converter) -> Callable[[Any, Any], Any]:
    parse_fields: Any = make_dict_structure_fn(record_type, converter, **_collect_overrides(record_type))
    return lambda value, _: parse_fields(_check_type(value, dict), record_type)


def _make_record_writer(record_type: type, converter: cattrs.Converter) -> Callable[[Any], Any]:
    return make_dict_unstructure_fn(record_type, converter, **_collect_overrides(record_type))


@functools.cache
def _get_converter() -> cattrs.Converter:
    converter = cattrs.Converter()
    converter.register_structure_hook(bool, _check_type)
    converter.register_structure_hook(str, _check_type)
    converter.register_structure_hook(int, _parse_count)
    converter.register_structure_hook(float, lambda value, _: float(_parse_number(value, float)))
    converter.register_structure_hook(Number, _parse_number)
    converter.register_structure_hook(PriorRecord, _parse_prior)
    converter.register_structure_hook_func(lambda hint: _has_origin(hint, list, tuple), _parse_sequence)
    converter.register_structure_hook_func(lambda hint: _has_origin(hint, dict), _parse_dict)
    converter.register_structure_hook_factory(attrs.has, _make_record_parser)
    converter.register_unstructure_hook_factory(attrs.has, _make_record_writer)
    return converter
