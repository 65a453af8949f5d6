"""Automatic selection of a filter from the structure of the model."""

import functools
from typing import Any, NoReturn

import attrs
import numpy as np

import sbmi_framework as sbmi
from sbmi_framework.numerics import jacobian

from ..shared.hurdle import get_hurdle
from ..shared.scale_mixture import match_student_t_observation
from .ekf import Extended
from .finite_state import FiniteState
from .gaussian_sum import GaussianSum
from .hurdle import Hurdle
from .innovations import Innovations
from .kalman import Kalman
from .particle import Particle
from .point_mass import PointMass
from .quadrature import Quadrature
from .scaled_kalman import ScaledKalman
from .sequential_quadrature import SequentialQuadrature, split_observation_model
from .shared.angles import has_linear_angle
from .shared.correction import CorrectionMixin
from .shared.sampling import supports_path_sampling
from .ukf import Unscented


@attrs.frozen
class Auto(CorrectionMixin):
    """Selects the installed filter with the highest priority that accepts the model.

    Among the built-in ones that is a fast exact filter if there is one, otherwise the fastest whose bias can be
    corrected, and last the particle filter.
    """

    terms = Kalman.terms
    state_laws = (sbmi.Distribution,)
    corrects_other_filters = supports_profiles = True

    @classmethod
    def list_candidates(cls) -> list[sbmi.Filter.Candidate]:
        """Declare the priorities of the built-in filters."""
        return [
            cls.Candidate(100, Hurdle(sizes="auto"), lambda equations: get_hurdle(equations) is not None),
            cls.Candidate(100, Innovations(), lambda equations: equations.profiles is not None),
            cls.Candidate(100, ScaledKalman(), lambda equations: equations.has_relative_variances),
            cls.Candidate(90, Kalman()),
            cls.Candidate(90, FiniteState(), lambda equations: not equations.has_gaussian_state),
            # With one parameter, bias correction of another filter would cost about as much as the lattice itself.
            cls.Candidate(80, PointMass(), lambda equations: len(equations.parameters) <= 1),
            # A single Gaussian is many times faster than a Gaussian sum, and sampling the precisions removes its bias.
            cls.Candidate(70, Quadrature(), _has_student_t_noise),
            # A Gaussian sum branches for each series, which is too expensive for the many points of such models.
            cls.Candidate(70, SequentialQuadrature(), _is_large_student_t_panel),
            cls.Candidate(60, GaussianSum()),
            cls.Candidate(55, PointMass(), lambda equations: not _has_unimodal_filtering_density(equations)),
            # The error is due to the Gaussian approximation, so more nodes do not reduce it.
            cls.Candidate(
                50, Quadrature(nodes=1), lambda equations: equations.state_size == 1 and _has_concave_signal(equations)
            ),
            cls.Candidate(50, Quadrature(nodes=3), _has_concave_signal),
            # Quadrature would search for a mode of the periodic density, and could find it at any turn.
            cls.Candidate(45, Extended(), has_linear_angle),
            cls.Candidate(40, Quadrature()),
            cls.Candidate(35, PointMass()),
            cls.Candidate(30, SequentialQuadrature()),
            cls.Candidate(25, Unscented()),
            cls.Candidate(20, Extended()),
            cls.Candidate(10, Particle()),
        ]

    def choose(self, equations: sbmi.Equations) -> sbmi.Filter:
        # If no filter accepts the model, the host reports the particle filter's reason.
        return next(sbmi.rank_filters(equations), Particle())

    def reference(self, equations: sbmi.Equations) -> sbmi.Filter | None:
        """Return the highest-ranked filter that is exact and deterministic."""
        deterministic_filters = (
            filter for filter in sbmi.rank_filters(equations) if not isinstance(filter, sbmi.NoisyFilter)
        )
        return next((filter for filter in deterministic_filters if filter.is_exact(equations)), None)

    def initial_state(self, *arguments: Any, **options: Any) -> NoReturn:
        raise TypeError("The filter auto only selects another filter. Call `choose(equations)` and use its result.")

    advance = moments = initial_state


def _has_student_t_noise(equations: sbmi.Equations) -> bool:
    return equations.has_linear_transition and match_student_t_observation(equations) is not None


def _is_large_student_t_panel(equations: sbmi.Equations) -> bool:
    return (
        equations.has_linear_transition
        and len(equations.parameters) >= 6
        and all(map(match_student_t_observation, split_observation_model(equations)))
    )


def _has_concave_signal(equations: sbmi.Equations) -> bool:
    """Return whether the observation's log density is concave in one linear signal."""
    return supports_path_sampling(equations) and _is_log_concave(equations)


def _has_unimodal_filtering_density(equations: sbmi.Equations) -> bool:
    """Return whether the transition is linear and the observation density is log-concave in a scalar state.

    The filtering density is then log-concave too, so the bias of a Gaussian approximation is small enough to correct.
    """
    # With many parameters a lattice at every point is too slow, so bias correction must also cover a nonlinear
    # transition.
    allows_nonlinear_transition = equations.has_gaussian_state and len(equations.parameters) >= 4
    is_transition_supported = equations.has_linear_transition or allows_nonlinear_transition
    return equations.state_size == 1 and is_transition_supported and _is_log_concave(equations)


@functools.lru_cache(maxsize=64)
def _is_log_concave(equations: sbmi.Equations) -> bool:
    """Test at random points whether the observation density is log-concave in each state component."""
    slopes = jacobian(equations.observation.log_density(equations.y), equations.x)
    curvatures = [jacobian(slope, equations.x[[i]])[0] for i, slope in enumerate(slopes)]
    rng = np.random.default_rng(0)
    probe_count = 2000
    x = rng.normal(size=(equations.state_size, probe_count)) * 10 ** rng.uniform(-1, 2, probe_count)
    parameters = rng.choice([0.1, 0.5, 0.9, 3.0], (len(equations.parameters), probe_count))
    row = rng.choice([1.0, 2.0, 5.0, 30.0], (equations.row_width, probe_count))
    return not (equations.at(parameters, x, row)(curvatures) > 1e-9).any()
