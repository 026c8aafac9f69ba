"""NUTS on a hand-written model's own density, where no coefficient can be integrated out."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import xarray as xr

from ...sampling.mode import Mode, find_middle
from ..accuracy import Errors
from ..density import TargetDensity
from .method import Method


class AsWrittenMethod(Method):
    @property
    def name(self) -> str:  # type: ignore[override]
        names = [name for field in self.target.observed_fields for name in field.own_solvers()]
        return ", ".join(dict.fromkeys(names))

    def density(self) -> TargetDensity:
        return TargetDensity(self.target, {"log_likelihood": self.target.own_log_likelihood()})

    def first_mode(self, density: TargetDensity) -> Mode:
        if not density.function(density.start()).finite:
            self.target.explain_start()
        return find_middle(
            lambda point: density.for_search(density.function, point), density.start()
        )

    def errors(self, posterior: xr.Dataset, attrs: Mapping[str, Any]) -> Errors:
        errors = super().errors(posterior, attrs)
        is_approximate = any(field.solver == "whittle" for field in self.target.observed_fields)
        errors.attrs["solver_error"] = np.nan if is_approximate else 0.0
        return errors
