"""The kinds of array that the package passes around. Importing this loads NumPy alone."""

from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

Array = NDArray[np.float64]
Mask = NDArray[np.bool_]
Cells = NDArray[np.int64]  # positions in a flattened array
Image = NDArray[Any]  # in single precision, which NumPy's annotations lose in arithmetic
LOG_2PI = float(np.log(2 * np.pi))


def single(values: ArrayLike) -> Image:
    """The values in single precision."""
    return np.asarray(values, np.float32)
