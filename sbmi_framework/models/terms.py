"""Composition of blocks: concatenation of their states, and mapping of their local names to the formula's names."""

import functools
import itertools
import math
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from typing import Any, NamedTuple

import attrs
import numpy as np

from ..distributions import MAX_COVARIANCE_SIZE, Normal
from ..numerics import Expr, depends_on, evaluate, jacobian, substitute, symbols, wrap_all
from ..numerics.expressions import wrap
from ..tracing import ModelError, trace_function
from .equations import TIME_COLUMNS
from .model import Namespace
from .parameters import DataScale, Parameter
from .profile import Profiles
from .vectors import expand_parameters, list_component_names


class BlockError(ModelError):
    """A block is invalid in its formula. `position` is the block's index in the formula."""

    def __init__(self, reason: str, position: int) -> None:
        super().__init__(reason, position)
        self.reason, self.position = reason, position

    def __str__(self) -> str:
        return self.reason


@attrs.frozen
class Term:
    """One copy of a block within a sum."""

    block: Any
    """The `Block`; with irregular=true, its continuous-time form."""
    position: int
    """The index of the block in the formula."""
    series: int | None = None
    """The index of the series that this copy belongs to; None for a common block or a single series."""

    def qualify_name(self, local_name: str) -> str:
        """Return the formula's name for one of the block's parameters or states, according to `Block.name`."""
        name, label = self.block.name, self.block.label
        if name is None:
            return local_name
        return (
            f"{name}{local_name.removeprefix(label)}"
            if f"{local_name}_".startswith(f"{label}_")
            else f"{name}_{local_name}"
        )

    def parameters(self) -> dict[str, Parameter]:
        return {self.qualify_name(local_name): parameter for local_name, parameter in self.block.parameters.items()}

    def make_namespace(self, p: Any, *shared_names: str) -> Namespace:
        """Return the block's `p`: its parameters under their local names, and `shared_names` from the formula's `p`."""
        return Namespace(
            get_local_parameters(self.block.parameters, p, self.series, self.qualify_name)
            | {key: p[key] for key in shared_names}
        )


def add_series_suffix(name: str, series: object) -> str:
    """Return `name` with the series' name or index as a suffix, or unchanged if `series` is None."""
    return name if series is None else f"{name}_{series}"


def get_local_parameters(
    declared: Mapping[str, Parameter], p: Any, series_index: int | None, qualify_name: Callable[[str], str] = str
) -> dict[str, Any]:
    """Look up a block's or a family's parameters in the formula's `p`, and return them by their declared names."""
    if series_index is None:
        return {local_name: p[qualify_name(local_name)] for local_name in declared}
    return {
        local_name: p[add_series_suffix(qualify_name(local_name), series_index)]
        if parameter.size is None
        else wrap_all(
            [
                p[add_series_suffix(name, series_index)]
                for name in list_component_names(qualify_name(local_name), parameter)
            ]
        )
        for local_name, parameter in declared.items()
    }


class SeriesCopy(NamedTuple):
    """One series' copy of a block, with the arguments of the block's methods."""

    block: Any
    """The `Block`, with its defaults scaled to that series."""
    x: Any
    """The copy's previous states. None outside `Coupling.transition`."""
    p: Any
    """The copy's parameters and, in `Coupling.transition`, the values of the row."""


@attrs.frozen
class TermGroup:
    """The copies of one block, one per series, and their coupling if they are not independent."""

    terms: Sequence[Term]
    coupling: Any
    """A `Block.Coupling`, or None."""

    def get_coupling_parameters(self) -> dict[str, Parameter]:
        """Return the coupling's parameters under the formula's names."""
        declared = self.coupling.parameters if self.coupling else {}
        return {self.terms[0].qualify_name(name): parameter for name, parameter in declared.items()}

    def iter_initial_distributions(self, p: Any) -> Iterator[Normal]:
        """Yield the initial distribution of each independent part of the copies' states."""
        if self.coupling:
            yield _trace_normal(self.coupling.initial, *self._make_coupling_arguments(p))
        else:
            yield from (_trace_normal(term.block.initial, term.make_namespace(p)) for term in self.terms)

    def trace_transitions(self, copies: Sequence[SeriesCopy], p: Any) -> list[Normal]:
        """Return the transition of each independent part of the copies' states."""
        if not self.coupling:
            return [_trace_normal(copy.block.transition, copy.x, copy.p, size=len(copy.x)) for copy in copies]
        arguments = self._make_coupling_arguments(p, copies)
        return [_trace_normal(self.coupling.transition, *arguments, size=sum(len(copy.x) for copy in copies))]

    def trace_coupling_derived(self, p: Any) -> dict[str, Any]:
        """Return the coupling's derived quantities under the formula's names."""
        if not self.coupling:
            return {}
        quantities = _trace_named_quantities(self.coupling.derived, *self._make_coupling_arguments(p))
        return {self.terms[0].qualify_name(name): value for name, value in quantities.items()}

    def _make_coupling_arguments(self, p: Any, copies: Sequence[SeriesCopy] = ()) -> tuple[Any, Namespace]:
        """Return `(copies, p)` for a method of the coupling. By default the copies have only their parameters."""
        return (
            copies or [SeriesCopy(term.block, None, term.make_namespace(p)) for term in self.terms],
            Namespace(get_local_parameters(self.coupling.parameters, p, None, self.terms[0].qualify_name)),
        )


