"""A narrow prior with heavy tails can give a coefficient two modes: the prior's, and the data's."""

from typing import NamedTuple

import numpy as np
import xarray as xr

from ..arrays import Array
from ..sampling.mode import Mode, find_mode, log_mass
from .density import TargetDensity

# Modes whose coefficients are nearer than this, in sds, are one.
_APART = 4.0
# A mode matters if it has this share of the other's mass.
_LEAST_SHARE = 0.01
# A lighter one matters if it is so far off that it adds this share to a variance: 10% to an sd.
_LEAST_ADDED_VARIANCE = 0.21


class Rival(NamedTuple):
    """A lesser mode that matters, seen in the coefficient that sets it apart."""

    term: str
    value: float
    chosen_value: float

    def faults(self, posterior: xr.Dataset) -> list[str]:
        draws = posterior["beta"].sel(term=self.term).values
        nearer = np.abs(draws - self.value) < np.abs(draws - self.chosen_value)
        if nearer.any() and not nearer.all():
            return []
        return [
            f"The posterior of {self.term} has two modes, near {self.chosen_value:.3g} and "
            f"{self.value:.3g}, and the draws come from only one. Its prior is at odds with the "
            "data: widen it."
        ]


def _least_squares_start(density: TargetDensity, mode: Mode) -> Array:
    """The priors' own start, but with the coefficients where the data alone would put them."""
    at_start = density.reported(density.function(density.start()))
    point = density.point_of({**at_start, **density.target.least_squares_values()})
    return np.where(np.isfinite(point), point, mode.point)  # a bounded prior may not reach there


def heavier_mode(density: TargetDensity, mode: Mode) -> tuple[Mode, Rival | None]:
    """Search again from the least squares coefficients, and return the mode with more mass.

    The second result describes the other mode if that is distinct and matters, and is else None.
    """
    terms = density.target.non_normal_terms
    if not terms:
        return mode, None
    function = density.function
    start = _least_squares_start(density, mode)
    if not function(start).finite:
        return mode, None
    other = find_mode(function, start, widest=1.0)
    sds = np.minimum(*(np.linalg.norm(peak.root, axis=1) for peak in (mode, other)))
    distances = np.abs(other.point - mode.point) / sds
    layout = density.layout
    places = {name: layout.places_of(layout.model[name]).item() for name in terms}
    farthest = max(terms, key=lambda name: distances[places[name]])
    if distances[places[farthest]] < _APART:
        return mode, None
    gain = log_mass(function, other) - log_mass(function, mode)
    chosen, lesser = (other, mode) if gain > 0 else (mode, other)
    share = np.exp(-abs(gain))
    apart = np.abs(lesser.point - chosen.point) / np.linalg.norm(chosen.root, axis=1)
    added_variance = share * max(apart[place] for place in places.values()) ** 2
    if share < _LEAST_SHARE and added_variance < _LEAST_ADDED_VARIANCE:
        return chosen, None
    values = (density.reported(function(peak.point))[farthest] for peak in (lesser, chosen))
    return chosen, Rival(terms[farthest], *map(float, values))
