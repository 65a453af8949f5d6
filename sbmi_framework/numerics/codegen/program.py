"""Analysis and rearrangement of a traced step before code generation."""

import hashlib
from collections import defaultdict
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from numba.core.codegen import get_host_cpu_features
from numpy.typing import NDArray

from ..calculus import substitute
from ..evaluation import Array, evaluate
from ..expressions import ZERO, Expr, ordered, symbols, wrap, wrap_all

_EXPENSIVE_OPS = frozenset(["exp", "log", "sin", "cos", "tanh", "arctan", "log1p", "expm1", "gammaln", "erfc", "power"])
# For a step of medium cost, a third or fourth register per value gains no speed, and compiles about 1.5 times slower.
_TWO_REGISTER_WIDTH = 16 if "+avx512f" in get_host_cpu_features() else 8
MAX_WIDTH = 2 * _TWO_REGISTER_WIDTH
"""The vector width of a short step. More than four registers per value would be spilled to memory."""


class DecomposedTerm(NamedTuple):
    """A term to be summed over rows, decomposed to minimise the work inside the loop."""

    invariant: Expr
    """The part that is equal at every step."""
    sums: dict[float, Expr]
    """The summands, keyed by their constant factor."""
    logs: dict[Expr, float]
    """The arguments of logarithms, with their factors. Each sum of logarithms becomes the logarithm of one product."""


class Program:
    """The emitter's input: a step's sorted nodes, with a `digest` of everything that affects the machine code.

    Symbols of the group "state" are carried from step to step, "parameter" is constant for each point, and "row"
    changes at each step but is shared by all points. Unless `is_scan`, there is a single step, whose outputs are
    `next_state`.
    """

    def __init__(
        self,
        next_state: Sequence[Any],
        terms: Sequence[Any],
        *,
        state_rows: int,
        row_width: int,
        width: int | None = None,
        is_scan: bool = True,
    ) -> None:
        outputs = [*map(wrap, next_state), *map(wrap, terms)]
        self.precomputed_nodes = wrap_all(_find_expensive_row_nodes(outputs))
        outputs = list(
            substitute(
                outputs, self.precomputed_nodes, symbols("row", row_width + len(self.precomputed_nodes))[row_width:]
            )
        )
        self.state_rows, self.is_scan = state_rows, is_scan
        self.next_state, self.terms = outputs[: len(next_state)], outputs[len(next_state) :]
        self.totals = [_decompose_term(term) for term in self.terms]
        roots = [
            *self.next_state,
            *(part for total in self.totals for part in (total.invariant, *total.sums.values(), *total.logs)),
        ]
        self.nodes = ordered(roots)
        parameter_indices = [
            node.value[1] for node in self.nodes if node.op == "symbol" and node.value[0] == "parameter"
        ]
        self.parameter_count = max(parameter_indices, default=-1) + 1
        # Constants are passed at run time, so models that differ only in their constants share one kernel.
        constants = [node for node in self.nodes if node.op == "constant" and node.value not in (0, 1, -1)]
        self.constant_slots = {constant: slot for slot, constant in enumerate(constants)}
        self.constants: Array = np.array([constant.value for constant in constants], dtype=float)
        self.cost = sum(12 if node.op in _EXPENSIVE_OPS else 1 for node in self.nodes if node.args)
        self.width = width or _choose_vector_width(self.cost)
        node_indices = {node: index for index, node in enumerate(self.nodes)}
        layout = [
            (self.width, is_scan, state_rows, len(next_state), [node_indices[output] for output in roots]),
            [(list(total.sums), list(total.logs.values())) for total in self.totals],
            [
                (node.op, None if node in self.constant_slots else node.value, [node_indices[arg] for arg in node.args])
                for node in self.nodes
            ],
        ]
        self.digest = hashlib.sha256(repr(layout).encode()).hexdigest()[:24]

    def extend_rows(self, rows: Array) -> Array:
        """Append a column for each expensive function of the row alone, so that it is computed once for all points."""
        return np.ascontiguousarray(
            np.column_stack([rows, evaluate(self.precomputed_nodes, row=rows.T).T])
            if self.precomputed_nodes.size
            else rows
        )


def _choose_vector_width(cost: int) -> int:
    """A short step needs many lanes to hide instruction latency. A long step would compile slowly with as many."""
    for max_cost, width in ((60, MAX_WIDTH), (500, _TWO_REGISTER_WIDTH), (1500, 8)):
        if cost <= max_cost:
            return width
    return 4


def _find_expensive_row_nodes(outputs: list[Expr]) -> list[Expr]:
    """Return the outermost nodes that depend only on the row and contain an expensive operation."""
    nodes = ordered(outputs)
    expensive_nodes: set[Expr] = set()
    for node in nodes:
        if node.groups == {"row"} and (node.op in _EXPENSIVE_OPS or any(arg in expensive_nodes for arg in node.args)):
            expensive_nodes.add(node)
    consumed_nodes = [*outputs, *(*node.args for node in nodes if node not in expensive_nodes)]
    return list(dict.fromkeys(node for node in consumed_nodes if node in expensive_nodes))


def _decompose_term(term: Expr) -> DecomposedTerm:
    invariant = ZERO
    sums = defaultdict[float, Expr](lambda: ZERO)
    logs = defaultdict[Expr, float](float)
    # The depth is limited, because shared nodes could make the search exponential. Library code has its logarithms near
    # the root.
    stack = [(term, 1.0, 12)]
    while stack:
        part, factor, remaining_depth = stack.pop()
        if not part.groups & {"state", "row"}:
            invariant += factor * part
        elif part.op == "log" and "state" in part.groups:
            logs[part.args[0]] += factor
        elif remaining_depth and part.op in ("add", "subtract"):
            stack += [
                (part.args[0], factor, remaining_depth - 1),
                (part.args[1], factor if part.op == "add" else -factor, remaining_depth - 1),
            ]
        elif (
            remaining_depth
            and part.op == "multiply"
            and part.args[0].op == "constant"
            and abs(part.args[0].value) == 0.5
        ):
            stack.append((part.args[1], factor * part.args[0].value, remaining_depth - 1))
        else:
            sums[abs(factor)] += part if factor > 0 else -part
    return DecomposedTerm(invariant, dict(sums), dict(logs))


def find_autonomous_rows(next_state: Sequence[Expr]) -> NDArray[np.bool_]:
    """Return a mask of the state rows that do not depend on the data, directly or through other state rows."""
    nodes = ordered(next_state)
    is_data_dependent = np.array(["row" in value.groups for value in next_state], dtype=bool)
    while True:
        dependent_nodes: set[Expr] = set()
        for node in nodes:
            is_state = node.op == "symbol" and node.value[0] == "state"
            if (is_state and is_data_dependent[node.value[1]]) or any(arg in dependent_nodes for arg in node.args):
                dependent_nodes.add(node)
        updated = is_data_dependent | np.array([value in dependent_nodes for value in next_state], dtype=bool)
        if (updated == is_data_dependent).all():
            return ~is_data_dependent
        is_data_dependent = updated
