"""Fitting a surrogate: short runs on it choose where a few exact gradients are taken."""

import copy
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from scipy.spatial import distance

from ..ops.function import Function
from ..progress import Bar
from ..sampling.mode import Mode, Objective, find_mode
from ..sampling.parallel import in_parallel
from ..solvers.algebra import Array, Cells
from ..solvers.surrogate import Observations, fit_correction
from .accuracy import sd_of, spread

_MOST_BASE_MOVES = 12
SETTLED_MODE = 0.5  # in sds: a shorter move of the mode ends the moves of the base
_MOST_ROUNDS = 6  # by then a further round gains less than it costs
_HOPELESS = 2.0  # an error of sd e needs some exp(e²) moves for each draw
_LAST_PILOT = 500  # draws a chain, on the finished surrogate: more give better coordinates
_USUAL_GRADIENTS = 32  # in a round
_ROUND_COST = 2e10  # operations; where a round would take more, it has fewer gradients
_FEWEST_GRADIENTS = 8
_REMOTE_SHARE = 0.5  # of them, in the tails; the others measure the error
_CLOUD = 500  # draws, whose principal components the correction uses
_MOST_DRAWS = 4000  # of a whole run, that are learned from
_STEP = 1e-6  # in sds, for the slopes of v


class NoStartError(Exception):
    """The priors' centre has a variance of 0. Exact gradients may start there, or say why not."""


class Values(NamedTuple):
    """What a surrogate's `Target.function` returns."""

    log_density: Array
    gradient: Array
    log_likelihood: Array
    reported: Array
    v: Array
    f: Array


class ExactValues(NamedTuple):
    point: Array
    log_density: float
    gradient: Array
    log_likelihood: float
    solves: Sequence[Array]  # each site's precision times its fields, if those are few


def _robust_sd(errors: Array) -> float:
    """From the quartiles, since a few places where q is far too high cost little."""
    lower, upper = np.quantile(np.nan_to_num(errors, nan=-1e100, neginf=-1e100), [0.25, 0.75])
    return float(upper - lower) / 1.35 if lower > -1e99 else np.inf


