"""Short runs that find coordinates in which a posterior is easy to sample."""

from collections.abc import Sequence

import numpy as np

from ..arrays import Array
from ..errors import CannotHelpError
from ..jit.tape import Recordable
from ..log_density import Density, Evaluation
from ..progress import Bar
from .chains import SamplerSettings, least_ess
from .corrected import Sampler, WeightedPoint
from .mode import Mode, find_mode
from .transport import TransportMap, fit_transport_map, mismatch
from .variance_share import VarianceShare

USUAL_MISFIT = 0.2  # the mismatch with a standard normal that is worth a pilot run
# Above this mismatch a second pilot run is made, since one in poor coordinates misses the tails.
_SECOND_ABOVE = 2.0
_DEPTHS = (4, 4, 5, 6, 6)  # each pilot's tree depth: a deeper one explores more, at twice the cost
_ENOUGH_ESS = 30  # a pilot with less is followed by another
_LEAST_CURVATURE = 0.3  # where a standard normal's is 1
_USUAL_DRAWS = 250  # in each of two chains: more fit better coordinates
_TUNE = 30  # only the step size is tuned
_RUNS_BEFORE_JUDGING = 3
_LEAST_EFFICIENCY = 0.015  # an ESS of some 8, in a pilot's 500 draws


class Pilots:
    """Coordinates that start from the curvature at the mode, and improve with each short run.

    The first coordinates are affine. They are kept if their `mismatch` is at most `tolerated`, and
    the posterior is not far wider than they allow. Otherwise the attribute `curved` is true, and
    each run refits a `TransportMap`. That map treats each of the `blocks` separately, bends with
    the `leading` coordinates, and includes the change of variables `share`.

    Coordinates that are fitted to chains which hardly moved are worse than none. If `may_give_up`
    is true, because another sampler could take over, such chains raise `CannotHelpError`.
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
        tolerated: float = USUAL_MISFIT,
        may_give_up: bool = False,
    ) -> None:
        self._cores = cores
        self._rng = rng
        self._blocks = blocks
        self._may_give_up = may_give_up
        self._runs = 0
        self._best_efficiency = 0.0
        self.coordinates = TransportMap.affine(mode.point, mode.root)
        self._misfit = mismatch(function, self.coordinates, rng)
        self.curved = self._misfit > tolerated or _too_narrow(function, mode)
        self.settled = not self.curved
        self.efficiency = 0.0  # the last run's least ESS, as a share of its draws
        self._leading = leading
        self._share = VarianceShare.none()
        if share and self.curved:
            size = len(mode.point)
            self._share = share
            unshared = TransportMap.affine(np.zeros(size), np.eye(size), share)
            mode = find_mode(
                lambda shared: unshared.density(function, shared),
                share.forward(mode.point),
                widest=1.0,
                enough=0.01,
            )
            self.coordinates = TransportMap.affine(mode.point, mode.root, share)
            # The share leads, since it decides how much the data say of all the other coordinates.
            self._leading = leading[np.argsort(~np.isin(leading, share.places), kind="stable")]

    def run(self, function: Recordable, progressbar: bool, draws: int = _USUAL_DRAWS) -> Array:
        """Run two more chains of this many draws, and return their points (2 * draws, size)."""
        depth = _DEPTHS[min(self._runs, len(_DEPTHS) - 1)]
        settings = SamplerSettings(draws, _TUNE, 2, min(self._cores, 2), max_treedepth=depth)
        with Bar("Learning the posterior's shape", progressbar) as bar:
            pilot = Sampler(function, self.coordinates, _with_gradient, is_pilot=True).run(
                settings, self._rng, bar
            )
        if pilot.interrupted:
            raise KeyboardInterrupt("Interrupted while tuning, before any draw was made.")
        points = np.concatenate(pilot.points)
        self._runs = self._runs + 1
        ess = least_ess(pilot.points)
        self.efficiency = ess / len(points)
        # Any one run may stick by chance, so only the best is judged.
        self._best_efficiency = max(self._best_efficiency, self.efficiency)
        is_stuck = self._runs >= _RUNS_BEFORE_JUDGING and self._best_efficiency < _LEAST_EFFICIENCY
        if is_stuck and self._may_give_up:
            raise CannotHelpError(
                "short trial runs hardly moved, as under a flat prior in extreme units, or in the "
                "funnel of effects that have a cell or two each and cannot be integrated out"
            )
        if self.curved:
            self.refit(points, np.concatenate(pilot.records))
            explored_tails = self._runs > 1 or self._misfit <= _SECOND_ABOVE
            self.settled = (explored_tails and ess >= _ENOUGH_ESS) or self._runs >= len(_DEPTHS)
        return points

    def refit(self, points: Array, gradients: Array) -> None:
        self.coordinates = fit_transport_map(
            points, gradients, self._blocks, self._leading, self._share
        )

    def settle(self, function: Recordable, progressbar: bool) -> None:
        while not self.settled:
            self.run(function, progressbar)


def _too_narrow(function: Density, mode: Mode) -> bool:
    """Whether the posterior is far wider than the mode's root allows, if only in one direction."""
    axes, sds, _ = np.linalg.svd(mode.root)
    for step in (axes * sds).T[sds > 0.99 * sds.max(initial=0)]:
        change = function(mode.point - step).gradient - function(mode.point + step).gradient
        if change @ step / 2 < _LEAST_CURVATURE:
            return True
    return False


def _with_gradient(evaluation: Evaluation) -> WeightedPoint:
    """A weight of 1, and a record that holds the gradient, to which the map is fitted."""
    return WeightedPoint(0.0, lambda *_: evaluation.gradient)
