"""An editable representation of a model as formula text, from which advice builds the formulas that it suggests."""

import contextlib
import re
from collections.abc import Iterator
from typing import Any, NamedTuple

import attrs

from ..distributions import Binomial, Normal, Poisson
from ..errors import SbmiError
from ..models.block import Block, Common
from ..models.equations import Equations
from ..models.formula import Formula
from ..models.model import Model
from ..models.parameters import DataScale
from ..models.time_steps import get_seasonal_periods
from ..registry.discovery import get_registry
from ..registry.models import block as find_block

# The family of the formula that is equivalent to a model with this named state and observation distribution.
_EQUIVALENT_FAMILIES = {
    ("level", Normal): "normal",
    ("log_rate", Poisson): "poisson",
    ("log_odds", Binomial): "binomial",
}
_SCALE_DEPENDENT_OPTION = re.compile(r"start|\w+_var")
_MAX_DUMMY_PERIOD = 24
_DEFAULT_HARMONICS = 6
_SHARP_HARMONICS = 24


class TermSpec(NamedTuple):
    """The text of one block of a formula: `name(*arguments, **options)`."""

    name: str
    arguments: tuple[str, ...] = ()
    options: tuple[tuple[str, str], ...] = ()
    reads_inputs: bool = False

    def __str__(self) -> str:
        argument_text = ", ".join([*self.arguments, *(f"{key}={value}" for key, value in self.options)])
        return f"{self.name}({argument_text})" if argument_text else self.name

    def with_option(self, key: str, value: Any) -> TermSpec:
        return self._replace(options=tuple((dict(self.options) | {key: format_value(value)}).items()))


class FormulaSpec(NamedTuple):
    """The text of a formula: `family(term + ..., family_options)`. Its methods return modified copies."""

    terms: tuple[TermSpec, ...]
    family: str = "normal"
    family_options: str = ""
    irregular: bool = False

    def __str__(self) -> str:
        argument_text = ", ".join(filter(None, [" + ".join(map(str, self.terms)), self.family_options]))
        if self.irregular:
            argument_text += ", irregular=true"
        return argument_text if self.family == "normal" and not self.irregular else f"{self.family}({argument_text})"

    def find_term(self, *names: str) -> TermSpec | None:
        return next((term for term in self.terms if term.name in names), None)

    def add_term(self, term: TermSpec) -> FormulaSpec:
        return self._replace(terms=(*self.terms, term))

    def replace_term(self, old_term: TermSpec, new_term: TermSpec) -> FormulaSpec:
        return self._replace(terms=tuple(new_term if term is old_term else term for term in self.terms))

    def with_family(self, family: str, *, same_units: bool = False) -> FormulaSpec:
        """Change the family. Unless `same_units`, drop the initial values and variances, which depend on the scale."""
        terms = (
            term._replace(
                options=tuple((key, value) for key, value in term.options if not _SCALE_DEPENDENT_OPTION.fullmatch(key))
            )
            for term in self.terms
        )
        return self._replace(terms=self.terms if same_units else tuple(terms), family=family, family_options="")


def make_season_term(period: float, *, is_sharp: bool = False) -> TermSpec:
    """Return a `seasonal` term: dummy variables for a short integer `period`, and otherwise harmonics."""
    term = TermSpec("seasonal", (f"{round(period, 2):g}",))
    if period <= _MAX_DUMMY_PERIOD and period % 1 == 0:
        return term
    return term.with_option("harmonics", min(_SHARP_HARMONICS if is_sharp else _DEFAULT_HARMONICS, int(period / 2)))


