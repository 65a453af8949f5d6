import numpy as np
from scipy import stats

from sbmi_framework.analysis.filtering_distributions import describe_normal_mixture
from sbmi_framework.predictive.marginals import NormalMixture


def test_mixture_of_point_masses_has_their_quantiles():
    means, variances = np.array([[3.0, 1.0, 2.0], [5.0, 5.0, 5.0]]), np.array([[0.0, 0.0, 0.0], [4.0, 4.0, 4.0]])
    actual = describe_normal_mixture(NormalMixture(np.array([0.1, 0.3, 0.6]), means, variances), [0.2, 0.5, 0.95])
    np.testing.assert_allclose(actual, [[1.8, 0.6, 1, 2, 3], [5, 2, *stats.norm(5, 2).ppf([0.2, 0.5, 0.95])]])
