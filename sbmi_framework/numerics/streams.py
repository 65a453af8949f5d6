"""Counter-based random numbers, which do not depend on the order of evaluation.

Each number is the SplitMix64 hash of a key and a counter (Steele, Lea and Flood, 2014). No state passes between
iterations, so loops vectorise.
"""

import math
from typing import Any

import numpy as np
from numpy.typing import NDArray

from .evaluation import Array
from .jit import fast_log, jit

Keys = NDArray[np.uint64]

_INCREMENT, _FIRST_MULTIPLIER, _SECOND_MULTIPLIER = map(
    np.uint64, (0x9E3779B97F4A7C15, 0xBF58476D1CE4E5B9, 0x94D049BB133111EB)
)
# The low bits of a parameter may depend on how it was computed, so they do not enter the key.
_DROPPED_BITS = np.uint64(14)
# Taylor coefficients, highest degree first, accurate to 1e-9 on [-pi/2, pi/2].
_SINE_COEFFICIENTS = tuple((-1) ** k / math.factorial(2 * k + 1) for k in reversed(range(8)))
_COSINE_COEFFICIENTS = tuple((-1) ** k / math.factorial(2 * k) for k in reversed(range(8)))


class Streams:
    """An independent random stream for each point, with two of the methods of `numpy.random.Generator`.

    The last axis of every `size` is the number of points. Each call returns new numbers.
    """

    def __init__(self, keys: Keys) -> None:
        self.keys = keys
        self._call_count = 0

    @classmethod
    def from_parameters(cls, seed: int, parameters: Array, t: float) -> Streams:
        """Derive each point's key from `seed`, its column of `parameters` (parameters, points) and the time `t`."""
        words = np.ascontiguousarray(parameters + 0.0, dtype=float).view(np.uint64)
        # Round instead of truncating, because round numbers are common and lie on a truncation boundary.
        words = (words + (np.uint64(1) << _DROPPED_BITS) // np.uint64(2)) >> _DROPPED_BITS
        return cls(_derive_keys(seed, words, int(t)))

    def standard_normal(self, size: int | tuple[int, ...]) -> Array:
        return self._draw(size, is_normal=True)

    def random(self, size: int | tuple[int, ...]) -> Array:
        """Draw uniform numbers in the open interval (0, 1)."""
        return self._draw(size, is_normal=False)

    def _draw(self, size: int | tuple[int, ...], is_normal: bool) -> Array:
        shape = np.atleast_1d(size).tolist()
        if shape[-1:] != [len(self.keys)]:
            raise ValueError(f"the last axis of `size` must equal the number of points, {len(self.keys)}; got {size}")
        self._call_count += 1
        return _draw_per_key(self.keys, self._call_count, math.prod(shape[:-1]), is_normal).reshape(shape)


@jit
def subkey(key: Any, number: Any) -> Any:
    """Derive an independent 64-bit key from `key` and the integer `number`."""
    bits = np.uint64(key) + (np.uint64(number) + np.uint64(1)) * _INCREMENT
    bits = (bits ^ (bits >> np.uint64(30))) * _FIRST_MULTIPLIER
    bits = (bits ^ (bits >> np.uint64(27))) * _SECOND_MULTIPLIER
    return bits ^ (bits >> np.uint64(31))


@jit
def uniform(key: Any) -> float:
    """Convert `key` to a uniform number in the open interval (0, 1)."""
    return float(np.int64(key >> np.uint64(12)) + 0.5) / 2.0**52


@jit
def fill_normal(key: Any, out: Array) -> None:
    """Fill `out`, whose length must be even, with standard normal numbers by the Box-Muller transform.

    Each uniform has 32 bits, so the largest magnitude is 6.7.
    """
    pair_count = len(out) // 2
    first_half, second_half = out[:pair_count], out[pair_count:]
    for pair in range(pair_count):
        bits = subkey(key, pair)
        radius = math.sqrt(-2 * fast_log((np.int32(bits >> np.uint64(32)) + (2.0**31 + 0.5)) / 2.0**32))
        angle = (np.int32(bits) + 0.5) * (math.pi / 2.0**32)
        sine, cosine = (
            angle * _evaluate_polynomial(_SINE_COEFFICIENTS, angle * angle),
            _evaluate_polynomial(_COSINE_COEFFICIENTS, angle * angle),
        )
        first_half[pair], second_half[pair] = radius * 2 * sine * cosine, radius * (cosine - sine) * (cosine + sine)


@jit
def _evaluate_polynomial(coefficients: Any, x: float) -> float:
    """Evaluate a polynomial of degree 7 by Horner's method. `coefficients` start with the highest degree."""
    leading_terms = ((coefficients[0] * x + coefficients[1]) * x + coefficients[2]) * x + coefficients[3]
    return float(
        (((leading_terms * x + coefficients[4]) * x + coefficients[5]) * x + coefficients[6]) * x + coefficients[7]
    )


@jit
def _derive_keys(seed: int, words: Keys, t: int) -> Keys:
    keys = np.empty(words.shape[1], np.uint64)
    for point in range(len(keys)):
        key = subkey(np.uint64(0), seed)
        for parameter_index in range(len(words)):
            key = subkey(key, words[parameter_index, point])
        keys[point] = subkey(key, t)
    return keys


@jit
def _draw_per_key(keys: Keys, call_index: int, count: int, is_normal: bool) -> Array:
    """Return `count` normal or uniform numbers for each key, of shape (count, keys)."""
    draws, normals = np.empty((count, len(keys))), np.empty(count + count % 2)
    for point in range(len(keys)):
        key = subkey(keys[point], call_index)
        if is_normal:
            fill_normal(key, normals)
        for index in range(count):
            draws[index, point] = normals[index] if is_normal else uniform(subkey(key, index))
    return draws
