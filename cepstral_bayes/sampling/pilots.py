"""Short runs that find coordinates in which a posterior is easy to sample."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np
from arviz_stats.base import array_stats

from ..progress import Bar
from ..solvers.algebra import Array
from .mode import Mode, find_mode
from .nuts import Settings, run_nuts
from .transport import Affine, Block, Coordinates, Density, Product, fit_transport_map, mismatch
from .variance_share import Shared, VarianceShare

# The mismatches with a standard normal that call for a pilot run, and for a second one: a pilot
# in poor coordinates misses the tails.
_PILOT_ABOVE, _SECOND_ABOVE = 0.2, 2.0
# Each pilot's tree depth. Those after the second run only while the last had too small an ESS.
_DEPTHS, _ENOUGH_ESS = (4, 4, 5, 6, 6), 30
_LARGEST_BLOCK = 150
# Very many coordinates can mix slowly, and their draws are too large to keep them all.
_WANTED_ESS_SHARE, _MOST_THINNING = 0.2, 6


def starting_points(size: int, rng: np.random.Generator) -> Array:
    return rng.uniform(-1, 1, (64, size))


class Pilots:
    """Coordinates that start from the curvature at the mode, and improve with each short run.

    They stay as they start if they misfit no more than is `tolerated`. Otherwise they become a
    `TransportMap` for each of the `blocks`, in its `leading` coordinates, after any `share`.
    """

    def __init__(
        self,
        function: Density,
        mode: Mode,
        blocks: Sequence[np.ndarray],
        leading: np.ndarray,
        share: VarianceShare | None,
        cores: int,
        rng: np.random.Generator,
        tolerated: float = _PILOT_ABOVE,
    ) -> None:
        self.starts, self._cores, self._rng = starting_points(len(mode.point), rng), cores, rng
        self._misfit = mismatch(function, Affine(mode.point, mode.root), rng)
        self.curved = self._misfit > tolerated
        self.settled, self._runs, self._blocks = not self.curved, 0, blocks
        self._leading, self._share = leading, share if self.curved else None
        if share and self.curved:
            mode = find_mode(share.of(function), share.forward(mode.point), widest=1.0, enough=0.01)
            # First, since it decides how much the data say of all the others.
            self._leading = leading[np.argsort(~np.isin(leading, share.places), kind="stable")]
        self._inner: Coordinates = Affine(mode.point, mode.root)

    @property
    def coordinates(self) -> Coordinates:
        return Shared(self._share, self._inner) if self._share else self._inner

    def suited(self, settings: Settings) -> Settings:
        """The settings, with shorter steps by default where the posterior is curved."""
        accept = settings.target_accept or (0.9 if self.curved else None)
        return replace(settings, target_accept=accept)

    def run(self, function: Density, shown: Any) -> Array:
        """Make one more run, and return its draws."""
        depth = _DEPTHS[min(self._runs, len(_DEPTHS) - 1)]
        pilot = Settings(250, 40, 2, min(self._cores, 2), max_treedepth=depth)
        explored = self._share.of(function) if self._share else function
        points, gradients = _pilot(explored, self._inner, self.starts, pilot, self._rng, shown)
        self._runs += 1
        if self.curved:
            self._inner = self._fitted(points, gradients)
            explored_tails = self._runs > 1 or self._misfit <= _SECOND_ABOVE
            mixed = explored_tails and _least_ess(points, pilot) >= _ENOUGH_ESS
            self.settled = mixed or self._runs >= len(_DEPTHS)
        return np.array([self._share.backward(p) for p in points]) if self._share else points

    def refit(self, function: Density, draws: Array) -> None:
        """Fit the coordinates to a long run's draws, which reach further into the tails."""
        explored = self._share.of(function) if self._share else function
        points = np.array([self._share.forward(p) for p in draws]) if self._share else draws
        gradients = np.array([explored(point)[1] for point in points])
        self._inner, self.curved = self._fitted(points, gradients), True

    def _fitted(self, points: Array, gradients: Array) -> Coordinates:
        maps = []
        for block in self._blocks:
            leading = np.nonzero(self._leading[:, None] == block)[1]
            maps.append(fit_transport_map(points[:, block], gradients[:, block], leading))
        return Product(self._blocks, maps) if maps[1:] else maps[0]

    def settle(self, function: Density, shown: Any) -> None:
        while not self.settled:
            self.run(function, shown)


def block_coordinates(
    function: Density,
    centre: Array,
    places: np.ndarray,
    starts: Array,
    settings: Settings,
    rng: np.random.Generator,
    shown: Any,
) -> tuple[Coordinates, Settings]:
    """For a few correlated `places` among very many; and settings with the thinning they need."""
    settings = replace(settings, target_accept=settings.target_accept or 0.9)
    plain = Affine(centre, np.full(len(centre), 0.3))
    if settings.tune < 200 or not 1 < len(places) <= _LARGEST_BLOCK:
        return plain, settings
    pilot = Settings(300, 200, 2, min(settings.cores, 2), max_treedepth=6)
    points, gradients = _pilot(function, plain, starts, pilot, rng, shown, places)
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
