"""Panels of the current posterior density. The axis limits follow the posterior mass, not the extent of the grid."""

import functools
import itertools
import math

import numpy as np
lazy from matplotlib.axes import Axes
lazy from scipy.ndimage import gaussian_filter

from ..api.internal import get_snapshot
from ..api.result import Result
from ..numerics import Array
from ..posterior.base import LEVELS
from .axes import (
    DARK_COLOUR,
    PRIMARY_COLOUR,
    SECONDARY_COLOUR,
    configure_parameter_axis,
    escape_text,
    get_parameter_title,
    is_logarithmic,
    set_title,
)
from .layout import Panel

_DRAW_COUNT = 300_000
_BIN_COUNT = 140
_CONTOUR_MASSES = (0.99, 0.95, 0.5)
_MAX_PLOTTED_POINTS = 4000
# In sds, by parameter count. With more parameters, the points that the draws come from are sparser.
_BANDWIDTHS = {2: 0.12, 3: 0.18, 4: 0.3}
_MAX_BANDWIDTH = 0.5


def build_marginal_panels(result: Result) -> list[Panel]:
    return [Panel(functools.partial(_draw_marginal, result, name), 1) for name in result.posterior.names]


def build_pair_panels(result: Result, max_count: int | None = None) -> list[Panel]:
    """Return a panel for each pair of parameters, or for the `max_count` most strongly correlated pairs."""
    dimensions = get_snapshot(result).config.space.dimensions
    if len(dimensions) < 2:
        return []
    draws_by_name = result.posterior.draw(_DRAW_COUNT, seed=0)
    draws = np.array([dimension.to_unconstrained(draws_by_name[name]) for name, dimension in dimensions.items()])
    absolute_correlations = abs(np.corrcoef(draws))
    ranked_pairs = sorted(itertools.combinations(range(len(draws)), 2), key=lambda pair: -absolute_correlations[pair])
    return [
        Panel(functools.partial(_draw_pair, result, list(pair), draws), 1) for pair in sorted(ranked_pairs[:max_count])
    ]


def _compute_limits(result: Result, index: int, margin: float) -> Array:
    """Return the axis limits of a parameter, on the unconstrained scale."""
    low, high = result.posterior.unconstrained_marginals()[index].quantile(np.array([0.001, 0.999]))
    return np.array([low - margin * (high - low), high + margin * (high - low)])


def _draw_marginal(result: Result, name: str, axes: Axes) -> None:
    posterior, dimension = result.posterior, get_snapshot(result).config.space.dimensions[name]
    index = posterior.names.index(name)
    marginal = posterior.unconstrained_marginals()[index]
    limits = _compute_limits(result, index, 0.08)
    unconstrained = np.linspace(limits[0], limits[1], 600)
    x = dimension.to_natural(unconstrained)
    # Densities are per unit of the axis as drawn, so that areas are probabilities on a log scale too.
    jacobian = np.exp(-dimension.log_jacobian(unconstrained)) * (x if is_logarithmic(dimension, x[0], x[-1]) else 1)
    density = np.interp(unconstrained, marginal.nodes, marginal.density, left=0, right=0) * jacobian
    prior = np.exp(dimension.log_prior(unconstrained)) * jacobian
    low, median, high = posterior.quantile(name, LEVELS)
    is_in_interval = (x >= low) & (x <= high)
    peak = min(density.max(), 3 * density[is_in_interval].max())
    ratio = peak / max(prior.max(), 1e-300)
    prior_factor = 10.0 ** math.floor(math.log10(ratio)) if ratio > 15 else 1.0
    axes.plot(x, density, color=PRIMARY_COLOUR, lw=1.3, label="posterior")
    axes.fill_between(x, 0, density, where=is_in_interval.tolist(), color=PRIMARY_COLOUR, alpha=0.22, lw=0)
    axes.vlines(median, 0, np.interp(median, x, density), color=PRIMARY_COLOUR, lw=0.8)
    label = "prior" if prior_factor == 1 else f"prior \N{MULTIPLICATION SIGN} {prior_factor:g}"
    axes.plot(x, prior * prior_factor, "--", color=SECONDARY_COLOUR, lw=1.3, label=label)
    configure_parameter_axis(axes, "x", dimension, x[0], x[-1])
    axes.set(ylim=(0, 1.3 * peak), yticks=[])
    axes.spines["left"].set_visible(False)
    set_title(axes, get_parameter_title(result, name))


