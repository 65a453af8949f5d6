"""Unimodal log densities with a known mode, used as test inputs for adapters and interpolators."""

import attrs
import numpy as np
from hypothesis import strategies as st

from ...numerics import Array
from ...posterior.grid import Grid


@attrs.frozen(eq=False)
class UnimodalDensity:
    """A unimodal log density. `centre` and `width` are relative to `grid`: each axis runs from 0 to 1."""

    grid: Grid
    centre: tuple[float, ...]
    width: float
    correlation: float
    skewed: bool
    """If true, the log density decreases exponentially on one side, like the log likelihood of a log variance."""

    def evaluate(self, grid: Grid) -> Array:
        """Return the log density on a grid in any frame, with shape `grid.shape`. It is 0 at the mode."""
        base_grid = self.grid
        coordinates = grid.coordinates
        if not grid.shares_frame(base_grid):
            coordinates = grid.points
            if base_grid.basis is not None and base_grid.origin is not None:
                coordinates = np.linalg.solve(base_grid.basis, coordinates - base_grid.origin[:, None]).astype(float)
        starts, spans = np.array([(axis[0], np.ptp(axis)) for axis in base_grid.axes]).T[..., None]
        z_scores = ((coordinates - starts) / spans - np.array(self.centre)[:, None]) / self.width
        z_scores[1:] = (z_scores[1:] - self.correlation * z_scores[0]) / np.sqrt(1 - self.correlation**2)
        penalties = 4 * (np.expm1(np.minimum(-z_scores / 2, 200)) + z_scores / 2) if self.skewed else z_scores**2 / 2
        return -penalties.sum(axis=0).reshape(grid.shape)  # type: ignore[no-any-return]


@st.composite
def unimodal_densities(
    draw: st.DrawFn,
    grids: st.SearchStrategy[Grid],
    centres: tuple[float, ...] = (0.5, 0.3, 0.0, 1.0, 1.4, -0.6),
    widths: tuple[float, ...] = (0.2, 0.05, 1.0, 0.01),
) -> UnimodalDensity:
    grid = draw(grids)
    centre = tuple(draw(st.sampled_from(centres)) for _ in grid.axes)
    correlation = draw(st.sampled_from([0.0, 0.6, -0.95])) if len(grid.axes) > 1 else 0.0
    return UnimodalDensity(grid, centre, draw(st.sampled_from(widths)), correlation, draw(st.booleans()))


_LINE = Grid([[-3.0, -2.0, -1.5, -1.0, 0.1, 1.0, 1.3, 2.0, 4.0]])
_PLANE = Grid([np.linspace(7.1, 7.16, 7), [0.0, 1.0, 1.5, 3.0, 4.0, 5.0]])
_VOLUME = Grid([[0.0, 1.0, 2.0, 2.5, 4.0], [-3.0, -2.0, -1.0, 0.0], [1.0, 1.3, 2.0]])
_TILTED_PLANE = Grid(_PLANE.axes, np.array([1.0, 2.0]), np.array([[1.0, 0.0], [0.5, 1.0]]))

INTERIOR_DENSITIES = [
    UnimodalDensity(_LINE, (0.5,), 0.2, 0.0, False),
    UnimodalDensity(_LINE, (0.3,), 0.01, 0.0, False),
    UnimodalDensity(_PLANE, (0.3, 0.7), 0.03, 0.6, False),
]
"""Gaussian densities whose mass is inside the grid."""
EXTERIOR_DENSITIES = [
    *(UnimodalDensity(_LINE, (centre,), 0.2, 0.0, False) for centre in (1.4, -0.4)),
    *(UnimodalDensity(_PLANE, centre, 0.2, 0.0, False) for centre in ((0.5, 1.4), (-0.4, 0.5), (1.0, 0.0))),
]
"""Gaussian densities whose mode is on or beyond an edge of the grid."""
UNTILTED_DENSITIES = [
    *INTERIOR_DENSITIES,
    *EXTERIOR_DENSITIES,
    *(UnimodalDensity(_LINE, (centre,), 0.01, 0.0, True) for centre in (0.0, 1.0)),
    UnimodalDensity(_VOLUME, (0.3, 1.0, 0.5), 0.05, 0.6, True),
]
FIXED_DENSITIES = [*UNTILTED_DENSITIES, UnimodalDensity(_TILTED_PLANE, (0.5, 1.0), 0.2, -0.95, False)]
SMOOTH_DENSITIES = [
    UnimodalDensity(_LINE, (0.3,), 0.5, 0.0, True),
    UnimodalDensity(_PLANE, (1.0, 0.3), 0.5, 0.6, False),
    UnimodalDensity(_TILTED_PLANE, (0.5, 0.5), 1.0, 0.0, False),
]
"""Densities that change by at most a few nats between nodes."""
