"""Short runs that find coordinates in which a posterior is easy to sample."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from ..progress import Bar
from ..solvers.algebra import Array
from .chains import Settings, least_ess
from .corrected import Sampler, Verdict
from .mode import Mode, find_mode
from .tape import Recordable
from .transport import TransportMap, fit_transport_map, mismatch
from .variance_share import VarianceShare

# The mismatches with a standard normal that call for a pilot run, and for a second one: a pilot
# in poor coordinates misses the tails.
_PILOT_ABOVE, _SECOND_ABOVE = 0.2, 2.0
# Each pilot's tree depth. Those after the second run only while the last had too small an ESS.
_DEPTHS, _ENOUGH_ESS = (4, 4, 5, 6, 6), 30
_LEAST_CURVATURE = 0.3  # where a standard normal's is 1
_USUAL_DRAWS = 250
_TUNE = 30


class Pilots:
    """Coordinates that start from the curvature at the mode, and improve with each short run.

    They stay as they start if they misfit no more than is `tolerated`. Otherwise they become a
    `TransportMap` for each of the `blocks`, in its `leading` coordinates, after any `share`.
    """

    def __init__(
        self,
        function: Recordable,
        mode: Mode,
        blocks: Sequence[np.ndarray],
        leading: np.ndarray,
        share: VarianceShare | None,
        cores: int,
        rng: np.random.Generator,
        tolerated: float = _PILOT_ABOVE,
    ) -> None:
        self._cores, self._rng, self._blocks, self._runs = cores, rng, blocks, 0
        self.coordinates = TransportMap.affine(mode.point, mode.root)
        self._misfit = mismatch(function, self.coordinates, rng)
        self.curved = self._misfit > tolerated or _too_narrow(function, mode)
        self.settled = not self.curved
        self.efficiency = 0.0  # the last run's least ESS, as a share of its draws
        self._leading, self._share = leading, VarianceShare.none()
        if share and self.curved:
            size, self._share = len(mode.point), share
            unshared = TransportMap.affine(np.zeros(size), np.eye(size), share)
            mode = find_mode(
                lambda shared: unshared.density(function, shared),
                share.forward(mode.point),
                widest=1.0,
                enough=0.01,
            )
            self.coordinates = TransportMap.affine(mode.point, mode.root, share)
            # First, since it decides how much the data say of all the others.
            self._leading = leading[np.argsort(~np.isin(leading, share.places), kind="stable")]

    def run(self, function: Recordable, shown: Any, draws: int = _USUAL_DRAWS) -> Array:
        """Make one more run, of two chains of so many draws, and return them."""
        depth = _DEPTHS[min(self._runs, len(_DEPTHS) - 1)]
        settings = Settings(draws, _TUNE, 2, min(self._cores, 2), max_treedepth=depth)
        with Bar("Learning the posterior's shape", shown) as bar:
            seen = Sampler(function, self.coordinates, _with_gradient).run(settings, self._rng, bar)
        if seen.interrupted:
            raise KeyboardInterrupt("Interrupted while tuning, before any draw was made.")
        points, self._runs = np.concatenate(seen.points), self._runs + 1
        ess = least_ess(seen.points)
        self.efficiency = ess / len(points)
        if self.curved:
            self.refit(points, np.concatenate(seen.records))
            explored_tails = self._runs > 1 or self._misfit <= _SECOND_ABOVE
            self.settled = (explored_tails and ess >= _ENOUGH_ESS) or self._runs >= len(_DEPTHS)
        return points

    def refit(self, points: Array, gradients: Array) -> None:
        shape = self._blocks, self._leading, self._share
        self.coordinates = fit_transport_map(points, gradients, *shape)

    def settle(self, function: Recordable, shown: Any) -> None:
        while not self.settled:
            self.run(function, shown)


def _too_narrow(function: Recordable, mode: Mode) -> bool:
    """Whether the posterior is far wider than the mode's root allows, if only in one direction."""
    axes, sds, _ = np.linalg.svd(mode.root)
    for step in (axes * sds).T[sds > 0.99 * sds.max(initial=0)]:
        change = function(mode.point - step)[1] - function(mode.point + step)[1]
        if change @ step / 2 < _LEAST_CURVATURE:
            return True
    return False


def _with_gradient(outputs: Sequence[Array]) -> Verdict:
    return Verdict(0.0, lambda *_: outputs[1])