class Learner:
    """A surrogate `function`, coordinates for it, and the exact gradients that it has `seen`.

    A subclass gives `_prepare` and `_move_base`.
    """

    narrow: bool  # whether the mean has few coefficients

    def __init__(
        self,
        target: Any,
        surrogate: Any,
        function: Function,
        exact: Function,
        behind_v: Cells,
        cost: float,
        cores: int,
    ) -> None:
        """`function` takes the surrogate's settings, and only the coordinates `behind_v` move v."""
        self.target, self.surrogate, self.cost, self.cores = target, surrogate, cost, cores
        self._unset, self._exact, self._behind_v = function, exact, behind_v
        self.seen: list[ExactValues] = []
        self.gradients = 0
        longest = max(int(np.isin(block, behind_v).sum()) for block in target.blocks)
        usual = max(_USUAL_GRADIENTS, longest // 2)
        self._batch = int(np.clip(_ROUND_COST / cost, _FEWEST_GRADIENTS, usual))

    def _prepare(self, start: Array) -> None:
        """Make the first base, or raise `NoStartError`."""
        raise NotImplementedError

    def _move_base(self, points: Any) -> None:
        raise NotImplementedError

    def _for_search(self, point: Array) -> Objective:
        return self.function

    def place_base(self) -> Mode:
        """Move the base to its own mode, until that stays put."""
        point, root = self.target.start(), None
        self._prepare(point)
        for move in range(_MOST_BASE_MOVES):
            self.function = self._unset.given(self.surrogate.settings())
            if move == 0:
                start = Values(*self.function(point))
                if not np.isfinite(start.log_density + start.gradient.sum()):
                    raise NoStartError
            mode = find_mode(self._for_search(point), point, root, widest=1.0, enough=0.01)
            moved = np.linalg.norm(np.linalg.solve(mode.root, mode.point - point))
            if move > 0 and moved < SETTLED_MODE:
                break
            point, root = mode.point, mode.root
            self._move_base([point])
        return mode

    def start_pilots(self, mode: Mode, rng: np.random.Generator) -> None:
        self.pilots = self.target.pilots(self.function, mode, self.cores, rng)

    def improve(self, goal: float, shown: Any) -> float | None:
        """Alternate short runs with `learn`. Returns the error's sd before the last refit.

        None if its best would still be hopeless though each round that is left halved it.
        """
        best = np.inf
        with Bar("Fitting a surrogate", shown) as bar:
            for done in range(1, _MOST_ROUNDS + 1):
                errors = self.learn(self.pilots.run(self.function, False), shown)
                best = min(best, _robust_sd(errors))
                if done > 1 and best > _HOPELESS * 2 ** (_MOST_ROUNDS - done):
                    return None
                if sd_of(errors) <= goal and self.pilots.settled:
                    break
                bar.set(done, _MOST_ROUNDS)
            self.pilots.run(self.function, False, _LAST_PILOT)
            bar.set(done, done)
        return sd_of(errors)

    def learn_from_run(self, draws: Array, shown: Any) -> None:
        """Improve the surrogate and its coordinates by a whole run, which saw more of the tails."""
        draws = draws[spread(len(draws), _MOST_DRAWS)]
        if len(draws) >= _CLOUD:  # fewer would spoil what the pilots found
            self.learn(draws, shown)
            self.pilots.refit(draws, np.array([Values(*self.function(x)).gradient for x in draws]))

    def exact(self, point: Array) -> ExactValues:
        log_density, gradient, log_likelihood, _, *solves = self._exact(point)
        return ExactValues(point, float(log_density), gradient, float(log_likelihood), solves)

    def learn(self, draws: Array, shown: Any) -> Array:
        """Refit with exact gradients at some of `draws`. Returns the errors at the usual ones."""
        count = int(np.clip(len(self.seen) // 2, self._batch, 2 * self._batch))
        usual = draws[spread(len(draws), count - int(_REMOTE_SHARE * count))]
        points = [*usual, *self._remotest(draws, usual, count - len(usual))]
        with Bar("Taking exact gradients", shown) as bar:
            # The first loads the kernels here, so that the workers inherit them.
            fresh = [] if self.gradients else [self.exact(points[0])]
            fresh += in_parallel(self.exact, points[len(fresh) :], self.cores, bar)
        self.gradients += len(fresh)
        errors = [one.log_density - self.function(one.point)[0] for one in fresh[: len(usual)]]
        self.seen += [one for one in fresh if np.isfinite(one.log_density + one.gradient.sum())]
        if len(self.seen) > 1:
            self._refit(draws[spread(len(draws), _CLOUD)])
        return np.array(errors)

    def _remotest(self, draws: Array, taken: Array, count: int) -> list[Array]:
        """One at a time, the draw whose v is furthest from that of any point taken so far.

        A chain sticks where the surrogate is too low, and that is in the tails.
        """
        points = [*draws, *taken, *(one.point for one in self.seen)]
        logs = np.log([Values(*self.function(point)).v for point in points])
        logs = (logs - logs.mean(axis=0)) * np.sqrt(self.surrogate.degrees_of_freedom + 0.2)
        distances = distance.cdist(logs[: len(draws)], logs[len(draws) :]).min(axis=1)
        chosen = []
        for _ in range(min(count, len(draws))):
            furthest = np.argmax(distances)
            chosen.append(draws[furthest])
            from_it = np.linalg.norm(logs[: len(draws)] - logs[furthest], axis=1)
            distances = np.minimum(distances, from_it)
        return chosen

    def _base_error(self, surrogate: Any) -> float:
        base = self._unset.given(surrogate.settings())
        return sd_of([one.log_density - base(one.point)[0] for one in self.seen])

    def _refit(self, draws: Array) -> None:
        before = copy.copy(self.surrogate)
        self._move_base(draws[::10])
        # Where the data say little of the field, the draws' centre can be a poor place for it.
        self.surrogate = surrogate = min(self.surrogate, before, key=self._base_error)
        moving = np.ascontiguousarray(draws[:, self._behind_v])
        sizes, vectors = np.linalg.eigh(np.atleast_2d(np.cov(moving.T)))
        directions = np.zeros((len(sizes), draws.shape[1]), order="F")
        directions[:, self._behind_v] = (vectors * np.sqrt(np.abs(sizes))).T
        prior_alone = self._unset.given(surrogate.without_data())

        def v_at(points: Array) -> Array:
            return np.array([Values(*prior_alone(point)).v for point in points])

        rows = []
        for exact in self.seen:
            prior = Values(*prior_alone(exact.point))
            log_slopes = np.log(v_at(exact.point + _STEP * directions) / prior.v) / _STEP
            slopes = directions @ (exact.gradient - prior.gradient)
            rows.append((prior.v, log_slopes, exact.log_likelihood - prior.log_likelihood, slopes))
        seen = Observations(*map(np.array, zip(*rows, strict=True)))
        correction = fit_correction(
            surrogate.base,
            np.vstack([v_at(draws), seen.variances]),
            seen,
            surrogate.blocks(list(map(len, self.target.blocks))),
            surrogate.degrees_of_freedom,
        )
        self.function = self._unset.given(surrogate.settings(correction))
