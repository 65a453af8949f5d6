"""Mutation testing of the conformance kit: the share of result-changing mutants of example plugins that it catches.

Cosmic Ray generates the mutants. Each runs in a forked process, which inherits the loaded kernels and has a CPU limit.
"""

import collections
import functools
import multiprocessing
import random
import re
import resource
import string
import sys
import time
import types
from collections.abc import Callable
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path
from typing import NamedTuple
from unittest import mock

import numpy as np
lazy from cosmic_ray import ast, mutating, plugins

from sbmi_framework.errors import InputError
from sbmi_framework.testing import search
from sbmi_framework.testing.checking import iter_outcomes

from ..harness import ROOT
from ..mutation import oracles, vector_filter
from ..report.formatting import format_duration, format_markdown_table

SEED = 0
MAX_MUTANT_COUNT = 20
CPU_LIMIT_SECONDS = 10
_MEMORY_LIMIT_BYTES = 6 << 30
# Bitwise and identity operators on floats nearly always raise, which would inflate the share.
_EXCLUDED_OPERATORS = re.compile(r"_(Bit\w+|[LR]Shift|Is|IsNot|Invert)$|RemoveDecorator")


class Plugin(NamedTuple):
    """An example plugin, whose `source` defines the class `Example`."""

    kind: str
    source: str
    oracle: Callable


def _render_template(name):
    """Return the module that `sbmi new` writes, without its hook."""
    template = (ROOT / f"sbmi_framework/cli/commands/templates/{name}.py.template").read_text(encoding="utf-8")
    source = string.Template(template.partition("@sbmi.hookimpl")[0])
    return source.substitute(name="example", label="example", Class="Example", contract=1)


PLUGINS = {
    "scalar filter": Plugin("filter", _render_template("filter"), oracles.run_filter),
    "vector filter": Plugin("filter", Path(vector_filter.__file__).read_text(encoding="utf-8"), oracles.run_filter),
    "particle filter": Plugin("filter", _render_template("noisy"), oracles.run_noisy_filter),
    "grid adapter": Plugin(
        "adapter", _render_template("adapter"), functools.partial(oracles.run_level_fits, "adapter")
    ),
    "scatter adapter": Plugin(
        "adapter", _render_template("scatter"), functools.partial(oracles.run_level_fits, "adapter")
    ),
    **{
        kind: Plugin(kind, _render_template(kind), functools.partial(oracles.run_level_fits, kind))
        for kind in ("interpolator", "initializer", "rule")
    },
    "prior": Plugin("prior", _render_template("prior"), oracles.run_prior),
    "family": Plugin("family", _render_template("family"), oracles.run_family),
    "block": Plugin("block", _render_template("block"), oracles.run_block),
    "model": Plugin("model", _render_template("model"), oracles.run_model),
}


def measure(context):
    # Shrinking does not affect whether a mutant is caught.
    with mock.patch.object(search, "_MAX_SHRINK_TRIALS", 0), np.errstate(all="ignore"):
        max_count = context.select_size(MAX_MUTANT_COUNT, 2)
        return {name: measure_plugin(plugin, max_count) for name, plugin in PLUGINS.items()}


def measure_plugin(plugin, max_count, seed=SEED):
    original_summary = _run_oracle(plugin.oracle, plugin.source)
    # The first run also loads the kernels, which the timed run and the mutants inherit.
    if _is_caught(plugin.kind, plugin.source):
        raise AssertionError(f"The unmutated {plugin.kind} fails the kit.")
    start_time = time.process_time()
    _is_caught(plugin.kind, plugin.source)
    seconds = time.process_time() - start_time

    mutations = _list_mutations(plugin.source)
    counts, survivors = collections.Counter(), []
    for operator, occurrence in random.Random(seed).sample(mutations, min(max_count, len(mutations))):
        source = mutating.mutate_code(plugin.source, operator, occurrence)
        try:
            _load_class(source)
        except Exception:
            continue
        counts["tested"] += 1
        summary = _call_with_limits(_run_oracle, plugin.oracle, source)
        if summary is not None and not oracles.has_changed(summary, original_summary):
            continue
        is_caught = bool(_call_with_limits(_is_caught, plugin.kind, source))
        is_silent = summary is not None
        counts.update(
            changed=1, caught=int(is_caught), silent=int(is_silent), silent_caught=int(is_silent and is_caught)
        )
        if not is_caught:
            survivors += [line.strip() for line in set(source.splitlines()) - set(plugin.source.splitlines())]
    return {"mutants": len(mutations), "counts": dict(counts), "seconds": seconds, "survivors": survivors}


def _list_mutations(source):
    """Return the `(operator, occurrence)` of each mutant of `source`."""
    nodes = list(ast.ast_nodes(ast.get_ast(source)))
    mutations = []
    for name in sorted(plugins.operator_names()):
        operator_class = plugins.get_operator(name)
        if not (operator_class.arguments() or _EXCLUDED_OPERATORS.search(name)):
            operator = operator_class()
            count = sum(1 for node in nodes for _ in operator.mutation_positions(node))
            mutations += [(operator, occurrence) for occurrence in range(count)]
    return mutations


def _load_class(source):
    module = sys.modules["sbmi_mutant"] = types.ModuleType("sbmi_mutant")
    exec(source, vars(module))
    return module.Example


def _run_oracle(oracle, source):
    return oracle(_load_class(source))


def _is_caught(kind, source):
    """Run the kit with its default settings, up to the first failure."""
    try:
        return any(outcome.status == "failed" for outcome in iter_outcomes(kind, _load_class(source)))
    except InputError:
        # The kit reports that the class rejects its own default options.
        return True


def _set_limits():
    resource.setrlimit(resource.RLIMIT_CPU, (CPU_LIMIT_SECONDS, CPU_LIMIT_SECONDS))
    if sys.platform == "linux":
        resource.setrlimit(resource.RLIMIT_AS, (_MEMORY_LIMIT_BYTES, _MEMORY_LIMIT_BYTES))


def _call_with_limits(function, *arguments):
    """Return `function(*arguments)` from a forked process, or None if it raises or exceeds a limit."""
    with ProcessPoolExecutor(1, multiprocessing.get_context("fork"), _set_limits) as pool:
        future = pool.submit(function, *arguments)
        return None if future.exception() else future.result()


def _sum_counts(studies):
    return sum((collections.Counter(study["counts"]) for study in studies), collections.Counter())


def _format_share(count, total):
    return f"{count} of {total} ({count / total:.0%})" if total else "none"


def _format_row(name, studies, duration):
    counts = _sum_counts(studies)
    return [
        name,
        f"{counts['tested']} of {sum(study['mutants'] for study in studies)}",
        _format_share(counts["caught"], counts["changed"]),
        _format_share(counts["silent_caught"], counts["silent"]),
        duration,
    ]


def format_table(metrics):
    rows = [_format_row(name, [study], format_duration(study["seconds"])) for name, study in metrics.items()]
    header = [
        "plugin",
        "mutants run",
        "caught, of those that change a result",
        "of those that raise no error",
        "time of a passing check",
    ]
    return format_markdown_table(header, [*rows, _format_row("**all**", metrics.values(), "")])
