"""The Sobol sequence. `scipy.stats.qmc` gives the same points, but importing it takes longer than most fits."""

import numpy as np
from numpy.typing import NDArray

# For each dimension from the second on: (primitive polynomial, *initial direction numbers). From Joe and Kuo (2008),
# "Constructing Sobol sequences with better two-dimensional projections".
_DIRECTION_TABLE = [
    (3, 1), (7, 1, 3), (11, 1, 3, 1), (13, 1, 1, 1), (19, 1, 1, 3, 3), (25, 1, 3, 5, 13), (37, 1, 1, 5, 5, 17),
    (41, 1, 1, 5, 5, 5), (47, 1, 1, 7, 11, 19), (55, 1, 1, 5, 1, 1), (59, 1, 1, 1, 3, 11), (61, 1, 3, 5, 5, 31),
    (67, 1, 3, 3, 9, 7, 49), (91, 1, 1, 1, 15, 21, 21), (97, 1, 3, 1, 13, 27, 49), (103, 1, 1, 1, 15, 7, 5),
    (109, 1, 3, 1, 15, 13, 25), (115, 1, 1, 5, 5, 19, 61), (131, 1, 3, 7, 11, 23, 15, 103),
    (137, 1, 3, 7, 13, 13, 15, 69), (143, 1, 1, 3, 13, 7, 35, 63), (145, 1, 3, 5, 9, 1, 25, 53),
    (157, 1, 3, 1, 13, 9, 35, 107), (167, 1, 3, 1, 5, 27, 61, 31), (171, 1, 1, 5, 11, 19, 41, 61),
    (185, 1, 3, 5, 3, 3, 13, 69), (191, 1, 1, 7, 13, 1, 19, 1), (193, 1, 3, 7, 5, 13, 19, 59),
    (203, 1, 1, 3, 9, 25, 29, 41), (211, 1, 3, 5, 13, 23, 1, 55), (213, 1, 3, 7, 3, 13, 59, 17),
    (229, 1, 3, 1, 3, 5, 53, 69), (239, 1, 1, 5, 5, 23, 33, 13), (241, 1, 1, 7, 7, 1, 61, 123),
    (247, 1, 1, 7, 9, 13, 61, 49), (253, 1, 3, 3, 5, 3, 55, 33), (285, 1, 3, 1, 15, 31, 13, 49, 245),
    (299, 1, 3, 5, 15, 31, 59, 63, 97), (301, 1, 3, 1, 11, 11, 11, 77, 249),
]  # fmt: skip


def generate_sobol_points(dimension_count: int, log2_point_count: int, bit_count: int) -> NDArray[np.uint32]:
    """Return the first `2**log2_point_count` points in Gray code order, as `bit_count`-bit integers.

    The shape is (dimension_count, points).
    """
    if dimension_count > len(_DIRECTION_TABLE) + 1:
        raise ValueError(f"`dimension_count` must be at most {len(_DIRECTION_TABLE) + 1}; got {dimension_count}")
    direction_numbers = [
        [1] * log2_point_count,
        *(_compute_direction_numbers(log2_point_count, *entry) for entry in _DIRECTION_TABLE[: dimension_count - 1]),
    ]
    points = np.zeros((dimension_count, 1), np.uint32)
    for digit, column in enumerate(np.array(direction_numbers, np.uint32).T, start=1):
        points = np.hstack([points, points[:, ::-1] ^ (column[:, None] << np.uint32(bit_count - digit))])
    return points


def _compute_direction_numbers(count: int, polynomial: int, *initial_numbers: int) -> list[int]:
    """Extend `initial_numbers` to `count` direction numbers by the recurrence of the primitive `polynomial`."""
    numbers, degree = list(initial_numbers), len(initial_numbers)
    while len(numbers) < count:
        next_number = numbers[-degree]
        for lag in range(1, degree + 1):
            next_number ^= (polynomial >> (degree - lag) & 1) * (numbers[-lag] << lag)
        numbers.append(next_number)
    return numbers[:count]
