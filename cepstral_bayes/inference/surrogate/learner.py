"""Fitting a surrogate: short runs on it choose where a few exact gradients are taken."""

import copy
from collections.abc import Mapping
from typing import Any

import numpy as np
from scipy.spatial import distance

from ...arrays import Array
from ...log_density import Density
from ...ops.base import Tensor
from ...ops.tape.function import Differentiated
from ...progress import Bar
from ...sampling.mode import Mode, find_middle
from ...sampling.parallel import in_parallel
from ..accuracy import sd_of, spread
from .correction import Observations, fit_correction
from .interface import ExactPoint, NoStartError, Surrogate

_MOST_ROUNDS = 6  # by then a further round gains less than it costs
_HOPELESS = 2.0  # an error of sd e needs some exp(e²) moves for each draw
_LAST_PILOT = 500  # draws a chain, on the finished surrogate: more give better coordinates
_USUAL_GRADIENTS = 32  # in a round
_ROUND_COST = 2e10  # operations; where a round would take more, it has fewer gradients
_FEWEST_GRADIENTS = 8  # with fewer, the error of a round could not be measured
_REMOTE_SHARE = 0.5  # the share of gradients taken in the tails; the others measure the error
_CLOUD = 500  # the number of draws whose principal components the correction uses
_MOST_DRAWS = 4000  # the most draws of a whole run that are learned from
_STEP = 1e-6  # in sds, for the slopes of v


def _robust_sd(errors: Array) -> float:
    """An sd from the quartiles, since a few places where q is far too high do little harm."""
    lower, upper = np.quantile(np.nan_to_num(errors, nan=-1e100, neginf=-1e100), [0.25, 0.75])
    return float(upper - lower) / 1.35 if lower > -1e99 else np.inf


