"""Whole runs on a surrogate. One that falls short goes on from where it is, and is then thinned."""

import math
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from ...progress import Bar
from ...sampling.chains import Chains, SamplerSettings, largest_rhat, least_ess
from ...sampling.corrected import (
    CORRECTION_STATISTICS,
    Sampler,
    WeightFunction,
    holding_time,
    thinned,
)
from ...sampling.importance import smoothed_weights
from ...sampling.parallel import in_parallel
from ..accuracy import CHECKED_DRAWS, LARGEST_ERROR, sd_of, spread
from ..methods.method import Sampled
from ..results import LARGEST_RHAT, MOST_DIVERGENT
from .learner import Learner

# If the last pilot's ESS for each draw is below this, a move has several transitions. Their number
# is odd, since an even number would undo the negative correlation that one transition leaves.
_QUICK_MIXING = 0.45
_TRANSITIONS_IF_SLOW = 3
_LEAST_MIXING = 0.3  # the ESS that a run must have, as a share of its draws
# A user who asks for fewer draws in all wants a quick run, whose R-hat is too noisy to act on.
_LONG_ENOUGH = 2000
_LONGEST_HOLD = 2.0  # the number of draws that may share one point, on average
# Two limits on the moves for each draw that is kept. The first is for a chain that stays put: past
# it, exact gradients are as quick. The second is for any other fault, which then becomes a warning.
_MOST_MOVES = 16
_MOST_MOVES_TO_MIX = 3
# Extensions, as shares of the run so far.
_LEAST_EXTENSION = 0.15
_EXTENSION_IF_DIVERGENT = 0.5


def _diverges(chains: Chains) -> bool:
    return bool(chains.statistics["diverging"].mean() >= MOST_DIVERGENT)


class _Shortfall(NamedTuple):
    """How some draws fall short. `hold` and `mixing` are ratios to limits: over 1 is a fault."""

    hold: float
    mixing: float
    diverges: bool

    @classmethod
    def of(cls, chains: Chains) -> "_Shortfall":
        count, draws, _ = chains.points.shape
        hold = holding_time(chains) / _LONGEST_HOLD
        if count * draws < _LONG_ENOUGH or draws < 100:
            return cls(hold, 0.0, False)
        mixing = _LEAST_MIXING * count * draws / least_ess(chains.points)
        if count > 1:
            # R-hat's excess over 1 falls in proportion to the length of the run.
            mixing = max(mixing, (largest_rhat(chains.points) - 1) / (LARGEST_RHAT - 1))
        return cls(hold, float(np.nan_to_num(mixing, nan=np.inf)), _diverges(chains))

    @property
    def ratio(self) -> float:
        """How many times as long a run would have to be."""
        return max(self.hold, self.mixing, 1 + _EXTENSION_IF_DIVERGENT if self.diverges else 0.0)


class _Kept(NamedTuple):
    chains: Chains
    shortfall: _Shortfall


def _best_of(run: Chains, draws: int) -> _Kept:
    """Choose this many draws from each chain of a run that may be longer.

    They are spread over the whole run. But if those fall short and the last draws do better, the
    last draws are chosen, and the earlier ones count as tuning.
    """
    whole = thinned(run, draws)
    kept = _Kept(whole, _Shortfall.of(whole))
    if run.length > draws and kept.shortfall.ratio > 1:
        end = run.last(draws)
        return min(kept, _Kept(end, _Shortfall.of(end)), key=lambda one: one.shortfall.ratio)
    return kept


