"""Conversion of parsed flags to a model and to the options of `Engine`."""

from typing import Any

from ..contracts import Average, Model
from ..inference.options import ENGINE_KEYWORDS
from ..registry.models import model as find_model
from ..registry.specs import parse_value
from .request import Arguments

FORWARDED_OPTIONS = tuple(name for name in ENGINE_KEYWORDS if name not in ("correct", "record"))
"""The engine keywords that are passed on from the flag of the same name. `correct` and `record` are set separately."""


def apply_default_model(arguments: Arguments) -> dict[str, Any]:
    return {**arguments, "model": arguments["model"] or "auto", "is_default_model": not arguments["model"]}


def build_model(arguments: Arguments) -> Model | Average:
    """Build the model that --model and --set describe."""
    settings = {key: parse_value(text) for key, text in arguments["settings"].items()}
    return find_model(arguments["model"], **settings)


def get_engine_options(arguments: Arguments) -> dict[str, Any]:
    return {name: arguments.get(name) for name in FORWARDED_OPTIONS} | {"correct": not arguments.get("no_correction")}
