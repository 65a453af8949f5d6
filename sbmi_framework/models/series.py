"""Binding of a formula to the columns of its data. The number of series is unknown until the first data arrive."""

import re
from collections.abc import Collection, Mapping, Sequence
from typing import Any

import attrs
import numpy as np

from ..errors import InputError
from ..numerics import Array
from .average import Average, ExplicitAverage
from .block import Common
from .formula import Formula
from .model import Model, get_fit_parameters
from .panel import MAX_SERIES
from .vectors import expand_parameters, parse_component_list


@attrs.frozen(eq=False)
class NamedColumns:
    """The values and column names of a data frame, in a form that can be unpickled without pandas."""

    values: Array
    columns: tuple[str, ...]

    def __array__(self, dtype: Any = None, copy: Any = None) -> Array:
        return self.values

    def __getitem__(self, names: Sequence[str]) -> NamedColumns:
        return NamedColumns(self.values[:, [self.columns.index(name) for name in names]], tuple(names))


def _find_unbound_formulas(model: Model | Average) -> list[Formula]:
    """Return the formulas in `model` whose `series` is not set."""
    members = [member for member, _ in model.models] if isinstance(model, ExplicitAverage) else [model]
    return [member for member in members if isinstance(member, Formula) and not member.series]


def has_unbound_series(model: Model | Average) -> bool:
    """Return whether `model` contains a formula whose `series` is not set."""
    return bool(_find_unbound_formulas(model))


def bind_series[AnyModel: Model | Average](model: AnyModel, names: Sequence[str]) -> AnyModel:
    """Set `series` to `names` in every formula where it is not set. Fewer than two names change nothing."""
    bound_model: Any = model
    if len(names) < 2 or not has_unbound_series(model):
        return model
    if isinstance(model, ExplicitAverage):
        bound_model = ExplicitAverage(tuple((bind_series(member, names), priors) for member, priors in model.models))
    else:
        bound_model = attrs.evolve(bound_model, series=tuple(names))
    return bound_model  # type: ignore[no-any-return]


def bind_columns[AnyModel: Model | Average](model: AnyModel, names: Sequence[str]) -> AnyModel:
    """Bind the data's actual columns as `bind_series` does, and reject common(...) on a single series."""
    has_common_block = any(
        isinstance(block, Common) for formula in _find_unbound_formulas(model) for block in formula.blocks
    )
    if has_common_block and len(names) < 2:
        raise InputError(
            "common(...) is for several series. Select several with `column`, or pass data of shape (rows, series). "
            "To pass one row at a time, name the series with the formula's series= option."
        )
    return bind_series(model, names)


def infer_series_from_priors(model: Model | Average, priors: Any) -> tuple[str, ...]:
    """Return placeholder names for as many series as `priors` refer to, to validate them before any data arrive."""
    series_count = 1
    for formula in _find_unbound_formulas(model) if isinstance(priors, Mapping) and priors else ():
        if formula.has_relative_variances:
            continue
        declared = get_fit_parameters(formula)
        one_series_parameters = expand_parameters(declared)
        two_series_parameters = expand_parameters(get_fit_parameters(attrs.evolve(formula, series=2)))
        for name, prior in priors.items():
            if name not in one_series_parameters and (count := _find_series_count(formula, str(name))):
                series_count = max(series_count, count)
            elif f"{name}_1" in two_series_parameters and f"{name}_1" not in one_series_parameters:
                series_count = max(series_count, len(parse_component_list(prior) or ()))
    return make_numbered_names(min(series_count, MAX_SERIES))


def _find_series_count(formula: Formula, name: str) -> int | None:
    """Return the number of series from which `formula` has the parameter `name`, or None if it never has."""
    # A name ends with the index of one series or, in a coupling, of two.
    indices = [int(part) for part in name.split("_")[-2:] if re.fullmatch(r"[0-9]{1,3}", part)]
    for count in sorted({max(index + 1, 2) for index in indices if index < MAX_SERIES}):
        if name in expand_parameters(get_fit_parameters(attrs.evolve(formula, series=count))):
            return count
    return None


def make_numbered_names(count: int) -> tuple[str, ...]:
    return tuple(map(str, range(count)))


def infer_series_names(data: Any, expected_count: int) -> tuple[str, ...]:
    """Return the series names of the first data. A flat list is one row only if its length is `expected_count`."""
    try:
        shape = np.shape(data)
    except ValueError:
        return make_numbered_names(expected_count)
    if len(shape) == 2:
        return tuple(map(str, getattr(data, "columns", range(shape[1]))))
    is_single_row = expected_count > 1 and shape == (expected_count,)
    return (_get_row_labels(data) or make_numbered_names(expected_count)) if is_single_row else make_numbered_names(1)


def reorder_columns(data: Any, names: Sequence[str]) -> Any:
    """Reorder the columns of a data frame, or of one of its rows, to match `names`. Other data match by position."""
    if len(names) < 2:
        return data
    labels = tuple(map(str, data.columns)) if hasattr(data, "columns") else _get_row_labels(data)
    if labels and sorted(labels) == sorted(names):
        original_labels = list(data.columns if hasattr(data, "columns") else data.index)
        return data[[original_labels[labels.index(name)] for name in names]]
    if labels and make_numbered_names(len(names)) not in (tuple(names), labels):
        raise InputError(
            f"The model's series are {', '.join(names):.200}, and the data have {', '.join(labels):.200}. "
            "Pass the same columns, or pass .to_numpy() to match them by position."
        )
    return data


def _get_row_labels(row: Any) -> tuple[str, ...]:
    """Return the index of a pandas Series if all its labels are strings, and otherwise ()."""
    index = getattr(row, "index", None)
    is_labelled = hasattr(index, "get_indexer") and all(isinstance(label, str) for label in row.index)
    return tuple(row.index) if is_labelled else ()


def make_display_names(model: Model, names: Collection[str]) -> dict[str, str]:
    """Map names of parameters and derived quantities to display names, such as "obs_var_1 (south)"."""
    display_names = {name: name for name in names}
    if isinstance(model, Formula) and model.series != make_numbered_names(len(model.series)):
        for stem in dict.fromkeys(name.rpartition("_")[0] for name in names):
            series_by_name = {f"{stem}_{index}": series for index, series in enumerate(model.series)}
            if series_by_name.keys() <= display_names.keys():
                display_names |= {name: f"{name} ({series})" for name, series in series_by_name.items()}
    return display_names


def suggest_parameter_reduction(model: Model, free_names: Collection[str]) -> str:
    """Return advice for a model with too many free parameters."""
    if not isinstance(model, Formula) or not model.series:
        return "Fix some by passing a number as their prior, or make them states, as regression coefficients are."
    vectors = [
        name
        for name, parameter in model.parameters.items()
        if parameter.size and f"{name}_{parameter.size - 1}" in free_names
    ]
    example = next((name for name in vectors if not name.endswith("loading")), "loading")
    return (
        f"Each of the {len(model.series)} series has its own {', '.join(vectors) or 'parameters'}. Fix one of these "
        f"for all, as in --prior {example}=VALUE; move a block into common(...), so that they share it; or, if they "
        "share nothing, fit them separately with --each-column."
    )
