"""The rotation of a pair of states, as in cycles and harmonics."""

from typing import Any

import numpy as np


def rotate_pair(pair: Any, angle: Any, damping: Any = 1) -> list[Any]:
    """Rotate `pair` clockwise by `angle` radians, and multiply it by `damping`."""
    cos, sin = damping * np.cos(angle), damping * np.sin(angle)
    return [cos * pair[0] + sin * pair[1], cos * pair[1] - sin * pair[0]]
