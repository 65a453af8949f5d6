"""Online Bayesian inference for the static parameters of state-space models."""

from .contracts import (
    CONTRACT_VERSION,
    Average,
    FadingRule,
    Family,
    Filter,
    GaussianFilter,
    GridAdapter,
    GridCheck,
    Initializer,
    Interpolator,
    Mode,
    Model,
    NoisyFilter,
    Prior,
    Proposal,
    ScaledFilter,
    ScatterAdapter,
    ScatterCheck,
    Surface,
    TemperedRule,
    UpdateRule,
)
from .distributions import (
    Binomial,
    Categorical,
    Distribution,
    LogDensity,
    Mixture,
    NegativeBinomial,
    Noise,
    Normal,
    Poisson,
    Simulator,
    StudentT,
    Switching,
    Transformed,
    VonMises,
    WrappedNormal,
)
from .errors import InferenceError, InputError, SbmiError, SbmiWarning
from .models.block import Block, Common
from .models.equations import Equations
from .models.family import set_family_resolver as _set_family_resolver
from .models.formula import Formula
from .models.parameters import DataScale, Parameter
from .models.profile import Profile, Profiles
from .posterior.grid import Grid
from .posterior.space import Dimension, Space
from .registry.discovery import component, register
from .registry.discovery import resolve_family as _resolve_family
from .registry.filter_selection import rank_filters
from .registry.hookspecs import hookimpl
from .registry.models import block, model
lazy from .api.engine import Engine, load
lazy from .api.result import Result
lazy from .batch.many import fit_many
lazy from .evaluation.backtests.many_series import backtest

# These import numba, which `sbmi --help` does not need.
lazy from .evaluation.backtests.results import Backtest
lazy from .evaluation.comparison import compare
lazy from .evaluation.impact import impact
lazy from .evaluation.impact_result import Impact
lazy from .model_checks import Misfit
lazy from .posterior.base import Posterior

__all__ = [
    "CONTRACT_VERSION",
    "Average",
    "Backtest",
    "Binomial",
    "Block",
    "Categorical",
    "Common",
    "DataScale",
    "Dimension",
    "Distribution",
    "Engine",
    "Equations",
    "FadingRule",
    "Family",
    "Filter",
    "Formula",
    "GaussianFilter",
    "Grid",
    "GridAdapter",
    "GridCheck",
    "Impact",
    "InferenceError",
    "Initializer",
    "InputError",
    "Interpolator",
    "LogDensity",
    "Misfit",
    "Mixture",
    "Mode",
    "Model",
    "NegativeBinomial",
    "Noise",
    "NoisyFilter",
    "Normal",
    "Parameter",
    "Poisson",
    "Posterior",
    "Prior",
    "Profile",
    "Profiles",
    "Proposal",
    "Result",
    "SbmiError",
    "SbmiWarning",
    "ScaledFilter",
    "ScatterAdapter",
    "ScatterCheck",
    "Simulator",
    "Space",
    "StudentT",
    "Surface",
    "Switching",
    "TemperedRule",
    "Transformed",
    "UpdateRule",
    "VonMises",
    "WrappedNormal",
    "backtest",
    "block",
    "compare",
    "component",
    "fit_many",
    "hookimpl",
    "impact",
    "load",
    "model",
    "rank_filters",
    "register",
]

# Dependency injection: `Formula` accepts a family by name, but `models` is below `registry` and cannot import it.
# Python runs this module before any submodule, so a worker that unpickles a formula also has the resolver.
_set_family_resolver(_resolve_family)
