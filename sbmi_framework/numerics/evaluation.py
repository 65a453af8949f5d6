"""An interpreter for expression graphs, in NumPy. It is slower than compiled code but needs no compilation."""

import functools
from collections.abc import Callable, Sequence
from operator import itemgetter
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from .expressions import LOOP, Expr, Symbols, get_numpy_function, ordered, unpack_loop, wrap_all

Array = NDArray[np.float64]


def evaluate(expressions: Any, **groups: Any) -> Array:
    """Evaluate expressions with NumPy. Floating-point errors give NaN or infinity, without a warning.

    Parameters
    ----------
    expressions : Expr or array_like of Expr
        The expressions to evaluate.
    **groups : array_like
        The values of each symbol group, such as `state=x`. Symbol `i` has the value `x[i]`. The values of all groups
        broadcast against each other.

    Returns
    -------
    ndarray
        Its shape is that of `expressions`, followed by the broadcast shape of the values.
    """
    outputs = _as_symbols(expressions)
    plan = _plan_evaluation(_PlanKey.from_outputs(outputs))
    values = plan.constants.copy()
    for slot, group_name, index in plan.symbols:
        values[slot] = groups[group_name][index]
    with np.errstate(all="ignore"):
        for slot, function, get_operands, dead_slots in plan.operations:
            values[slot] = function(*get_operands(values))
            for dead_slot in dead_slots:
                values[dead_slot] = None
    shapes = {np.shape(group[0]) for group in groups.values() if len(group)} - {()}
    shape = shapes.pop() if len(shapes) == 1 else np.broadcast_shapes(*shapes)
    result = np.empty((outputs.size, *shape))
    if plan.constant_outputs is not None:
        result.T[...] = plan.constant_outputs
    for index, slot in plan.output_slots:
        result[index] = values[slot]
    return result.reshape(outputs.shape + shape)


def _as_symbols(expressions: Any) -> Symbols:
    """Return `wrap_all(expressions)`, without converting what already consists of expressions."""
    if type(expressions) is Expr:
        return np.fromiter((expressions,), object, 1).reshape(())
    array = np.asarray(expressions, dtype=object) if isinstance(expressions, list) else expressions
    is_wrapped = isinstance(array, np.ndarray) and set(map(type, array.flat)) == {Expr}
    return array if is_wrapped else wrap_all(expressions)


class _Plan(NamedTuple):
    """A graph in topological order. Each node has a slot, which is its index in a list of values."""

    constants: list[Any]
    """The initial value of every slot."""
    symbols: list[tuple[int, str, int]]
    """The slot, the group and the index of each symbol."""
    operations: list[tuple[int, Callable[..., Any], Callable[[list[Any]], Any], list[int]]]
    """The slot, the function, a getter of its operands, and the slots last used by it.

    Freeing those bounds memory: all intermediate values of a large graph on a large grid would not fit.
    """
    output_slots: list[tuple[int, int]]
    """The index and the slot of each output that is not a constant."""
    constant_outputs: Array | None
    """The value of every output that is a constant, if there is one. Most entries of a large matrix are."""


class _PlanKey(bytes):
    """The addresses of the outputs. Nodes are interned, so these identify them, and are much faster to hash."""

    outputs: Symbols

    @classmethod
    def from_outputs(cls, outputs: Symbols) -> _PlanKey:
        key = cls(outputs.tobytes())
        # The copy keeps the nodes alive, so that their addresses are not reused.
        key.outputs = outputs.flatten()
        return key


@functools.lru_cache(maxsize=512)
def _plan_evaluation(key: _PlanKey) -> _Plan:
    outputs = list(key.outputs)
    nodes = [node for node in ordered(outputs) if LOOP not in node.groups]
    slots = {node: slot for slot, node in enumerate(nodes)}
    operands = {node: _list_operands(node) for node in nodes}
    last_use = {operand: node for node in nodes for operand in operands[node]}
    retained = set(outputs)
    output_slots = [(index, slots[output]) for index, output in enumerate(outputs) if output.op != "constant"]
    constant_outputs = np.array([output.value if output.op == "constant" else 0.0 for output in outputs])
    plan = _Plan(
        [None] * len(nodes), [], [], output_slots, constant_outputs if len(output_slots) < len(outputs) else None
    )
    for node, slot in slots.items():
        if node.op == "constant":
            plan.constants[slot] = np.float64(node.value)
        elif node.op == "symbol":
            plan.symbols.append((slot, node.value[0], node.value[1]))
        else:
            operand_slots = [slots[operand] for operand in operands[node]]
            dead_slots = [slots[arg] for arg in operands[node] if last_use[arg] is node and arg not in retained]
            # With a single index, `itemgetter` would not return a sequence.
            indices = [slice(operand_slots[0], operand_slots[0] + 1)] if len(operand_slots) == 1 else operand_slots
            plan.operations.append((slot, _get_function(node, operands[node]), itemgetter(*indices), dead_slots))
    return plan


def _list_operands(node: Expr) -> Sequence[Expr]:
    """Return the arguments of `node`. Those of a loop are the nodes outside it that it or its body reads."""
    if node.op != "iterate":
        return node.args
    arguments = [*node.args, *(*body_node.args for body_node in unpack_loop(node)[2])]
    return [argument for argument in dict.fromkeys(arguments) if LOOP not in argument.groups]


def _get_function(node: Expr, operands: Sequence[Expr]) -> Callable[..., Any]:
    match node.op:
        case "iterate":
            return lambda *values: _evaluate_loop(node, dict(zip(operands, values, strict=True)))
        case "result":
            return itemgetter(node.value)
    return get_numpy_function(node.op)


def _evaluate_loop(loop: Expr, values: dict[Expr, Any]) -> list[Any]:
    """Run an "iterate" node and return its loop variables. Each point keeps the values at which it finished."""
    (*initial_values, only_if), (*next_values, repeat_condition), body = unpack_loop(loop)
    carried = [values[initial_value] for initial_value in initial_values]
    is_active = values[only_if] != 0
    for _ in range(loop.value):
        if not np.any(is_active):
            break
        for body_node in body:
            if body_node.op == "symbol":
                values[body_node] = carried[body_node.value[1]]
            else:
                operands = _list_operands(body_node)
                values[body_node] = _get_function(body_node, operands)(*(values[operand] for operand in operands))
        carried = [np.where(is_active, values[new], old) for new, old in zip(next_values, carried, strict=True)]
        is_active = is_active & (values[repeat_condition] != 0)
    return carried
