"""NUTS on a surrogate, whose moves exact values accept or reject. See docs/sampler.md.

Where exact values are dear, and the surrogate's error at some draws is as small as any solver's
must be, every move is accepted.
"""

from collections.abc import Callable, Mapping
from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple, Protocol

import numpy as np
import xarray as xr

from ...problem.problem import Problem
from ...progress import Bar, waiting
from ...sampling.chains import Chains, Settings, largest_rhat, least_ess
from ...sampling.corrected import CORRECTION_STATISTICS, Judge, Judgement, Sampler, holding_time
from ...sampling.importance import smoothed_weights
from ...solvers.algebra import Array
from ..accuracy import LARGEST_ERROR, Errors, sd_of
from ..evaluation import PosteriorEvaluation
from ..methods.exact import Exact
from ..methods.method import Sampled
from ..results import LARGEST_RHAT, MOST_DIVERGENT
from .learner import Learner, NoStartError
from .problem_learner import ProblemLearner
from .strata_weights import Judges

_MOST_GAPS = 3000  # each is a column of the base's regression
_LEAST_OBSERVED = 0.3  # with fewer cells, bands of cosines say little of the likelihood
# Operations in a gradient, past which an exact value for every draw would be most of the time.
_DEAR_VALUE = 3e8
# The sd of the surrogate's error that ends its fitting, with correction and without. It is
# measured before the last refit, which usually halves it.
_GOOD_CORRECTED = 0.3
_GOOD_UNCORRECTED = 0.04
# Below this ESS a draw in the last pilot, a move has several transitions. An even number would undo
# the negative correlation that one leaves.
_QUICK_MIXING = 0.45
_TRANSITIONS_IF_SLOW = 3
# A run that is long enough to judge, is made once more below this ESS a draw.
_LEAST_MIXING = 0.3
_LONG_ENOUGH = 2000
_LONGEST_HOLD = 2.0  # draws at one point, on average; a run that stays longer is made again
_MOST_MOVES = 16  # for each draw; past this, exact gradients are as quick


UNMENDED = (
    "The surrogate's error could move a posterior mean by {:.2g} sd, as sampling was interrupted "
    "before it could be mended. Sample again."
)


class Run(NamedTuple):
    chains: Chains
    attrs: dict[str, Any]


class AnyJudges(Protocol):
    """See `Judges`."""

    coefficients: int

    def exact(self, evaluation: PosteriorEvaluation) -> Judgement: ...

    def trusting(self) -> Judge: ...

    def errors(self, points: Array, records: Array, progressbar: bool) -> list[float]: ...


def why_no_surrogate(problem: Problem, requested: str) -> str | None:
    gaps = sum(site.response.size for site in problem.sites) - problem.count
    if not problem.collapsed:
        return "a Gaussian response, and Normal priors on the terms"
    if problem.raster is not None or requested not in ("auto", "dense", "levinson"):
        return 'data in memory, and solver="auto", "dense" or "levinson"'
    if not problem.free_shapes:
        return "a spectrum with a free parameter"
    if gaps > _MOST_GAPS or problem.count < _LEAST_OBSERVED * (problem.count + gaps):
        return f"at most {_MOST_GAPS:,} gaps, and {_LEAST_OBSERVED:.0%} of the cells observed"
    return None


class Surrogate(Exact):
    tune = 50  # only the step size is left to find

    def sample(
        self, settings: Settings, rng: np.random.Generator, progressbar: bool
    ) -> Sampled | None:
        try:
            with waiting("Finding the mode", progressbar):
                learner = ProblemLearner(self, settings.cores, rng)
        except NoStartError:
            return None
        judges = partial(Judges, learner, self.exact_solver)
        run = sample_on_surrogate(learner, judges, settings, rng, progressbar)
        return None if run is None else Sampled(learner.target, run.chains, run.attrs)

    def errors(self, posterior: xr.Dataset, attrs: Mapping[str, Any]) -> Errors:
        errors = super().errors(posterior, attrs)
        if (error := attrs["solver_error"]) > LARGEST_ERROR:
            errors.faults.append(UNMENDED.format(error))
        return errors


def sample_on_surrogate(
    learner: Learner,
    make_judges: Callable[[], AnyJudges],
    settings: Settings,
    rng: np.random.Generator,
    progressbar: bool,
) -> Run | None:
    """None if the surrogate proves too poor."""
    values_are_dear = learner.narrow and learner.cost > _DEAR_VALUE
    # Each site's spectrum adds an error of its own, and with them a round costs more.
    corrected_goal = _GOOD_CORRECTED * min(len(learner.target.blocks), 3) ** 0.5
    error = learner.improve(_GOOD_UNCORRECTED if values_are_dear else corrected_goal, progressbar)
    if error is None:
        return None
    runs = _Runs(learner, make_judges(), rng, progressbar)
    if values_are_dear and error <= 3 * _GOOD_UNCORRECTED:
        for _ in range(2):
            if sampled := runs.uncorrected(settings):
                return sampled
    return runs.corrected(settings)


