"""Entry points of the conformance kit: run a suite directly, or generate pytest tests from it."""

import shlex
from collections.abc import Callable, Collection, Iterator, Mapping
from typing import Any

import attrs
from hypothesis.strategies import SearchStrategy
lazy import pytest

from ..contracts import Model
from ..errors import InputError, make_unknown_name_error
from ..registry.discovery import IN_PROCESS, get_registry
from .instances import resolve_instances
from .outcome import Outcome
from .search import Failure, describe_exception, find_counterexample
from .suite import Property, Suite
from .suites import SUITES
from .user_models import resolve_user_models, use_models


def check(
    kind: str,
    component: Any,
    *,
    only: Collection[str] = (),
    examples: int | None = None,
    seed: int = 0,
    example: str | None = None,
    model: Any = None,
    expected_failures: Mapping[str, str] | None = None,
) -> list[Outcome]:
    """Test a component against the properties of its kind.

    Parameters
    ----------
    kind : str
        The kind of component, such as "filter", "prior" or "model".
    component : str, type or object
        A specification such as "threshold(every=10)", a class or an instance.
    only : collection of str
        Names of the properties to test. By default all are tested.
    examples : int, optional
        Number of generated examples per property, in addition to its fixed examples. The default is 10, or 30 for a
        property without fixed examples.
    seed : int
        Seed of the example generator.
    example : str, optional
        The encoded example from a failure report. Only that example is run, and `only` must name one property.
    model : str, Model or SearchStrategy, optional
        For a filter, the model or the Hypothesis strategy of models to use instead of the sample models.
    expected_failures : mapping of str to str, optional
        The reason for each property, by name, that the component is known to violate. The property is still tested.

    Returns
    -------
    list of Outcome
        One outcome per property, in the order of the suite. A failed property does not raise.

    Raises
    ------
    InputError
        If `kind`, `component` or a property name is unknown, or another argument is invalid.
    """
    return list(iter_outcomes(kind, component, only, examples, seed, example, model, expected_failures))


def conformance_tests(
    kind: str,
    component: Any,
    *,
    skip: Collection[str] = (),
    examples: int | None = None,
    seed: int = 0,
    model: Any = None,
    expected_failures: Mapping[str, str] | None = None,
) -> Callable[[str], None]:
    """Create a pytest test with one case for each applicable property.

    Assign the result to a name that pytest collects: `test_mine = conformance_tests("filter", "mine")`.

    Parameters
    ----------
    kind : str
        The kind of component, such as "filter", "prior" or "model".
    component : str, type or object
        A specification such as "threshold(every=10)", a class or an instance.
    skip : collection of str
        Names of properties not to test. Their cases are marked as skipped.
    examples : int, optional
        Number of generated examples per property, in addition to its fixed examples. The default is 10, or 30 for a
        property without fixed examples.
    seed : int
        Seed of the example generator.
    model : str, Model or SearchStrategy, optional
        For a filter, the model or the Hypothesis strategy of models to use instead of the sample models.
    expected_failures : mapping of str to str, optional
        The reason for each property, by name, that the component is known to violate. The property is still tested.

    Returns
    -------
    callable
        A test function, parametrized by property name.

    Raises
    ------
    InputError
        If `kind`, `component` or a property name is unknown, or another argument is invalid.
    """
    session = _Session.create(kind, component, examples, seed, model)
    marks = {
        name: pytest.mark.xfail(reason=reason)
        for name, reason in _validate_expected_failures(session.suite, expected_failures or {}).items()
    }
    marks |= {name: pytest.mark.skip(reason="named in skip=") for name in _select_names(session.suite, skip)}
    test_cases = [
        pytest.param(name, marks=marks.get(name, ()))
        for name, property in session.suite.items()
        if not isinstance(session.check_applicability(property, session.instances[0]), str)
    ]

    @pytest.mark.parametrize("name", test_cases)
    def test(name: str) -> None:
        outcome = session.test_property(session.suite[name])
        if outcome.status == "failed":
            pytest.fail(str(outcome), pytrace=False)

    return test


def iter_outcomes(
    kind: str,
    component: Any,
    only: Collection[str] = (),
    examples: int | None = None,
    seed: int = 0,
    encoded_example: str | None = None,
    model: Any = None,
    expected_failures: Mapping[str, str] | None = None,
) -> Iterator[Outcome]:
    """Yield each outcome as soon as its property has been tested. The arguments are those of `check`."""
    session = _Session.create(kind, component, examples, seed, model)
    selected_names = _select_names(session.suite, only)
    expected_failures = _validate_expected_failures(session.suite, expected_failures or {})
    if encoded_example is not None and len(selected_names) != 1:
        raise InputError("`example` belongs to one property. Name exactly that property with `only`.")
    for name, property in session.suite.items():
        if name in selected_names or (not selected_names and isinstance(session.instances[0], property.contract)):
            outcome = session.test_property(property, encoded_example)
            if name in expected_failures and outcome.status != "skipped":
                outcome = attrs.evolve(
                    outcome,
                    status="xfailed" if outcome.status == "failed" else "xpassed",
                    reason=expected_failures[name],
                )
            yield outcome