@attrs.frozen
class BlockSum:
    """A sum of terms. The state is the concatenation of the terms' states, in order."""

    terms: Sequence[Term]
    series: Sequence[str] = ()
    _state_sizes: dict[int, int] = attrs.field(factory=dict, init=False, eq=False, repr=False)
    """The number of states of each term so far, by index. Cached, because finding it traces `Block.initial`."""

    @functools.cached_property
    def groups(self) -> list[TermGroup]:
        """The terms of each block, in order."""
        terms_by_block = (list(terms) for _, terms in itertools.groupby(self.terms, lambda term: term.position))
        return [TermGroup(terms, terms[0].block.couple(len(terms))) for terms in terms_by_block]

    def parameters(self) -> dict[str, Parameter]:
        parameters = self._merge_by_name(term.block.parameters for term in self.terms)
        for position, group in enumerate(self.groups):
            merge_unique(parameters, group.get_coupling_parameters(), position)
        return parameters

    def check(self) -> None:
        """Raise `BlockError` for the first block that rejects its options."""
        for term in self.terms:
            if (reason := term.block.refusal()) is not None:
                raise BlockError(reason, term.position)

    def initial(self, p: Any) -> Normal:
        return _concatenate_normals(*group.iter_initial_distributions(p) for group in self.groups)

    def transition(self, x: Any, p: Any) -> Normal:
        copies = (SeriesCopy(term.block, *arguments) for term, arguments in self._iter_term_arguments(x, p))
        return _concatenate_normals(
            [*group.trace_transitions(list(itertools.islice(copies, len(group.terms))), p) for group in self.groups]
        )

    def contributions(self, x: Any, p: Any) -> list[Expr]:
        return [
            trace_function(term.block.contribution, *arguments, convert=wrap)
            for term, arguments in self._iter_term_arguments(x, p)
        ]

    def named_states(self, x: Any, p: Any) -> dict[str, Any]:
        quantities_by_term = (
            _trace_named_quantities(term.block.named_states, *arguments)
            for term, arguments in self._iter_term_arguments(x, p)
        )
        return self._merge_by_name(quantities_by_term, self.series)

    def derived(self, p: Any) -> dict[str, Any]:
        quantities_by_term = (
            _trace_named_quantities(term.block.derived, term.make_namespace(p)) for term in self.terms
        )
        quantities = self._merge_by_name(quantities_by_term, range(len(self.series)))
        for position, group in enumerate(self.groups):
            merge_unique(quantities, group.trace_coupling_derived(p), position)
        return quantities

    def trace_profiles(self, x: Any, p: Any) -> Profiles | None:
        """Return the profiles that the blocks declare, or None if there is none."""
        profiles = [term.block.profile(term.make_namespace(p)) for term in self.terms]
        if not any(profiles):
            return None
        components_by_id = {id(symbol): component for component, symbol in enumerate(x)}
        tables = [
            (float(profile.period), wrap(profile.gain), components_by_id[id(states[0])])
            for profile, (_, (states, _)) in zip(profiles, self._iter_term_arguments(x, p), strict=True)
            if profile
        ]
        contributions = zip(self.terms, self.contributions(x, p), strict=True)
        transient = sum(contribution for term, contribution in contributions if term.block.is_stationary)
        periods, gains, components = zip(*sorted(tables, key=lambda table: table[0]), strict=True)
        return Profiles(periods, gains, components, p.t, wrap(transient))

    def _merge_by_name(
        self, values_by_term: Iterable[Mapping[str, Any]], suffixes: Sequence[object] = ()
    ) -> dict[str, Any]:
        """Merge one dict per term into one dict with qualified names. `suffixes` has one item per series."""
        merged: dict[str, Any] = {}
        for term, values in zip(self.terms, values_by_term, strict=True):
            suffix = None if term.series is None else suffixes[term.series]
            merge_unique(
                merged,
                {add_series_suffix(term.qualify_name(local_name), suffix): values[local_name] for local_name in values},
                term.position,
            )
        return merged

    def _iter_term_arguments(self, x: Any, p: Any) -> Iterator[tuple[Term, tuple[Any, Namespace]]]:
        """Yield `(term, (x, p))`, with the term's slice of the state and its namespace."""
        offset = 0
        for index, term in enumerate(self.terms):
            if index not in self._state_sizes:
                self._state_sizes[index] = _trace_normal(term.block.initial, term.make_namespace(p)).size
            size = self._state_sizes[index]
            yield term, (x[offset : offset + size], term.make_namespace(p, *TIME_COLUMNS, *term.block.inputs))
            offset += size