def build_formula_spec(model: Model, equations: Equations) -> FormulaSpec | None:
    """Convert a formula, or a registered model that is equivalent to one. Return None for any other model."""
    if isinstance(model, Formula):
        family_spec = model.family if isinstance(model.family, str) else get_registry().describe("family", model.family)
        family, _, options = family_spec.partition("(")
        return FormulaSpec(tuple(map(_build_term_spec, model.blocks)), family, options[:-1], model.irregular)
    families = [_EQUIVALENT_FAMILIES.get((name, type(equations.observation))) for name in equations.named_states]
    if get_registry().find_name("model", model) is None or not (
        equivalent_family := next(filter(None, families), None)
    ):
        return None
    terms = [
        TermSpec("trend" if "slope" in equations.named_states else "level"),
        *map(make_season_term, get_seasonal_periods(model)),
    ]
    if equivalent_family == "normal" and model.inputs:
        terms.append(TermSpec("regression", tuple(map(format_value, model.inputs)), reads_inputs=True))
    return FormulaSpec(tuple(terms), equivalent_family, irregular=equations.uses_time_steps)


def _build_term_spec(block: Block) -> TermSpec:
    name = get_registry().find_name("block", block) or type(block).__name__
    options = {field.alias: getattr(block, field.name) for field in list_nondefault_fields(block) if field.repr}
    if block.periods and block.name == f"{block.label}_{block.periods[0]:.10g}".replace(".", "_"):
        del options["name"]
    positional_fields = [field for field in attrs.fields(type(block)) if not field.kw_only]
    first_name = positional_fields[0].alias if positional_fields and positional_fields[0].default is not None else ""
    arguments: tuple[str, ...] = ()
    if isinstance(block, Common):
        arguments = (" + ".join(str(_build_term_spec(inner_block)) for inner_block in options.pop("blocks")),)
    elif first_name in options:
        # Prefer the usual positional form, as in seasonal(12) and regression(a, b), if it gives the same block.
        leading_values = options[first_name] if isinstance(options[first_name], tuple) else (options[first_name],)
        other_options = {key: value for key, value in options.items() if key != first_name}
        with contextlib.suppress(SbmiError):
            if attrs.evolve(find_block(name, *leading_values, **other_options), name=block.name) == block:
                arguments, options = tuple(map(format_value, leading_values)), other_options
    return TermSpec(
        name, arguments, tuple((key, format_value(value)) for key, value in options.items()), bool(block.inputs)
    )


def format_value(value: Any) -> str:
    """Format `value` in the syntax of formulas and --set."""
    if isinstance(value, tuple | list):
        return f"[{', '.join(map(format_value, value))}]"
    if isinstance(value, str):
        return value if value.isidentifier() else f'"{value}"'
    return f"{value:.10g}".replace("e+", "e") if isinstance(value, float) else str(value).lower()


def list_nondefault_fields(component: Any) -> list[Any]:
    """Return the attrs fields of `component` whose values differ from their defaults."""
    fields = attrs.fields(type(component)) if attrs.has(type(component)) else ()
    return [field for field in fields if repr(getattr(component, field.name)) != repr(field.default)]


def strip_defaults[AnyModel: Model](resolved_model: AnyModel, scale: DataScale) -> AnyModel:
    """Undo `Model.with_defaults`: reset each setting that `with_defaults(scale)` would restore.

    A checkpoint has no other record of which settings were defaults.
    """
    model = resolved_model
    while True:
        for candidate in _generate_reset_variants(model):
            if _resolves_to(candidate, scale, resolved_model):
                model = candidate
                break
        else:
            return model


def _resolves_to(model: Model, scale: DataScale, resolved_model: Model) -> bool:
    with contextlib.suppress(Exception):
        return bool(model.with_defaults(scale) == resolved_model)
    return False


def _generate_reset_variants(component: Any) -> Iterator[Any]:
    """Yield copies of `component` with one setting, its own or a block's, reset to its default of None or ()."""
    for field in list_nondefault_fields(component):
        if field.default is None or field.default == ():
            with contextlib.suppress(Exception):
                # The copy can equal the original: the names of two seasons are reassigned on construction.
                if (variant := attrs.evolve(component, **{field.alias: field.default})) != component:
                    yield variant
    blocks = component.blocks if isinstance(component, Formula | Common) else ()
    for index, block in enumerate(blocks):
        for reset_block in _generate_reset_variants(block):
            variant = attrs.evolve(component, blocks=(*blocks[:index], reset_block, *blocks[index + 1 :]))
            if variant != component:
                yield variant