@attrs.frozen
class _Session:
    """The arguments of `check`, with the suite, the instances and the user's models that they resolve to."""

    kind: str
    component: Any
    examples: int | None
    seed: int
    model: Any
    suite: Suite
    instances: list[Any]
    user_models: list[Model]

    @classmethod
    def create(cls, kind: str, component: Any, examples: int | None, seed: int, model: Any) -> _Session:
        suite = _build_suite(kind)
        if examples is not None and not (isinstance(examples, int) and examples >= 1):
            raise InputError(f"`examples` must be an integer of at least 1; got {examples!r}.")
        if model is not None and kind != "filter":
            raise InputError(
                f"Only a filter can be tested with `model`; got kind {kind!r}. To test a model, use kind 'model'."
            )
        instances = resolve_instances(kind, component)
        return cls(kind, component, examples, seed, model, suite, instances, resolve_user_models(model, examples, seed))

    def check_applicability(self, property: Property, instance: Any) -> str | Failure | None:
        """Return None if the property applies, the reason if it is skipped, or a `Failure` if the component raises."""
        if not isinstance(instance, property.contract):
            return f"it is not a {property.contract.__name__}"
        try:
            with use_models(self.user_models):
                return property.get_skip_reason(instance)
        except Exception as error:
            return Failure(describe_exception(error))

    def test_property(self, property: Property, encoded_example: str | None = None) -> Outcome:
        for instance in self.instances:
            failure = self.check_applicability(property, instance)
            if isinstance(failure, str):
                if instance is self.instances[0]:
                    return Outcome(property.name, property.statement, "skipped", failure)
                # A property may apply to only some members of a model average.
                continue
            with use_models(self.user_models):
                failure = failure or find_counterexample(
                    property, instance, self.examples, self.seed, encoded_example, len(self.instances)
                )
            if failure:
                example = f"{self.kind} = {_format_component(instance)}\n{failure.example}".strip()
                rerun = self._format_rerun_command(property.name, failure.encoded_example)
                return Outcome(property.name, property.statement, "failed", failure.reason, example, rerun)
        return Outcome(property.name, property.statement, "passed")

    def _format_rerun_command(self, property_name: str, encoded_example: str) -> str:
        """Return the shell command that reruns one example, or a Python call if no command has those arguments."""
        options = {"example": encoded_example, "model": self.model}
        if len(self.user_models) > 1:
            # These determine which models are drawn from the user's strategy.
            options |= {"examples": self.examples, "seed": self.seed}
        options = {key: value for key, value in options.items() if value not in (None, "")}
        are_literals = all(isinstance(argument, str | int) for argument in (self.component, *options.values()))
        if are_literals and not _is_registered_in_process(self.kind, self.component):
            flags = [token for key, value in options.items() for token in (f"--{key}", str(value))]
            return shlex.join(["sbmi", "check", self.kind, self.component, "--only", property_name, *flags])
        keywords = "".join(f", {key}={_format_component(value)}" for key, value in options.items())
        component = _format_component(self.component)
        return f"sbmi_framework.testing.check({self.kind!r}, {component}, only=[{property_name!r}]{keywords})"


def _build_suite(kind: str) -> Suite:
    """Return the built-in properties of `kind`, followed by those that the `sbmi_properties` hooks add."""
    if kind not in SUITES:
        raise make_unknown_name_error("kind of component", kind, SUITES)
    suite = Suite(SUITES[kind])
    for distribution, add_properties in get_registry().property_hooks:
        try:
            add_properties(kind=kind, suite=suite)
        except Exception as error:
            raise InputError(f"Plugin {distribution}: sbmi_properties raised {describe_exception(error)}") from error
    return suite


def _select_names(suite: Suite, names: Collection[str]) -> set[str]:
    """Return `names` as a set, or raise `InputError` if one is not a property of `suite`."""
    names = [names] if isinstance(names, str) else names
    for name in names:
        if name not in suite:
            raise make_unknown_name_error("property", name, suite)
    return set(names)


def _validate_expected_failures(suite: Suite, expected_failures: Mapping[str, str]) -> Mapping[str, str]:
    if not isinstance(expected_failures, Mapping):
        raise InputError(f"`expected_failures` must map property names to reasons; got {expected_failures!r}.")
    for name in _select_names(suite, expected_failures):
        if not (isinstance(reason := expected_failures[name], str) and reason.strip()):
            raise InputError(f"The expected failure of {name} needs a reason; got {reason!r}.")
    return expected_failures


def _format_component(component: Any) -> str:
    """Format a component as Python code, avoiding the memory address in the default `repr`."""
    if isinstance(component, type):
        return component.__name__
    if isinstance(component, SearchStrategy):
        return "YOUR_STRATEGY"
    return f"{type(component).__name__}()" if repr(component) == object.__repr__(component) else repr(component)


def _is_registered_in_process(kind: str, spec: str) -> bool:
    """Return whether the component was registered at run time, so that a new process could not find it."""
    entry = get_registry().entries[kind].get(spec.partition("(")[0].strip())
    return entry is not None and entry.distribution == IN_PROCESS
