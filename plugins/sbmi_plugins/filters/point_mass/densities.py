"""The densities of a scalar state and of the observation, compiled for the point-mass kernels that take any density.

The state's distribution is treated as a mixture, whose components are its alternatives.
"""

import functools
import math
from typing import Any, NamedTuple

import sbmi_framework as sbmi
from sbmi_framework.numerics import (
    Array,
    Expr,
    Symbols,
    log,
    maximum,
    sqrt,
    substitute,
    symbols,
    where,
)
from sbmi_framework.numerics.kernels import Function

from ...shared.hoisting import find_loop_invariants

# The input rows of the functions: the previous state, the next state, and the minimum sd of a Gaussian transition.
# The observation's density reads its state from the first row.
PREVIOUS_STATE, NEXT_STATE, MIN_NOISE_SD = range(3)
# The summary of alternative k is in these output rows, plus 3 * k.
PROBABILITY, LOCATION, SCALE = range(3)


class CompiledDensities(NamedTuple):
    """The compiled functions of one state distribution, initial or transition, and of the observation."""

    functions: list[Function]
    """Three: each alternative's weighted log density; each alternative's summary; the observation's log density."""
    fixed: Symbols
    """The subexpressions that depend on the parameters alone, whose values the functions take as their parameters."""
    alternative_count: int

    def bind_rows(self, rows: Array) -> list[Any]:
        """Return each function as `apply_model` takes it: `(address, block width, extended rows, constants)`."""
        return [
            (function.address, function.width, function.extend(rows), function.constants) for function in self.functions
        ]


@functools.lru_cache(maxsize=64)
def compile_densities(equations: sbmi.Equations, method_name: str) -> CompiledDensities:
    """Compile the state distribution that `method_name`, "initial" or "transition", names."""
    alternatives = [
        (probability, distribution.split()[0])
        for probability, distribution in getattr(equations, method_name).alternatives()
    ]
    inputs, log_densities, summaries = symbols("state", 3), [], []
    max_scale = functools.reduce(
        maximum, [_get_location_and_scale(distribution)[1] for _, distribution in alternatives]
    )
    for probability, distribution in alternatives:
        location, scale = _get_location_and_scale(distribution)
        log_density = distribution.log_density_anywhere(inputs[[NEXT_STATE]])
        if isinstance(distribution, sbmi.Normal):
            # A transition without noise has no density, so it gets a negligible sd.
            scale = maximum(scale, inputs[MIN_NOISE_SD] + 1e-9 * abs(location) + where(scale == 0, 1e-5 * max_scale, 0))
            log_density = -0.5 * ((inputs[NEXT_STATE] - location) * (1 / scale)) ** 2 - log(
                scale * math.sqrt(2 * math.pi)
            )
        log_densities.append(log(probability) + log_density)
        summaries += [probability, location, scale]
    output_groups = [log_densities, summaries, [equations.observation.log_density_anywhere(equations.y)]]
    fixed = find_loop_invariants([*outputs for outputs in output_groups])
    hoisted_groups = [substitute(outputs, fixed, symbols("parameter", len(fixed))) for outputs in output_groups]
    return CompiledDensities(
        [Function(list(outputs), 3, equations.row_width) for outputs in hoisted_groups], fixed, len(alternatives)
    )


def _get_location_and_scale(distribution: sbmi.Distribution) -> tuple[Expr, Expr]:
    if location_and_scale := distribution.bulk():
        return location_and_scale
    moments = distribution.moments()
    assert moments is not None, "a count distribution must have moments"
    return moments.mean[0], sqrt(moments.covariance[0, 0])
