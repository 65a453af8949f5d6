"""Declaration of conformance properties, and the assertions that they share."""

import copy
import functools
import inspect
import itertools
import threading
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from concurrent.futures import ThreadPoolExecutor
from typing import Any, NamedTuple

import attrs
import numpy as np
from hypothesis import strategies as st

from ..registry.discovery import get_signature


class PropertyViolation(AssertionError):
    """A property does not hold. Unlike `assert`, raising this also works under `python -O`."""

    diagnose: Callable[[], str] | None = None
    """Returns a sentence that locates the fault. It is slow, so it is called only for the reported example."""


class Examples(NamedTuple):
    """The values of one argument of a property."""

    fixed: Sequence[Any]
    """The values that are always tested, simplest first."""
    strategy: st.SearchStrategy[Any] | None = None
    """Generates further values. None if `fixed` is exhaustive."""


type ArgumentSource = Examples | st.SearchStrategy[Any] | list[Any]


def _to_examples(source: ArgumentSource) -> Examples:
    if isinstance(source, st.SearchStrategy):
        return Examples((), source)
    return source if isinstance(source, Examples) else Examples(source)


@attrs.frozen
class Property:
    """A conformance property. Its name and statement are the name and docstring of `test`."""

    test: Callable[..., None]
    """Called with the component and one keyword argument from each of `argument_sources`."""
    argument_sources: Mapping[str, ArgumentSource | Callable[[Any], ArgumentSource]]
    """For each argument, its source or a function that returns one for a component."""
    get_skip_reason: Callable[[Any], str | None]
    """Returns why the property does not apply to a component, based on its declarations, or None if it applies."""
    contract: type = object
    """The base class to which the property applies, if the kind has several contracts."""

    @property
    def name(self) -> str:
        return self.test.__name__

    @property
    def statement(self) -> str:
        return " ".join((inspect.getdoc(self.test) or "").split())

    def resolve_examples(self, component: Any) -> Examples:
        """Return dicts of keyword arguments for `test`. The fixed ones combine the arguments' fixed values."""
        arguments = {
            name: _to_examples(source(component) if callable(source) else source)
            for name, source in self.argument_sources.items()
        }
        combinations = itertools.product(*(examples.fixed for examples in arguments.values()))
        fixed = [dict(zip(arguments, values, strict=True)) for values in combinations]
        if all(examples.strategy is None for examples in arguments.values()):
            return Examples(fixed)
        strategies = {
            name: st.sampled_from(examples.fixed) if examples.strategy is None else examples.strategy
            for name, examples in arguments.items()
        }
        return Examples(fixed, st.fixed_dictionaries(strategies))


class Suite(dict[str, Property]):
    """The properties of one kind of component, by name, most basic first."""

    def add[Test: Callable[..., None]](
        self, unless: Callable[[Any], str | None] = lambda _: None, **argument_sources: Any
    ) -> Callable[[Test], Test]:
        """Return a decorator that registers a property. `unless` returns the reason to skip it, or None."""

        def register(test: Test) -> Test:
            if test.__name__ in self:
                raise ValueError(f"a property named {test.__name__} already exists")
            self[test.__name__] = Property(test, argument_sources, unless)
            return test

        return register

    def derive(self, build: Callable[[Any], Any], names: Iterable[str]) -> Suite:
        """Return the properties in `names` for another kind of component, each applied to `build(component)`."""

        def wrap(function: Any) -> Any:
            if not callable(function):
                return function
            return functools.wraps(function)(
                lambda component, *arguments, **options: function(build(component), *arguments, **options)
            )

        suite = Suite()
        for name in names:
            argument_sources = {argument: wrap(source) for argument, source in self[name].argument_sources.items()}
            suite[name] = Property(wrap(self[name].test), argument_sources, wrap(self[name].get_skip_reason))
        return suite

    def restrict_to(self, contract: type) -> Suite:
        """Return a copy whose properties apply only to instances of `contract`."""
        return Suite({name: attrs.evolve(property, contract=contract) for name, property in self.items()})


def require(condition: Any, message: str) -> None:
    """Raise `PropertyViolation(message)` unless every element of `condition` is true."""
    if not np.all(condition):
        raise PropertyViolation(message)


def require_array(label: str, actual: Any, shape: tuple[int, ...], *, finite: bool = True) -> None:
    """Require a float64 array of `shape`. `label` names the value in the failure message."""
    require(isinstance(actual, np.ndarray), f"{label} is a {type(actual).__name__}, not a NumPy array.")
    require(actual.shape == shape, f"{label} has shape {actual.shape}, not {shape}.")
    require(actual.dtype == np.float64, f"{label} has dtype {actual.dtype}, not float64.")
    require(not finite or np.isfinite(actual), f"{label} contains NaN or infinity.")


