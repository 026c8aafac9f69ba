"""What the samplers and optimisers ask of a log-density."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from .arrays import Array


@dataclass
class Evaluation:
    """A log-density at a point. A subclass adds whatever else is worked out on the way."""

    value: Any
    gradient: Array

    @property
    def finite(self) -> bool:
        return bool(np.isfinite(self.value) and np.isfinite(self.gradient).all())


@dataclass
class Transformed(Evaluation):
    """An evaluation in transformed coordinates, with the same point in the original ones."""

    point: Array
    at_point: Any  # the original density's evaluation at `point`


Density = Callable[[Array], Evaluation]
