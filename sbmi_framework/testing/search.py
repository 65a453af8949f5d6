"""Counterexample search: try generated examples, and shrink the first that fails; then try the fixed examples."""

import functools
import math
import re
import textwrap
import traceback
import warnings
from collections.abc import Callable, Mapping
from pathlib import Path
from typing import Any, NamedTuple

import hypothesis
import numpy as np
from hypothesis import errors, reporting
from hypothesis import strategies as st

from ..errors import InputError, SbmiWarning
from .suite import Property, PropertyViolation

_DEFAULT_EXAMPLE_COUNT = 10
_DEFAULT_EXAMPLE_COUNT_WITHOUT_FIXED = 30
# By default Hypothesis may shrink for five minutes, and each trial of a slow filter is expensive.
_MAX_SHRINK_TRIALS = 120
_FRAMEWORK_DIRECTORY = Path(__file__).parents[1]


class Failure(NamedTuple):
    """Why a property failed, and the formatted counterexample if there is one."""

    reason: str
    example: str = ""
    encoded_example: str = ""
    """Hypothesis's encoding of the example, or `fixed-INDEX`."""


def find_counterexample(
    property: Property,
    component: Any,
    example_count: int | None,
    seed: int,
    encoded_example: str | None,
    instance_count: int,
) -> Failure | None:
    """Return the smallest failure in `example_count` generated examples, or else the first in the fixed examples.

    `example_count` is shared among `instance_count` components. With `encoded_example`, run only that example.
    """
    try:
        with np.errstate(all="ignore"), warnings.catch_warnings():
            warnings.simplefilter("ignore", SbmiWarning)
            test = functools.partial(property.test, component)
            fixed_examples, strategy = property.resolve_examples(component)
            encoded_examples = {f"fixed-{index}": example for index, example in enumerate(fixed_examples)}
            if encoded_example in encoded_examples:
                return _run_fixed_examples(test, {encoded_example: encoded_examples[encoded_example]})
            if strategy is not None:
                default_count = _DEFAULT_EXAMPLE_COUNT if fixed_examples else _DEFAULT_EXAMPLE_COUNT_WITHOUT_FIXED
                trial_count = math.ceil((example_count or default_count) / instance_count)
                failure = _run_hypothesis(test, strategy, trial_count, seed, encoded_example)
                if failure or encoded_example is not None:
                    return failure
            elif encoded_example is not None:
                raise _InvalidExampleError
            return _run_fixed_examples(test, encoded_examples)
    except _InvalidExampleError:
        raise InputError(
            f"`example` is not an example of {property.name}. Copy the full line after 'Rerun:'."
        ) from None
    except Exception as error:
        return Failure(describe_exception(error))


class _InvalidExampleError(Exception):
    """The encoded example cannot be decoded for this property."""


def _run_fixed_examples(test: Callable[..., None], encoded_examples: Mapping[str, Mapping[str, Any]]) -> Failure | None:
    for encoded_example, example in encoded_examples.items():
        try:
            test(**example)
        except errors.UnsatisfiedAssumption:
            continue
        except Exception as error:
            return Failure(describe_exception(error), _format_example(example), encoded_example if example else "")
    return None


def _run_hypothesis(
    test: Callable[..., None],
    strategy: st.SearchStrategy[Mapping[str, Any]],
    example_count: int,
    seed: int,
    encoded_example: str | None,
) -> Failure | None:
    failures: dict[str, Exception] = {}
    trial_count = shrink_trial_count = 0
    last_failing_example = ""

    def run_trial(example: Mapping[str, Any]) -> None:
        nonlocal trial_count, shrink_trial_count, last_failing_example
        formatted_example = _format_example(example)
        trial_count += 1
        if failures:
            shrink_trial_count += 1
        if formatted_example not in failures and shrink_trial_count <= _MAX_SHRINK_TRIALS:
            try:
                test(**example)
            except errors.UnsatisfiedAssumption:
                raise
            except Exception as error:
                failures[formatted_example] = error
        # Failures are cached, so that an intermittent failure is still reported.
        if formatted_example in failures:
            last_failing_example = formatted_example
            raise _CounterexampleError

    settings = hypothesis.settings(
        max_examples=example_count,
        database=None,
        deadline=None,
        derandomize=False,
        phases=[hypothesis.Phase.generate, *([hypothesis.Phase.shrink] if _MAX_SHRINK_TRIALS else [])],
        print_blob=True,
        report_multiple_bugs=False,
        suppress_health_check=list(hypothesis.HealthCheck),
        verbosity=hypothesis.Verbosity.normal,
    )
    run_search = settings(hypothesis.given(strategy)(run_trial))
    replay = hypothesis.reproduce_failure(hypothesis.__version__, (encoded_example or "").encode())
    try:
        # Suppress Hypothesis's report, which the `Outcome` replaces.
        with reporting.with_reporter(lambda text: None):
            (hypothesis.seed(seed) if encoded_example is None else replay)(run_search)()
    except errors.DidNotReproduce, errors.InvalidArgument:
        if encoded_example is None:
            raise
        if not trial_count:
            raise _InvalidExampleError from None
    except (_CounterexampleError, errors.Flaky) as error:
        if not failures:
            raise
        encoding_match = re.search(
            r"reproduce_failure\('[^']*', b'([^']*)'", "\n".join(getattr(error, "__notes__", ()))
        )
        return Failure(
            describe_exception(failures[last_failing_example]),
            last_failing_example,
            encoding_match[1] if encoding_match else encoded_example or "",
        )
    return None


class _CounterexampleError(Exception):
    """Tells Hypothesis that the current example fails."""


def _format_example(example: Mapping[str, Any]) -> str:
    with np.printoptions(linewidth=10_000, threshold=10_000):
        lines = [f"{name} = {textwrap.indent(repr(value), '  ').lstrip()}" for name, value in example.items()]
    return "\n".join(lines)


def describe_exception(error: Exception) -> str:
    """Return the message of a `PropertyViolation`, or any other error with its innermost frame in component code."""
    if isinstance(error, PropertyViolation):
        return f"{error}\n{error.diagnose()}".strip() if error.diagnose else str(error)
    frames = traceback.extract_tb(error.__traceback__)
    libraries = {"numpy", "scipy", "numba", "hypothesis", "concurrent"}
    component_frames = [
        frame
        for frame in frames
        if not (
            Path(frame.filename).is_relative_to(_FRAMEWORK_DIRECTORY) or libraries & set(Path(frame.filename).parts)
        )
        and not frame.filename.startswith("<attrs")
    ]
    frame = (component_frames or frames)[-1]
    return f"{type(error).__name__}: {error}\nat {frame.filename}, line {frame.lineno}: {frame.line}"