def merge_unique(merged: dict[str, Any], additions: Mapping[str, Any], position: int) -> None:
    """Add `additions` to `merged` in place. For a duplicate name, raise a `BlockError` with `position`."""
    if duplicates := [name for name in additions if name in merged]:
        raise BlockError(
            f"The name {duplicates[0]!r} is declared twice. Remove one block, or rename it with name=.", position
        )
    merged.update(additions)


def _trace_normal(method: Callable[..., Any], *arguments: Any, size: int | None = None) -> Normal:
    """Trace a block's method, which must return a `Normal`, with `size` components if that is not None.

    Blocks are traced separately, so that an error points to the block's code and branches do not multiply across
    blocks.
    """
    return trace_function(method, *arguments, convert=functools.partial(_require_normal, size=size))


def _require_normal(distribution: Any, size: int | None) -> Normal:
    if not isinstance(distribution, Normal):
        raise TypeError(f"a block's distribution must be a Normal, not {type(distribution).__name__}")
    if size not in (None, distribution.size):
        raise ValueError(f"the block starts with {size} states but its transition returns {distribution.size}")
    return distribution


def _trace_named_quantities(method: Callable[..., Any], *arguments: Any) -> dict[str, Any]:
    return dict(
        trace_function(
            method, *arguments, convert=lambda quantities: tuple((key, wrap(quantities[key])) for key in quantities)
        )
    )


def _concatenate_normals(normals: Iterable[Normal]) -> Normal:
    """Combine independent normals into one with a block-diagonal covariance.

    The size is checked after each item, so that a lazy `normals` stops tracing at the first block beyond the limit.
    """
    distributions: list[Normal] = []
    for distribution in normals:
        distributions.append(distribution)
        if (size := sum(part.size for part in distributions)) > MAX_COVARIANCE_SIZE:
            raise ModelError(
                f"The formula has {size} states or more, and a model may have at most {MAX_COVARIANCE_SIZE}. "
                "A long seasonal period needs far fewer states with few harmonics, as in seasonal(365, harmonics=4)."
            )
    mean = np.concatenate([distribution.mean for distribution in distributions])
    covariance = np.zeros((len(mean), len(mean)), dtype=object)
    offset = 0
    for distribution in distributions:
        covariance[offset : offset + distribution.size, offset : offset + distribution.size] = distribution.covariance
        offset += distribution.size
    return Normal(mean, var=covariance)


def _make_parameter_symbols(block: Any) -> dict[str, Any]:
    """Return a symbol, or an array of symbols, for each of the block's parameters."""
    unused_symbols = iter(symbols("parameter", len(expand_parameters(block.parameters))))
    return {
        name: next(unused_symbols)
        if parameter.size is None
        else wrap_all([next(unused_symbols) for _ in range(parameter.size)])
        for name, parameter in block.parameters.items()
    }


def reads_time_step(block: Any) -> bool:
    """Return whether the block's transition depends on `p.dt`."""
    parameter_symbols = _make_parameter_symbols(block)
    dt = symbols("dt", 1)[0]
    row_symbols = dict(zip(("t", *block.inputs), symbols("row", 1 + len(block.inputs)), strict=True))
    x = symbols("state", _trace_normal(block.initial, Namespace(parameter_symbols)).size)
    return depends_on(
        _trace_normal(block.transition, x, Namespace(parameter_symbols | row_symbols | {"dt": dt})).expressions(), "dt"
    )


def compute_initial_contribution(block: Any, data: DataScale) -> tuple[float, float]:
    """Return the prior mean and sd of the block's contribution, at the first values of the inputs.

    A moment that depends on the block's parameters is returned as 0.
    """
    parameter_symbols = _make_parameter_symbols(block)
    first_inputs = {name: data.inputs[name].first if name in data.inputs else 0.0 for name in block.inputs}
    initial = _trace_normal(block.initial, Namespace(parameter_symbols))
    x = symbols("state", initial.size)
    contribution = trace_function(
        block.contribution,
        x,
        Namespace(parameter_symbols | first_inputs | dict.fromkeys(TIME_COLUMNS, 1.0)),
        convert=wrap,
    )
    slope = jacobian(contribution, x)
    mean, variance = (
        0.0 if moment.groups else float(evaluate(moment))
        for moment in wrap_all([substitute(contribution, x, initial.mean), slope @ initial.covariance @ slope])
    )
    return mean, math.sqrt(abs(variance))
