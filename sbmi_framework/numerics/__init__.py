"""Tracing, differentiation and compilation of numerical expressions.

This package imports nothing else from SBMI. The names exported here do not import numba; `numerics.jit` and
`numerics.kernels` do.
"""

from .calculus import affine_nodes, depends_on, is_affine, jacobian, substitute
from .evaluation import Array, evaluate
from .expressions import (
    Expr,
    Symbols,
    exp,
    iterate,
    log,
    maximum,
    minimum,
    ordered,
    sqrt,
    symbols,
    where,
    wrap_all,
    wrap_angle,
)
from .matrices import (
    Factors,
    Gaussian,
    factorise,
    identity,
    log_densities_on_support,
    product,
    restrict,
    symmetric,
)
from .quadrature import trapezoid_weights

__all__ = [
    "Array", "Expr", "Factors", "Gaussian", "Symbols", "affine_nodes", "depends_on", "evaluate", "exp", "factorise",
    "identity", "is_affine", "iterate", "jacobian", "log", "log_densities_on_support", "maximum", "minimum", "ordered",
    "product", "restrict", "sqrt", "substitute", "symbols", "symmetric", "trapezoid_weights", "where", "wrap_all",
    "wrap_angle",
]  # fmt: skip
