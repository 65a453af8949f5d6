"""The point-mass filter: the full density of a scalar state, in a representation that suits its distributions."""

from collections.abc import Mapping
from typing import Any

import attrs
import numpy as np

import sbmi_framework as sbmi
from sbmi_framework import fields
from sbmi_framework.numerics import Array

from ..finite_state import FiniteState
from .counts import CountFilter
from .panels import PanelFilter
from .uniform_lattice import UniformLatticeFilter


@attrs.frozen
class PointMass(sbmi.Filter):
    """A point-mass filter for a scalar state: exact up to its resolution, with any number of modes.

    Each step adapts the lattice's range and spacing. A point fails if its density cannot be resolved, or if its
    observation lies 60 standard deviations into the tail.
    """

    nodes: int = fields.number(256, at_least=64, at_most=8192, whole=True)
    """The maximum number of nodes retained between steps. Nodes are placed only where there is probability mass."""

    terms = ("predictive", "observation", "state_prediction", "state_filtering")
    tolerance = 1e-3
    costly = True
    state_laws = (sbmi.Distribution,)

    def refusal(self, equations: sbmi.Equations) -> str | None:
        if equations.state_size > 1:
            return f"it requires a scalar state, and this state has {equations.state_size} components"
        if equations.has_diffuse_angle:
            return "the initial state spans several turns of an observed angle, each of which would remain a mode"
        return self._select_implementation(equations).refusal(equations)

    def is_exact(self, equations: sbmi.Equations) -> bool:
        return True

    def initial_state(self, equations: sbmi.Equations, parameters: Array) -> Array:
        return self._select_implementation(equations).initial_state(equations, parameters)

    def advance(
        self, equations: sbmi.Equations, parameters: Array, state: Array, rows: Array, terms: tuple[str, ...]
    ) -> tuple[Array, Mapping[str, Array]]:
        return self._select_implementation(equations).advance(equations, parameters, state, rows, terms)

    def advance_with_states(
        self, equations: sbmi.Equations, parameters: Array, state: Array, rows: Array, terms: tuple[str, ...]
    ) -> tuple[Array, Mapping[str, Array]]:
        return self._select_implementation(equations).advance_with_states(equations, parameters, state, rows, terms)

    def moments(self, equations: sbmi.Equations, state: Array) -> tuple[Array, Array]:
        return self._select_implementation(equations).moments(equations, state)

    def draw(self, equations: sbmi.Equations, state: Array, rng: np.random.Generator) -> Array:
        return self._select_implementation(equations).draw(equations, state, rng)

    def draw_at(self, equations: sbmi.Equations, state: Array, points: Any, rng: np.random.Generator) -> Array:
        return self._select_implementation(equations).draw_at(equations, state, points, rng)

    def draw_paths(
        self, equations: sbmi.Equations, parameters: Array, rows: Array, count: int, rng: np.random.Generator
    ) -> Array | None:
        return self._select_implementation(equations).draw_paths(equations, parameters, rows, count, rng)

    def unconstrain(self, equations: sbmi.Equations, state: Array) -> Array:
        return self._select_implementation(equations).unconstrain(equations, state)

    def constrain(self, equations: sbmi.Equations, coordinates: Array) -> Array:
        return self._select_implementation(equations).constrain(equations, coordinates)

    def _select_implementation(self, equations: sbmi.Equations) -> sbmi.Filter:
        if equations.has_gaussian_state:
            return UniformLatticeFilter(self.nodes)
        if equations.chain:
            return FiniteState()
        is_count = equations.transition.discrete[0] and equations.transition.has_density
        return CountFilter(self.nodes) if is_count else PanelFilter(self.nodes // 3)
