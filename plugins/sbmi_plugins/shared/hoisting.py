"""Loop-invariant code motion for expressions that a kernel evaluates at every step."""

from sbmi_framework.numerics import Expr, Symbols, ordered, wrap_all


def find_loop_invariants(outputs: list[Expr]) -> Symbols:
    """Return the maximal subexpressions of `outputs` that depend only on the parameters.

    A normalising constant is an example. They can be computed once, before the loop.
    """
    candidates = [*outputs, *(*node.args for node in ordered(outputs) if node.groups != {"parameter"})]
    return wrap_all(list(dict.fromkeys(node for node in candidates if node.groups == {"parameter"})))
