"""The interface that each kind of component implements. Write components as frozen attrs classes."""

from ..models.average import Average
from ..models.block import Block
from ..models.equations import Equations
from ..models.family import Family
from ..models.model import Model
from ..models.parameters import DataScale
from ..models.prior import Prior
from ..posterior.space import Dimension, Space
from .attribute_docs import document_attributes
from .filter import Filter
from .gaussian_filter import GaussianFilter
from .grid_adapter import GridAdapter, GridCheck, Proposal
from .initializer import Initializer
from .interpolator import Interpolator, Surface
from .noisy_filter import NoisyFilter
from .scaled_filter import ScaledFilter
from .scatter_adapter import Mode, ScatterAdapter, ScatterCheck
from .update_rule import FadingRule, TemperedRule, UpdateRule

CONTRACT_VERSION = 1
"""The version of these interfaces. A plugin module declares the version that it implements as `SBMI_CONTRACT`."""

__all__ = [
    "CONTRACT_VERSION", "Average", "Block", "FadingRule", "Family", "Filter", "GaussianFilter", "GridAdapter",
    "GridCheck", "Initializer", "Interpolator", "Mode", "Model", "NoisyFilter", "Prior", "Proposal", "ScaledFilter",
    "ScatterAdapter", "ScatterCheck", "Surface", "TemperedRule", "UpdateRule",
]  # fmt: skip

document_attributes(*(value for name in __all__ if isinstance(value := globals()[name], type)))
# The contracts' methods receive or return instances of these.
document_attributes(Filter.Candidate, DataScale, Dimension, Equations, Space)
