"""The kinds of array in a fill, which imports neither Numba nor PyMC."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

Array = NDArray[np.float64]
Image = NDArray[Any]  # in single precision, which NumPy's annotations lose in arithmetic
Mask = NDArray[np.bool_]


def single(values: Any) -> Image:
    return np.asarray(values, np.float32)