class _Runs:
    """Whole runs on a surrogate. One that falls short is used to improve it."""

    def __init__(
        self, learner: Learner, judges: AnyJudges, rng: np.random.Generator, progressbar: bool
    ) -> None:
        self._learner, self._judges, self._rng, self._progressbar = (
            learner,
            judges,
            rng,
            progressbar,
        )
        self._exact_values, self._may_repeat = 1, True
        self._label = "Sampling"
        quick = learner.pilots.efficiency >= _QUICK_MIXING
        self._transitions = 1 if quick else _TRANSITIONS_IF_SLOW

    def uncorrected(self, settings: Settings) -> Run | None:
        chains = self._run(self._judges.trusting(), settings)
        points = np.concatenate(chains.points)
        errors = self._judges.errors(points, np.concatenate(chains.records), self._progressbar)
        self._exact_values += len(errors)
        error = sd_of(errors)
        if chains.interrupted or error <= LARGEST_ERROR:
            attrs = {"correction": "none", "solver_error": error, "surrogate_error": error}
            return self._sampled(chains.without(CORRECTION_STATISTICS), attrs)
        self._learner.learn_from_run(points, self._progressbar)
        return None

    def corrected(self, settings: Settings) -> Run | None:
        """With as many moves for each draw as the surrogate's error calls for."""
        while settings.thin <= _MOST_MOVES:
            chains = self._run(self._judges.exact, settings)
            hold = holding_time(chains)
            if chains.interrupted or hold <= _LONGEST_HOLD:
                return self._sampled(chains, _correction_attrs(chains, hold))
            self._learner.learn_from_run(np.concatenate(chains.points), self._progressbar)
            more = np.clip(np.ceil(hold / _LONGEST_HOLD), 2, 4)
            settings = replace(settings, thin=int(more * settings.thin))
        return None

    def _run(self, judge: Judge, settings: Settings) -> Chains:
        chains = self._run_once(judge, settings)
        if self._may_repeat and not chains.interrupted and _fell_short(chains, settings):
            self._may_repeat = False
            # A chain that stuck needs a better q just there, and no more transitions.
            if holding_time(chains) <= _LONGEST_HOLD:
                self._transitions += 2
            try:
                self._learner.learn_from_run(np.concatenate(chains.points), self._progressbar)
                again = self._run_once(judge, settings)
            except KeyboardInterrupt:
                return replace(chains, interrupted=True)
            return replace(chains, interrupted=True) if again.interrupted else again
        return chains

    def _run_once(self, judge: Judge, settings: Settings) -> Chains:
        learner, normals = self._learner, self._judges.coefficients
        coordinates = learner.pilots.coordinates
        sampler = Sampler(learner.function, coordinates, judge, normals, self._transitions)
        with Bar(self._label, self._progressbar) as bar:
            chains = sampler.run(settings, self._rng, bar)
        self._label = "Sampling again, as the last run fell short"
        if judge == self._judges.exact:
            count, draws, _ = chains.points.shape
            self._exact_values += count * (1 + (settings.tune + draws) * settings.thin)
        return chains

    def _sampled(self, chains: Chains, attrs: dict[str, Any]) -> Run:
        gradients = self._learner.gradients
        counts = {"exact_gradients": gradients, "exact_evaluations": gradients + self._exact_values}
        chains = chains.without(["proposed_log_weight"])
        return Run(chains, {"method": "surrogate", **attrs, **counts})


def _fell_short(chains: Chains, settings: Settings) -> bool:
    count = settings.chains * settings.draws
    if count < _LONG_ENOUGH or settings.draws < 100:
        return False
    if chains.statistics["accepted"].mean() < 1 / _LONGEST_HOLD:
        return False  # q is poor everywhere, so only more moves would help
    divergent = chains.statistics["diverging"].mean() >= MOST_DIVERGENT
    disagree = settings.chains > 1 and largest_rhat(chains.points) >= LARGEST_RHAT
    stuck = holding_time(chains) > _LONGEST_HOLD
    return divergent or disagree or stuck or least_ess(chains.points) < _LEAST_MIXING * count


def _correction_attrs(chains: Chains, hold: float) -> dict[str, Any]:
    log_weights = chains.statistics["log_weight"]
    return {
        "correction": "metropolis",
        "solver_error": 0.0,
        "surrogate_error": sd_of(log_weights),
        "importance_ess": log_weights.size / hold,
        "pareto_k": smoothed_weights(chains.statistics["proposed_log_weight"].ravel()).pareto_k,
    }
