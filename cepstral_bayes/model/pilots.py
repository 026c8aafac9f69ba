"""Short runs that find coordinates in which a posterior is easy to sample."""

from dataclasses import replace
from typing import Any

import numpy as np
from arviz_stats.base import array_stats

from ..ops.optimise import Peak, climb
from ..progress import Bar
from ..solvers.algebra import Array
from .noise_share import NoiseShare, Shared
from .nuts import Coordinates, Settings, run_nuts
from .target import Target
from .warp import Affine, Block, Density, fit_warp, mismatch

# The mismatches with a standard normal that call for a pilot run, and for a second one: a pilot
# in poor coordinates misses the tails.
_PILOT_ABOVE, _SECOND_ABOVE = 0.2, 2.0
# Each pilot's tree depth. Those after the second run only while the last had too small an ESS.
_DEPTHS, _ENOUGH_ESS = (4, 4, 5, 6, 6), 30
_LARGEST_BLOCK = 150
# A latent field can mix slowly, and its draws are too large to keep them all.
_WANTED_ESS_SHARE, _MOST_THINNING = 0.2, 6


class Pilots:
    """Coordinates that start from the curvature at the peak, and improve with each short run.

    They stay as they start if they misfit no more than is `tolerated`; else they become a `Warp`.
    """

    def __init__(
        self,
        target: Target,
        function: Density,
        peak: Peak,
        starts: Array,
        cores: int,
        rng: np.random.Generator,
        tolerated: float = _PILOT_ABOVE,
    ) -> None:
        self.starts, self._cores, self._rng = starts, cores, rng
        self._misfit = mismatch(function, Affine(peak.point, peak.root), rng) if target.size else 0
        self.curved = self._misfit > tolerated
        self.settled, self._runs = not self.curved, 0
        self._hubs = np.flatnonzero(target.hubs)
        self._share = NoiseShare.near(target, function, peak.point) if self.curved else None
        if share := self._share:
            peak = climb(share.of(function), share.forward(peak.point), widest=1.0, enough=0.01)
            # First, since it decides how much the data say of all the others.
            self._hubs = self._hubs[np.argsort(~np.isin(self._hubs, share.places), kind="stable")]
        self._inner: Coordinates = Affine(peak.point, peak.root)

    @property
    def coordinates(self) -> Coordinates:
        return Shared(self._share, self._inner) if self._share else self._inner

    def suited(self, settings: Settings) -> Settings:
        """The settings, with shorter steps by default where the posterior is curved."""
        return (
            replace(settings, target_accept=settings.target_accept or 0.9)
            if self.curved
            else settings
        )

    def run(self, function: Density, shown: Any) -> Array:
        """Make one more run, and return its draws."""
        depth = _DEPTHS[min(self._runs, len(_DEPTHS) - 1)]
        pilot = Settings(250, 40, 2, min(self._cores, 2), max_treedepth=depth)
        explored = self._share.of(function) if self._share else function
        points, gradients = _pilot(explored, self._inner, self.starts, pilot, self._rng, shown)
        self._runs += 1
        if self.curved:
            self._inner = fit_warp(points, gradients, self._hubs)
            explored_tails = self._runs > 1 or self._misfit <= _SECOND_ABOVE
            mixed = explored_tails and _least_ess(points, pilot) >= _ENOUGH_ESS
            self.settled = mixed or self._runs >= len(_DEPTHS)
        return np.array([self._share.backward(p) for p in points]) if self._share else points

    def refit(self, function: Density, draws: Array) -> None:
        """Fit the coordinates to a long run's draws, which reach further into the tails."""
        explored = self._share.of(function) if self._share else function
        points = np.array([self._share.forward(p) for p in draws]) if self._share else draws
        gradients = np.array([explored(point)[1] for point in points])
        self._inner, self.curved = fit_warp(points, gradients, self._hubs), True

    def settle(self, function: Density, shown: Any) -> None:
        while not self.settled:
            self.run(function, shown)


def latent_coordinates(
    target: Target, starts: Array, settings: Settings, rng: np.random.Generator, shown: Any
) -> tuple[Coordinates, Settings]:
    """Coordinates for counts, and the settings with as much thinning as they need."""
    settings = replace(settings, target_accept=settings.target_accept or 0.9)
    plain, places = Affine(target.start(), np.full(target.size, 0.3)), target.parameters
    if settings.tune < 200 or not 1 < len(places) <= _LARGEST_BLOCK:
        return plain, settings
    # The field's variance trades against the coefficients, which a diagonal metric cannot see.
    pilot = Settings(300, 200, 2, min(settings.cores, 2), max_treedepth=6)
    points, gradients = _pilot(target.function, plain, starts, pilot, rng, shown, places)
    wanted = np.ceil(_WANTED_ESS_SHARE / (_least_ess(points, pilot) / len(points)))
    thin = int(np.clip(np.nan_to_num(wanted), 1, _MOST_THINNING))
    return Block.fitted(places, points, gradients), replace(settings, thin=thin)


def _least_ess(points: Array, pilot: Settings) -> float:
    draws = points.reshape(pilot.chains, pilot.draws, -1)
    return array_stats.ess(draws, chain_axis=0, draw_axis=1).min()


def _pilot(
    function: Density,
    coordinates: Coordinates,
    starts: Array,
    settings: Settings,
    rng: np.random.Generator,
    shown: Any,
    places: Any = slice(None),
) -> list[Array]:
    """The draws and gradients of a short run, at some coordinates."""

    def record(point: Array, outputs: Any, _: np.random.Generator) -> Array:
        return np.concatenate([point[places], outputs[1][places]])

    with Bar("Learning the posterior's shape", shown) as bar:
        seen = run_nuts(function, coordinates, starts, record, settings, rng, bar)
    if seen.interrupted:
        raise KeyboardInterrupt("Interrupted while tuning, before any draw was made.")
    return np.split(np.concatenate(seen.records), 2, axis=1)
