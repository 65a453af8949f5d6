"""The exact methods against which the host measures an approximate filter's bias: lattices and sampling."""

import sbmi_framework as sbmi
from sbmi_framework.numerics import Array

from ...shared.scale_mixture import match_student_t_observation
from ..point_mass import PointMass
from .hermite import Hermite
from .sampling import SamplingCorrectionMixin, supports_path_sampling


class CorrectionMixin(SamplingCorrectionMixin):
    """Mixin that corrects a filter by a lattice if the state is scalar, and otherwise by sampling."""

    def reference(self, equations: sbmi.Equations) -> sbmi.Filter | None:
        return None if PointMass().refusal(equations) else PointMass()

    def quick_reference(self, equations: sbmi.Equations) -> sbmi.Filter | None:
        is_supported = (
            equations.state_size == 1
            and equations.has_linear_transition
            and not equations.untransformed.is_linear_gaussian
            and not match_student_t_observation(equations)
        )
        return Hermite() if is_supported else None

    def prefers_sampling(self, equations: sbmi.Equations) -> bool:
        """Prefer sampling for Student-t noise, since a lattice cannot resolve both a narrow peak and its tails."""
        return supports_path_sampling(equations) and match_student_t_observation(equations) is not None

    def refined_log_likelihood(self, equations: sbmi.Equations, parameters: Array, rows: Array) -> Array | None:
        estimate = (
            self.sampled_log_likelihood(equations, parameters, rows) if supports_path_sampling(equations) else None
        )
        return None if estimate is None else estimate[0]
