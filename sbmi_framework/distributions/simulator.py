"""A distribution defined only by a sampling function."""

from collections.abc import Callable
from typing import Any, NoReturn

import attrs
import numpy as np

from ..errors import InputError
from ..numerics import Symbols, ordered, substitute, symbols, wrap_all
from ..tracing import trace_function
from .base import Distribution
from .noise import Noise

SIMULATOR_NOISE_GROUP = "simulated"
"""The symbol group of the random variates with which a simulator is traced."""


@attrs.frozen(init=False, eq=False)
class Simulator(Distribution):
    """A state distribution defined by a sampling function: `Simulator(lambda random: ...)`. It has no density.

    Parameters
    ----------
    function : callable
        Takes a `Noise`, and returns the state as a number or a flat list of numbers.

    Raises
    ------
    ValueError
        If `function` returns an array with more than one dimension.
    """

    outputs: Symbols

    def __init__(self, function: Callable[[Noise], Any]) -> None:
        noise = Noise(SIMULATOR_NOISE_GROUP)

        def convert_state(state: Any) -> Symbols:
            # Tracing calls the function once per branch path, and every call must use the same symbols.
            noise.count = 0
            outputs = np.atleast_1d(wrap_all(state))
            if outputs.ndim > 1:
                raise ValueError("a Simulator must return a number or a flat list of numbers")
            return outputs

        self.__attrs_init__(trace_function(function, noise, convert=convert_state))

    @property
    def size(self) -> int:
        return len(self.outputs)

    @property
    def has_density(self) -> bool:
        return False

    def log_density(self, *arguments: Any, **options: Any) -> NoReturn:
        raise InputError("A Simulator has no density; it can only be sampled.")

    cdf = log_density

    def moments(self) -> None:
        return None

    def draw(self, noise: Noise) -> Symbols:
        used_indices = [
            node.value[1]
            for node in ordered(self.outputs)
            if node.op == "symbol" and node.value[0] == SIMULATOR_NOISE_GROUP
        ]
        traced_variates = symbols(SIMULATOR_NOISE_GROUP, max(used_indices, default=-1) + 1)
        return wrap_all(substitute(self.outputs, traced_variates, [noise.normal() for _ in traced_variates]))
