import numpy as np
import pytest

from sbmi_framework.numerics.elementwise import compute_exp, compute_log


@pytest.mark.parametrize(("function", "ufunc"), [(compute_exp, np.exp), (compute_log, np.log)])
@pytest.mark.parametrize("size", [10, 3000])
def test_matches_numpy_on_special_values_and_transposed_arrays(function, ufunc, size):
    values = np.random.default_rng(0).normal(0, 50, (size, 2)).T
    values[0, :5] = 0, np.nan, np.inf, -np.inf, 800
    with np.errstate(all="ignore"):
        np.testing.assert_allclose(function(values), ufunc(values), rtol=1e-15)