def _draw_pair(result: Result, pair: list[int], draws: Array, axes: Axes) -> None:
    names = [result.posterior.names[index] for index in pair]
    dimensions = [get_snapshot(result).config.space.dimensions[name] for name in names]
    limits = np.array([_compute_limits(result, index, 0.15) for index in pair])

    def to_natural(points: Array) -> list[Array]:
        return [dimension.to_natural(u) for dimension, u in zip(dimensions, points, strict=True)]

    mesh, enclosed_mass = _estimate_density_regions(draws[pair], _BANDWIDTHS.get(len(draws), _MAX_BANDWIDTH))
    fill_colours = [(PRIMARY_COLOUR, alpha) for alpha in (0.6, 0.33, 0.13)]
    axes.contourf(*to_natural(mesh), enclosed_mass, levels=[0, *sorted(_CONTOUR_MASSES)], colors=fill_colours)
    grid_points = np.unique(result.grid.points[pair], axis=1)
    grid_points = grid_points[:, ((grid_points >= limits[:, :1]) & (grid_points <= limits[:, 1:])).all(axis=0)]
    if grid_points.shape[1] > _MAX_PLOTTED_POINTS:
        grid_points = np.random.default_rng(0).choice(grid_points, _MAX_PLOTTED_POINTS // 2, replace=False, axis=1)
    axes.plot(
        *to_natural(grid_points),
        ".",
        ms=2.2 if grid_points.shape[1] < 1000 else 1.2,
        mew=0,
        color=DARK_COLOUR,
        alpha=0.7,
    )
    (left, right), (bottom, top) = to_natural(limits)
    configure_parameter_axis(axes, "x", dimensions[0], left, right)
    configure_parameter_axis(axes, "y", dimensions[1], bottom, top)
    axes.set_xlabel(escape_text(get_parameter_title(result, names[0])), fontsize=9)
    axes.set_ylabel(escape_text(get_parameter_title(result, names[1])), fontsize=9)
    set_title(axes, "50, 95 and 99% regions; grid points")


def _estimate_density_regions(draws: Array, bandwidth: float) -> tuple[Array, Array]:
    """Return a mesh, (2, bins, bins), and at each node the total mass of all nodes with at least its density.

    The histogram is of the whitened `draws`, which are shrunk to offset the widening by the Gaussian smoothing.
    """
    centre, cholesky_factor = draws.mean(axis=1, keepdims=True), np.linalg.cholesky(np.cov(draws))
    whitened = np.linalg.solve(cholesky_factor, draws - centre) * math.sqrt(1 - bandwidth**2)
    ranges = np.quantile(whitened, [1e-4, 1 - 1e-4], axis=1).T + np.array([-3, 3]) * bandwidth
    counts, *edges = np.histogram2d(whitened[0], whitened[1], _BIN_COUNT, ranges)
    density = gaussian_filter(counts, bandwidth * _BIN_COUNT / np.diff(ranges)[:, 0]).ravel()
    order, enclosed_mass = np.argsort(-density), np.empty(density.size)
    enclosed_mass[order] = np.cumsum(density[order]) / density.sum()
    mesh = np.array(np.meshgrid(*((edge[1:] + edge[:-1]) / 2 for edge in edges), indexing="ij"))
    return centre[..., None] + np.einsum("ij,jkl->ikl", cholesky_factor, mesh), enclosed_mass.reshape(counts.shape)
