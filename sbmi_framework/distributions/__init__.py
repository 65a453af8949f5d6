"""The probability distributions that a model's equations return."""

from .angles import VonMises, WrappedNormal
from .base import Branch, Distribution, Values, align_angles
from .composite import Independent, Mixture, Switching, as_distribution
from .counts import Binomial, Categorical, NegativeBinomial, Poisson
from .log_density import LogDensity
from .noise import Noise
from .normal import MAX_COVARIANCE_SIZE, Normal
from .simulator import Simulator
from .student_t import StudentT
from .transformed import Transformed

__all__ = [
    "MAX_COVARIANCE_SIZE",
    "Binomial",
    "Branch",
    "Categorical",
    "Distribution",
    "Independent",
    "LogDensity",
    "Mixture",
    "NegativeBinomial",
    "Noise",
    "Normal",
    "Poisson",
    "Simulator",
    "StudentT",
    "Switching",
    "Transformed",
    "Values",
    "VonMises",
    "WrappedNormal",
    "align_angles",
    "as_distribution",
]
