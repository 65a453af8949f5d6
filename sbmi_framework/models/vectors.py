"""Expansion of vector parameters. Outside a model's code only the components exist: `loading_0`, `loading_1`, ..."""

import functools
from collections.abc import Mapping
from typing import Any

import attrs
import numpy as np

from ..errors import InputError, make_unknown_name_error
from .parameters import DataScale, Parameter


def list_component_names(name: str, parameter: Parameter) -> list[str]:
    return [name] if parameter.size is None else [f"{name}_{index}" for index in range(parameter.size)]


def expand_parameters(declared: Mapping[str, Parameter]) -> dict[str, Parameter]:
    """Return the parameters in order, with each vector replaced by its scalar components."""
    expanded = {}
    for name, parameter in declared.items():
        if parameter.size is None:
            expanded[name] = parameter
            continue
        priors = _broadcast_to_components(name, parameter.size, parameter.prior)
        if callable(parameter.prior):
            priors = [
                functools.partial(_resolve_component_prior, name, parameter, index) for index in range(parameter.size)
            ]
        for component, prior in zip(list_component_names(name, parameter), priors, strict=True):
            expanded[component] = attrs.evolve(parameter, prior=prior, size=None)
    return expanded


def expand_values(declared: Mapping[str, Parameter], values: Mapping[str, Any]) -> dict[str, Any]:
    """Key priors or values by scalar parameter name. An entry for a component overrides the entry for its vector."""
    valid_names = dict.fromkeys(
        valid_name for name in declared for valid_name in (name, *list_component_names(name, declared[name]))
    )
    from_vectors: dict[str, Any] = {}
    from_scalars = {}
    for name, value in values.items():
        if name not in valid_names:
            raise make_unknown_name_error("parameter", name, valid_names)
        if name in declared and (size := declared[name].size) is not None:
            from_vectors.update(
                zip(
                    list_component_names(name, declared[name]), _broadcast_to_components(name, size, value), strict=True
                )
            )
        else:
            from_scalars[name] = value
    return from_vectors | from_scalars


def _resolve_component_prior(name: str, parameter: Parameter, index: int, data: DataScale) -> Any:
    return _broadcast_to_components(name, parameter.size or 1, parameter.prior(data))[index]


def parse_component_list(value: Any) -> list[Any] | None:
    """Return the per-component priors or values in a sequence or in text, or None if `value` is a single one."""
    if isinstance(value, str) and (value.lstrip().startswith("[") or len(_split_top_level(value)) > 1):
        return _split_top_level(value.strip().removeprefix("[").removesuffix("]"))
    return list(value) if isinstance(value, list | tuple) or np.ndim(value) else None


def _broadcast_to_components(name: str, size: int, value: Any) -> list[Any]:
    if (items := parse_component_list(value)) is None:
        return [value] * size
    if len(items) != size:
        raise InputError(
            f"{name} has {size} components, so it needs one value for all, or {size} values; got {len(items)}."
        )
    return items


def _split_top_level(text: str) -> list[str]:
    """Split `text` at the commas that are outside brackets."""
    items = [""]
    depth = 0
    for character in text:
        if character in "([":
            depth += 1
        elif character in ")]":
            depth -= 1
        if character == "," and depth == 0:
            items.append("")
        else:
            items[-1] += character
    return [item.strip() for item in items]
