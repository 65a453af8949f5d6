"""`jit` computes what Python does, although it replaces parts of numba's compiler."""

import numba
import numpy as np
import pytest
from numba.core.errors import TypingError
from numba.core.postproc import PostProcessor
from numba.core.target_extension import jit_registry
from numba.core.types.functions import BaseFunction

from sbmi_framework.numerics.codegen.dispatch import create_dispatcher
from sbmi_framework.numerics.jit import jit


def access_elements(matrix, flags, counts):
    total = matrix[-1, np.uint8(1)] + matrix[np.int32(-2)][-3] + matrix.T[2, 1]
    flags[-1] = not flags[0]
    counts[1] = 2.9
    matrix[0, -1] = counts[-1]
    matrix[1] = total
    return min(total, 100), max(counts[0], int(matrix[0, 2]))


@pytest.mark.parametrize("columns", [np.s_[:], np.s_[::-2]], ids=["contiguous", "strided"])
def test_element_access_matches_numpy(columns):
    actual, expected = (
        [np.arange(18.0).reshape(3, 6)[:, columns], np.array([False, False]), np.array([7, 8, 9], np.int16)]
        for _ in range(2)
    )
    assert jit(access_elements)(*actual) == access_elements(*expected)
    for actual_array, expected_array in zip(actual, expected, strict=True):
        np.testing.assert_array_equal(actual_array, expected_array)


def test_bounds_checks_and_read_only_arrays_are_enforced():
    def set_element(values, index):
        values[index] = 1

    checked = create_dispatcher(set_element, boundscheck=True)
    with pytest.raises(IndexError):
        checked(np.zeros(2), 2)
    with pytest.raises(TypingError):
        checked(np.broadcast_to(0.0, 2), 0)


@jit
def _iter_squares(count):
    for index in range(count):
        yield index * index


def use_language_features(values):
    def scale(value):
        return 2 * value

    if len(values) == 0:
        raise ValueError("`values` is empty")
    total = 0.0
    for square in _iter_squares(4):
        total += square
    return total + sum([scale(value) for value in values]) + np.sort(values + 1)[0]


def test_closures_generators_lists_and_exceptions_are_supported():
    compiled = jit(use_language_features)
    assert compiled(np.array([3.0, 1.0])) == 14 + 8 + 2
    with pytest.raises(ValueError, match="empty"):
        compiled(np.empty(0))


def test_numba_is_restored_after_failed_compilation():
    originals = BaseFunction.get_call_type, PostProcessor.run, dict(jit_registry)
    with pytest.raises(TypingError):
        jit(lambda x: x.absent)(1.0)
    assert (BaseFunction.get_call_type, PostProcessor.run, dict(jit_registry)) == originals
    assert numba.njit(lambda x: min(x, 2))(3) == 2
