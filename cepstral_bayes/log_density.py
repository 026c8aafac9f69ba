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
    """An evaluation in other coordinates, with the point that they stand for."""

    point: Array
    at_point: Any  # the density's own evaluation


Density = Callable[[Array], Evaluation]