class Learner:
    """Fits a surrogate to exact gradients, and finds coordinates in which to sample it.

    `function` is the surrogate's density as it stands, and `seen` are the exact gradients so far.
    """

    def __init__(self, surrogate: Surrogate, cores: int) -> None:
        self.surrogate = surrogate
        self.density = surrogate.density
        self.cores = cores
        self.seen: list[ExactPoint] = []
        self.gradients = 0  # the number taken, which includes any that were not finite
        blocks = self.density.target.posterior_shape.blocks
        longest = max(int(np.isin(block, surrogate.behind_v).sum()) for block in blocks)
        usual = max(_USUAL_GRADIENTS, longest // 2)
        self._batch = int(np.clip(_ROUND_COST / surrogate.cost, _FEWEST_GRADIENTS, usual))

    def _with(self, data: Mapping[Tensor, Any]) -> Differentiated:
        return self.density.function.with_data(data)

    def place_base(self) -> Mode:
        """Move the base to its own mode, until that stays put."""
        start = self.density.start()
        self.surrogate.place_first_base(start)
        self.function = self._with(self.surrogate.settings())
        if not self.function(start).finite:
            raise NoStartError

        def search_near(point: Array) -> Density:
            if point is not start:
                self.surrogate.move_base(point[None])
                self.function = self._with(self.surrogate.settings())
            return self.density.for_search(self.function, point)

        return find_middle(search_near, start)

    def start_pilots(self, mode: Mode, rng: np.random.Generator) -> None:
        self.pilots = self.density.pilots(self.function, mode, self.cores, rng)

    def improve(self, goal: float, progressbar: bool) -> float | None:
        """Alternate pilot runs with `learn`, until the sd of log p - log q is at most `goal`.

        The coordinates must also have settled, and there are at most `_MOST_ROUNDS` rounds. Returns
        that sd as it was before the last refit. Returns None if the least error so far would stay
        above `_HOPELESS` even if each remaining round halved it.
        """
        best = np.inf
        with Bar("Fitting a surrogate", progressbar) as bar:
            for done in range(1, _MOST_ROUNDS + 1):
                errors = self.learn(self.pilots.run(self.function, False), progressbar)
                best = min(best, _robust_sd(errors))
                if done > 1 and best > _HOPELESS * 2 ** (_MOST_ROUNDS - done):
                    return None
                if sd_of(errors) <= goal and self.pilots.settled:
                    break
                bar.set(done, _MOST_ROUNDS)
            self.pilots.run(self.function, False, _LAST_PILOT)
            bar.set(done, done)
        return sd_of(errors)

    def learn_from_run(self, draws: Array, progressbar: bool) -> None:
        """Improve the surrogate and its coordinates by a whole run, which saw more of the tails."""
        draws = draws[spread(len(draws), _MOST_DRAWS)]
        if len(draws) >= _CLOUD:  # fewer would spoil what the pilots found
            self.learn(draws, progressbar)
            self.pilots.refit(draws, np.array([self.function(x).gradient for x in draws]))

    def _observe(self, point: Array) -> ExactPoint:
        return ExactPoint(point, self.surrogate.exact(point))

    def learn(self, draws: Array, progressbar: bool) -> Array:
        """Take exact gradients at some of `draws` (draw, size), and refit the surrogate.

        Half of the points are evenly spread, and half are remote. Returns log p - log q at the
        first kind, as it was before the refit.
        """
        count = int(np.clip(len(self.seen) // 2, self._batch, 2 * self._batch))
        usual = draws[spread(len(draws), count - int(_REMOTE_SHARE * count))]
        points = [*usual, *self._remotest(draws, usual, count - len(usual))]
        with Bar("Taking exact gradients", progressbar) as bar:
            # The first loads the kernels here, so that the workers inherit them.
            fresh = [] if self.gradients else [self._observe(points[0])]
            fresh += in_parallel(self._observe, points[len(fresh) :], self.cores, bar)
        self.gradients += len(fresh)
        errors = [exact.value - self.function(point).value for point, exact in fresh[: len(usual)]]
        self.seen += [observed for observed in fresh if observed.exact.finite]
        if len(self.seen) > 1:
            self._refit(draws[spread(len(draws), _CLOUD)])
        return np.array(errors)

    def _remotest(self, draws: Array, taken: Array, count: int) -> list[Array]:
        """One at a time, the draw whose v is furthest from that of any point taken so far.

        A chain sticks where the surrogate is too low, and that is in the tails.
        """
        points = [*draws, *taken, *(observed.point for observed in self.seen)]
        logs = np.log([self.function(point).v for point in points])
        logs = (logs - logs.mean(axis=0)) * np.sqrt(self.surrogate.degrees_of_freedom + 0.2)
        distances = distance.cdist(logs[: len(draws)], logs[len(draws) :]).min(axis=1)
        chosen = []
        for _ in range(min(count, len(draws))):
            furthest = np.argmax(distances)
            chosen.append(draws[furthest])
            from_it = np.linalg.norm(logs[: len(draws)] - logs[furthest], axis=1)
            distances = np.minimum(distances, from_it)
        return chosen

    def _base_error(self, surrogate: Surrogate) -> float:
        base = self._with(surrogate.settings())
        return sd_of([exact.value - base(point).value for point, exact in self.seen])

    def _refit(self, draws: Array) -> None:
        """Move the base to the centre of `draws`, and fit the correction to all the exact points.

        Slopes are taken along the principal axes of the draws, each scaled to one sd. The prior is
        subtracted from the exact values and slopes. So are the terms that stay in `without_data`:
        those between sites, and the fields' own terms in a `ResidualSurrogate`.
        """
        before = copy.copy(self.surrogate)
        self.surrogate.move_base(draws[::10])
        # Where the data say little of the field, the draws' centre can be a poor place for it.
        self.surrogate = surrogate = min(self.surrogate, before, key=self._base_error)
        moving = np.ascontiguousarray(draws[:, surrogate.behind_v])
        sizes, vectors = np.linalg.eigh(np.atleast_2d(np.cov(moving.T)))
        directions = np.zeros((len(sizes), draws.shape[1]), order="F")
        directions[:, surrogate.behind_v] = (vectors * np.sqrt(np.abs(sizes))).T
        prior_alone = self._with(surrogate.without_data())

        def v_at(points: Array) -> Array:
            return np.array([prior_alone(point).v for point in points])

        rows = []
        for point, exact in self.seen:
            prior = prior_alone(point)
            row = Observations(
                variances=prior.v,
                log_slopes=np.log(v_at(point + _STEP * directions) / prior.v) / _STEP,
                values=exact.log_likelihood - prior.log_likelihood,
                slopes=directions @ (exact.gradient - prior.gradient),
            )
            rows.append(row)
        seen = Observations(*map(np.array, zip(*rows, strict=True)))
        correction = fit_correction(
            surrogate.base,
            np.vstack([v_at(draws), seen.variances]),
            seen,
            surrogate.blocks(),
            surrogate.degrees_of_freedom,
        )
        self.function = self._with(surrogate.settings(correction))
