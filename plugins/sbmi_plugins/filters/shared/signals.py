"""Finds the signals: the few affine functions of the state on which the observation density depends."""

import functools

import sbmi_framework as sbmi
from sbmi_framework.numerics import Expr, Symbols, affine_nodes, depends_on, ordered, substitute, symbols, wrap_all


@functools.lru_cache(maxsize=64)
def find_signals(equations: sbmi.Equations) -> tuple[Symbols, Expr]:
    """Return the signals, and the observation's log density with "signal" symbols substituted for them.

    Quadrature then needs only one dimension per signal, however large the state is.
    """
    density = equations.observation.log_density(equations.y)
    nodes = ordered([density])
    affine = affine_nodes(density, "state")
    depends_on_y = set(equations.y)
    for node in nodes:
        if any(arg in depends_on_y for arg in node.args):
            depends_on_y.add(node)
    eligible = {node: None for node in nodes if "state" in node.groups and node in affine and node not in depends_on_y}
    outermost = {arg: None for node in nodes if node not in eligible for arg in node.args if arg in eligible}
    state_components = [node for node in eligible if node.op == "symbol"]
    # A single signal must be a subexpression of every outermost node, so searching the first one suffices.
    single_signals = ([node] for node in ordered(list(outermost)[:1]) if node in eligible)
    for candidate in sorted([state_components, *single_signals, list(outermost)], key=len):
        reduced_density = substitute(density, candidate, symbols("signal", len(candidate)))
        if not depends_on(reduced_density, "state"):
            break
    return wrap_all(candidate), reduced_density