class Runs:
    """Makes the real run on a fitted surrogate, and extends it while it falls short."""

    def __init__(self, learner: Learner, rng: np.random.Generator, progressbar: bool) -> None:
        self._learner = learner
        self._rng = rng
        self._progressbar = progressbar
        typical = learner.function(learner.seen[-1].point)
        self._weights = learner.surrogate.weights(typical)
        self._normals = learner.density.normals_per_draw(typical)
        self._exact_values = 1
        is_quick = learner.pilots.efficiency >= _QUICK_MIXING
        self._transitions = 1 if is_quick else _TRANSITIONS_IF_SLOW
        self._latest: Chains  # the last stretch of draws, which all have one surrogate
        self._moves = 1.0  # the number of moves that were made for each draw that is kept

    def uncorrected(self, settings: SamplerSettings) -> Sampled | None:
        """Sample with every move accepted, and then measure the surrogate's error at some draws.

        If the error is too large, the draws are not of the posterior. They are then used to refit
        the surrogate, and None is returned.
        """
        kept = self._run(self._weights.uncorrected(self._learner.seen), settings)
        error = sd_of(self._errors(kept.chains))
        if kept.chains.interrupted or error <= LARGEST_ERROR:
            attrs = {"correction": "none", "solver_error": error, "surrogate_error": error}
            return self._sampled(kept.chains.without(CORRECTION_STATISTICS), attrs)
        self._learner.learn_from_run(np.concatenate(kept.chains.points), self._progressbar)
        return None

    def corrected(self, settings: SamplerSettings) -> Sampled | None:
        """Sample with the Metropolis step. Returns None if the chains hardly move, as q is poor."""
        chains, shortfall = self._run(self._weights.exact, settings)
        if shortfall.hold > 1 and not chains.interrupted:
            return None
        # A refit shifts all the log weights, so only those of one surrogate can be compared.
        latest = self._latest.statistics
        attrs = {
            "correction": "metropolis",
            "solver_error": 0.0,
            "surrogate_error": sd_of(latest["log_weight"]),
            "importance_ess": chains.statistics["lp"].size / holding_time(chains),
            "pareto_k": smoothed_weights(latest["proposed_log_weight"].ravel()).pareto_k,
        }
        return self._sampled(chains, attrs)

    def _run(self, weigh: WeightFunction, settings: SamplerSettings) -> _Kept:
        draws = settings.draws
        run = self._sample(weigh, settings)
        self._moves = 1.0
        if run.interrupted:
            return _Kept(run, _Shortfall(0.0, 0.0, False))
        kept = _best_of(run, draws)
        while kept.shortfall.ratio > 1:
            most_moves = _MOST_MOVES if kept.shortfall.hold > 1 else _MOST_MOVES_TO_MIX
            if self._moves >= most_moves:
                break
            if run.length >= 2 * draws:  # so that the run never takes much more memory than this
                run = thinned(run, run.length // 2)
                settings = replace(settings, thin=2 * settings.thin)
            share = float(np.clip(kept.shortfall.ratio - 1, _LEAST_EXTENSION, 1.0))
            further = replace(settings, tune=0, draws=math.ceil(share * run.length))
            try:
                self._improve(run, kept.shortfall)
                more = self._sample(weigh, further, after=run)
            except KeyboardInterrupt:
                return kept._replace(chains=replace(kept.chains, interrupted=True))
            if more.interrupted:
                return kept._replace(chains=replace(kept.chains, interrupted=True))
            run = run.followed_by(more)
            self._moves = run.length * settings.thin / draws
            kept = _best_of(run, draws)
        return kept

    def _improve(self, run: Chains, shortfall: _Shortfall) -> None:
        """Make the draws to come better than those so far."""
        # A chain that stuck or diverged needs a better surrogate just there.
        is_stuck = holding_time(self._latest) > _LONGEST_HOLD
        if is_stuck or _diverges(self._latest):
            self._learner.learn_from_run(np.concatenate(run.points), self._progressbar)
        if shortfall.hold <= 1 and self._moves == 1:
            self._transitions += 2

    def _sample(
        self, weigh: WeightFunction, settings: SamplerSettings, after: Chains | None = None
    ) -> Chains:
        learner = self._learner
        coordinates = learner.pilots.coordinates
        sampler = Sampler(learner.function, coordinates, weigh, self._normals, self._transitions)
        label = "Sampling" if after is None else "Sampling on, as the run fell short"
        with Bar(label, self._progressbar) as bar:
            self._latest = sampler.run(settings, self._rng, bar, after)
        if weigh == self._weights.exact:
            count, draws, _ = self._latest.points.shape
            self._exact_values += count * (1 + (settings.tune + draws) * settings.thin)
        return self._latest

    def _errors(self, chains: Chains) -> list[float]:
        """The error of the log-likelihood at `CHECKED_DRAWS` uncorrected draws.

        Half as many are enough if their sd is under half of the limit. If the true sd were at the
        limit, that would happen in about 1 sample in 150.
        """
        points = np.concatenate(chains.points)
        records = np.concatenate(chains.records)

        def error_at(draw: int) -> float:
            return self._weights.error(self._learner.function(points[draw]), records[draw])

        chosen = spread(len(points), CHECKED_DRAWS).tolist()
        cores = self._learner.cores
        with Bar("Measuring the error", self._progressbar) as bar:
            errors = in_parallel(error_at, chosen[::2], cores, bar)
            if len(chosen) < CHECKED_DRAWS or not sd_of(errors) <= LARGEST_ERROR / 2:
                errors += in_parallel(error_at, chosen[1::2], cores, bar)
        self._exact_values += len(errors)
        return errors

    def _sampled(self, chains: Chains, attrs: dict[str, Any]) -> Sampled:
        gradients = self._learner.gradients
        counts = {
            "exact_gradients": gradients,
            "exact_evaluations": gradients + self._exact_values,
            "moves_per_draw": self._moves,
        }
        chains = chains.without(["proposed_log_weight"])
        return Sampled(self._learner.density, chains, {"method": "surrogate", **attrs, **counts})
