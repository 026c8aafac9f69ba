"""A narrow prior with heavy tails can give a coefficient two modes: the prior's, and the data's."""

from typing import NamedTuple

import numpy as np
import xarray as xr

from ..sampling.mode import Mode, find_mode, log_mass
from ..solvers.algebra import Array
from .density import Target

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


def _least_squares_start(target: Target, mode: Mode) -> Array:
    """The priors' own start, but with the coefficients where the data alone would put them."""
    regression, count = target.problem.regression, len(target.problem.regression.terms)
    columns = np.hstack(
        [regression.fields(site)[: 1 + count, site.observed] for site in target.problem.sites]
    )
    centred = regression.means + np.linalg.lstsq(columns[1:].T, columns[0])[0]
    values = target.reported(target.function(target.start())) | regression.free_values(centred)
    point = target.point(values)
    return np.where(np.isfinite(point), point, mode.point)  # a bounded prior may not reach there


def heavier_mode(target: Target, mode: Mode) -> tuple[Mode, Rival | None]:
    """Of this mode and that nearest to least squares, the one with more mass; and any rival."""
    start = _least_squares_start(target, mode)
    if not target.function(start).finite:
        return mode, None
    other = find_mode(target.function, start, widest=1.0)
    regression = target.problem.regression
    names = {regression.variable_name(i): i for i in regression.others}
    sds = np.minimum(*(np.linalg.norm(peak.root, axis=1) for peak in (mode, other)))
    distances = np.abs(other.point - mode.point) / sds
    places = {name: target.places_of(name).item() for name in names}
    farthest = max(names, key=lambda name: distances[places[name]])
    if distances[places[farthest]] < _APART:
        return mode, None
    gain = log_mass(target.function, other) - log_mass(target.function, mode)
    chosen, lesser = (other, mode) if gain > 0 else (mode, other)
    share = np.exp(-abs(gain))
    apart = np.abs(lesser.point - chosen.point) / np.linalg.norm(chosen.root, axis=1)
    added_variance = share * max(apart[place] for place in places.values()) ** 2
    if share < _LEAST_SHARE and added_variance < _LEAST_ADDED_VARIANCE:
        return chosen, None
    values = (target.reported(target.function(peak.point))[farthest] for peak in (lesser, chosen))
    return chosen, Rival(regression.terms[names[farthest]], *map(float, values))