def require_close(label: str, actual: Any, expected: Any, tolerance: Any = None) -> None:
    """Require `abs(actual - expected) <= tolerance` elementwise. The default allows only rounding error; NaN fails."""
    actual, expected = np.asarray(actual, dtype=float), np.asarray(expected, dtype=float)
    require(actual.shape == expected.shape, f"{label} has shape {actual.shape}, not {expected.shape}.")
    tolerance = np.broadcast_to(1e-9 * (1 + np.abs(expected)) if tolerance is None else tolerance, expected.shape)
    excess = np.where(actual == expected, 0, np.nan_to_num(np.abs(actual - expected) - tolerance, nan=np.inf))
    if (excess > 0).any():
        worst_index = np.unravel_index(excess.argmax(), excess.shape)
        location = f" at index {list(map(int, worst_index))}" if excess.size > 1 else ""
        raise PropertyViolation(
            f"{label}{location} is {actual[worst_index]:.10g}, but should be {expected[worst_index]:.10g} "
            f"to within {tolerance[worst_index]:.2g}."
        )


def require_covariance(label: str, covariance: Any) -> None:
    """Require finite, symmetric, positive semidefinite matrices. `covariance` has shape (n, n, points)."""
    require(np.isfinite(covariance), f"{label} contains NaN or infinity.")
    magnitude = np.abs(covariance).max(axis=(0, 1))
    require(np.abs(covariance - covariance.swapaxes(0, 1)) <= 1e-9 * magnitude, f"{label} is not symmetric.")
    min_eigenvalues = np.linalg.eigvalsh(np.moveaxis(covariance, -1, 0))[:, 0]
    require(
        min_eigenvalues >= -1e-9 * magnitude,
        f"{label} has a negative variance: its smallest eigenvalue is {min_eigenvalues.min():.4g}.",
    )


def _iter_leaves(value: Any) -> Iterator[Any]:
    """Yield the arrays and numbers nested in attrs instances, mappings, tuples and lists."""
    if attrs.has(type(value)):
        yield from _iter_leaves(attrs.astuple(value, recurse=False))
    elif isinstance(value, Mapping):
        yield from _iter_leaves([value[key] for key in sorted(value)])
    elif isinstance(value, tuple | list):
        for item in value:
            yield from _iter_leaves(item)
    elif isinstance(value, int | float) or (isinstance(value, np.ndarray) and value.dtype != object):
        yield value


def _copy_leaves(value: Any) -> list[Any]:
    return [copy.copy(leaf) for leaf in _iter_leaves(value)]


def _is_equal(first: list[Any], second: list[Any]) -> bool:
    return len(first) == len(second) and all(
        np.array_equal(a, b, equal_nan=True) for a, b in zip(first, second, strict=True)
    )


def call_without_mutation(method: Callable[..., Any], *arguments: Any) -> Any:
    """Return `method(*arguments)`, requiring that the call does not modify its arguments."""
    snapshots = [_copy_leaves(argument) for argument in arguments]
    result = method(*arguments)
    for name, argument, snapshot in zip(get_signature(method).parameters, arguments, snapshots, strict=False):
        require(
            _is_equal(_copy_leaves(argument), snapshot),
            f"{method.__name__} wrote into its argument `{name}`. Copy it first.",
        )
    return result


def require_stateless_calls(call: Callable[[], Any], other_call: Callable[[], Any]) -> None:
    """Require that `call` gives the same result after `other_call`, which must not overwrite the earlier result."""
    result = call()
    snapshot = _copy_leaves(result)
    other_call()
    require(
        _is_equal(_copy_leaves(result), snapshot),
        "A later call overwrote the arrays that an earlier call had returned.",
    )
    require(_is_equal(_copy_leaves(call()), snapshot), "Repeating the same call gave a different result.")


def require_thread_safety(*calls: Callable[[], Any]) -> None:
    """Require that `calls` give the same results concurrently, one per thread, as sequentially."""
    expected = [_copy_leaves(call()) for call in calls]
    barrier = threading.Barrier(len(calls))

    def is_repeatable(call: Callable[[], Any], sequential_result: list[Any]) -> bool:
        barrier.wait()
        return all(_is_equal(_copy_leaves(call()), sequential_result) for _ in range(2))

    with ThreadPoolExecutor(len(calls)) as pool:
        require(
            list(pool.map(is_repeatable, calls, expected)),
            "A call gave a different result while a second thread was running.",
        )
