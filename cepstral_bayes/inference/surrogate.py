"""NUTS on a surrogate that is fitted to a few exact gradients, and judged by exact values.

Short runs choose where the gradients are taken, and also find the sampler's coordinates. Then each
draw is weighed by its exact value. Where those are dear, and the surrogate's error at some draws
is as small as any solver's must be, the weighing is left out.
"""

import copy, os
from types import SimpleNamespace
from functools import partial
from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import xarray as xr
from scipy import special, stats

from ..ops.base import Tensor
from ..problem.problem import Problem
from ..progress import Bar, waiting
from ..sampling.importance import largest_k, resample, smoothed_weights
from ..sampling.mode import Mode, find_mode
from ..sampling.chains import Chains, Settings
from ..sampling.corrected import Judge, Sampler, Verdict
from ..sampling.parallel import Progress, in_parallel, run_chains
from ..solvers.algebra import LOG_2PI, Array
from ..solvers.gram import ProjectedGram
from ..solvers.surrogate import Observations, fit_correction
from .accuracy import CHECKED_DRAWS, LARGEST_ERROR, require_precision, sd_of, spread
from .coefficients import Coefficients, ProblemGram
from .draw_solver import DrawSolver
from .exact import Exact
from .graph import Priors
from .likelihoods import FEW_COEFFICIENTS, exact_cost
from .method import Errors, Sampled
from .results import DIVERGENCES, MOST_DIVERGENT
from .surrogate_density import SurrogateDensity
from .target import Target, gaussian_log_likelihood

_MOST_GAPS, _LEAST_OBSERVED = 3000, 0.3
# Operations in a gradient, past which an exact value for every draw would be most of the time.
_DEAR_VALUE = 3e8
_BASE_MOVES, _MOST_ROUNDS = 12, 8
# The sd of the surrogate's error that ends the rounds, with weighing and without. It is measured
# before the last refit, which usually halves it. Above the third, weights would be too uneven.
_GOOD_WEIGHED, _GOOD_UNWEIGHED, _HOPELESS = 0.3, 0.04, 1.5
# The weights' effective sample, as a share of the draws: the least that is accepted, and that
# above which they are too even for a Pareto k to mean anything.
_LEAST_SHARE, _EVEN_SHARE = 0.5, 0.9
# Operations that one round's exact gradients may take, within these counts.
_ROUND_COST, _FEWEST_GRADIENTS, _USUAL_GRADIENTS = 2e10, 10, 32
# The directions that `ProjectedGram` keeps for the response, and for each regressor.
_RESPONSE_DIRECTIONS, _REGRESSOR_DIRECTIONS = 2, 8

Outputs = Sequence[Array]
Record = Callable[[Array, Outputs, np.random.Generator], Array]


class _Learner:
    """A surrogate, and the exact gradients that it has been fitted to."""

    def __init__(self, method: Exact, cores: int, rng: np.random.Generator) -> None:
        self.problem = problem = method.problem
        self.narrow = problem.design.width <= FEW_COEFFICIENTS
        self.surrogate, self.cores = SurrogateDensity(problem), cores
        self.target = Target(problem, self.surrogate.log_likelihood, whole_product=False)
        self.likelihoods = method.likelihoods

        def exact(priors: Priors) -> list[Tensor]:
            pairs = zip(self.likelihoods, priors.spectra, strict=True)
            solves = [one.solved(spectrum) for one, spectrum in pairs if self.narrow]
            return [gaussian_log_likelihood(problem, self.likelihoods, priors)[0], *solves]

        self._exact = Target(problem, exact, whole_product=False).function
        self.seen: list[tuple[Array, Outputs]] = []
        self.gradients = 0
        usual = max(_USUAL_GRADIENTS, max(map(len, self.target.blocks)) // 2)
        self._batch = int(np.clip(_ROUND_COST / exact_cost(problem), _FEWEST_GRADIENTS, usual))
        mode = self._place_base()
        require_precision(problem, self.parameters(self.function(mode.point)))
        self.pilots = self.target.pilots(self.function, mode, cores, rng)

    def parameters(self, outputs: Outputs) -> Array:
        return self.target.flat_parameters(self.target.parameters_at(outputs))

    def _place_base(self) -> Mode:
        target = self.target
        point, root, variances = target.start(), None, None
        outputs = target.function(point)
        for move in range(_BASE_MOVES):
            self.surrogate.move_base(variances, target.coefficient_prior(outputs))
            self.function = target.function.given(self.surrogate.settings())
            mode = find_mode(self.function, point, root, widest=1.0, enough=0.01)
            if move > 1 and np.linalg.norm(np.linalg.solve(mode.root, mode.point - point)) < 0.5:
                break
            point, root, outputs = mode.point, mode.root, self.function(mode.point)
            variances = outputs[4]
        return mode

    def learn(self, draws: Array, shown: Any) -> float:
        """Refit with exact gradients at some of `draws`. Returns the error there before."""
        count = int(np.clip(len(self.seen) // 2, self._batch, 2 * self._batch))
        points = list(draws[spread(len(draws), count)])
        with Bar("Taking exact gradients", shown) as bar:
            # The first compiles here, so that the others inherit its kernels.
            first = [] if self.seen else [self._exact(points[0])]
            exact = first + in_parallel(self._exact, points[len(first) :], self.cores, bar)
        self.gradients += len(points)
        fresh = list(zip(points, exact, strict=True))
        error = sd_of([outputs[0] - self.function(point)[0] for point, outputs in fresh])
        self.seen += [pair for pair in fresh if np.isfinite(pair[1][0] + pair[1][1].sum())]
        if len(self.seen) > 1:
            self._refit(draws[spread(len(draws), 500)])
        return error

    def _base_error(self, surrogate: SurrogateDensity) -> float:
        base = self.target.function.given(surrogate.settings())
        return sd_of([exact[0] - base(point)[0] for point, exact in self.seen])

    def _refit(self, draws: Array) -> None:
        outputs = [self.function(point) for point in draws[::10]]
        moved = copy.copy(self.surrogate)
        # A median of correlations need not be a correlation matrix.
        values = [self.target.reported(one) for one in outputs]
        typical = {
            n: (np.mean if n[:5] == "corr_" else np.median)([v[n] for v in values], axis=0)
            for n in values[0]
        }
        moved.move_base(
            stats.gmean([one[4] for one in outputs]), self.problem.regression.prior(typical)
        )
        self.surrogate = min(moved, self.surrogate, key=self._base_error)
        sizes, vectors = np.linalg.eigh(np.atleast_2d(np.cov(draws.T)))
        directions, step = (vectors * np.sqrt(np.abs(sizes))).T, 1e-6
        prior, rows = self.target.function.given(self.surrogate.without_data()), []
        for point, exact in self.seen:
            _, prior_gradient, fixed, _, variances = prior(point)
            nearby = np.array([prior(point + step * d)[4] for d in directions])
            slopes = directions @ (exact[1] - prior_gradient)
            rows.append((variances, np.log(nearby / variances) / step, exact[2] - fixed, slopes))
        cloud = np.array([prior(point)[4] for point in draws] + [row[0] for row in rows])
        seen = Observations(*map(np.array, zip(*rows, strict=True)))
        blocks = self.surrogate.blocks(list(map(len, self.target.blocks)))
        correction = fit_correction(self.surrogate.base, cloud, seen, blocks, self.surrogate.worth)
        self.function = self.target.function.given(self.surrogate.settings(correction))


class _Draws:
    """Completes a draw of the surrogate: its coefficients, and its log-likelihood."""

    def __init__(self, learner: _Learner) -> None:
        self.learner, self.target, problem = learner, learner.target, learner.problem
        self._acfs = [
            problem.spectral_function(i, DrawSolver(site.observed).covariance)
            for i, site in enumerate(problem.sites)
        ]
        self._gram = ProblemGram(problem, learner.likelihoods[0].requested)
        self._constant = problem.count * LOG_2PI
        self.exact_terms(learner.function(learner.seen[-1][0]))  # compiles before any fork

    def _acfs_at(self, outputs: Outputs) -> list[Array]:
        parameters = self.learner.parameters(outputs)
        return [acf(parameters)[0] for acf in self._acfs]

    def exact_terms(self, outputs: Outputs) -> tuple[float, Array]:
        return self._gram(self._acfs_at(outputs))

    def exactly(self, point: Array, outputs: Outputs) -> Verdict:
        log_det, gram = self.exact_terms(outputs)
        coefficients = Coefficients(gram, prior := self.target.coefficient_prior(outputs))
        log_weight = -0.5 * (log_det + coefficients.deviance + self._constant) - outputs[2]

        def record(normals, rng: np.random.Generator) -> Array:
            deviations = coefficients.at(normals)
            joint = self.target.joint(log_det, gram, deviations)
            return np.concatenate([point, self.target.record_of(outputs, prior, deviations, joint, rng)])

        return Verdict(float(log_weight), record)

    def unweighed(self) -> Judge:
        """As `weighed`, but with no exact value: the weights are equal."""
        points, exact = zip(*self.learner.seen, strict=True)
        typical = self._acfs_at(self.learner.function(points[-1]))
        problem, projections = self.learner.problem, []
        for i, fields in enumerate(map(problem.regression.fields, problem.sites)):
            kept = [_RESPONSE_DIRECTIONS] + [_REGRESSOR_DIRECTIONS] * (len(fields) - 1)
            projections.append(
                ProjectedGram(fields, np.array([one[4 + i] for one in exact]), typical[i], kept)
            )

        def record(point: Array, outputs: Outputs, normals, rng: np.random.Generator) -> Array:
            pairs = zip(projections, self._acfs_at(outputs), strict=True)
            gram: Any = sum(projection(acf) for projection, acf in pairs)
            coefficients = Coefficients(gram, prior := self.target.coefficient_prior(outputs))
            # The log-determinant under which the coefficients integrate to the surrogate's value.
            log_det = -2 * outputs[2] - coefficients.deviance - self._constant
            deviations = coefficients.at(normals)
            joint = self.target.joint(log_det, gram, deviations)
            return np.concatenate([point, self.target.record_of(outputs, prior, deviations, joint, rng)])

        return lambda point, outputs: Verdict(0.0, partial(record, point, outputs))

    def error(self, points: Array, records: Array, shown: Any) -> float:
        """The sd of the exact log-likelihood less that recorded, coefficients included."""

        def difference(i: int) -> float:
            terms = self.exact_terms(self.learner.function(points[i]))
            return self.target.joint(*terms, self.target.deviations(records[i])) - records[i, -1]

        with Bar("Measuring the error", shown) as bar:
            chosen = spread(len(points), CHECKED_DRAWS).tolist()
            return sd_of(in_parallel(difference, chosen, self.learner.cores, bar))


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
    def sample(self, settings: Settings, rng: np.random.Generator, shown: Any) -> Sampled | None:
        with waiting("Compiling, and finding the mode", shown):
            learner = _Learner(self, settings.cores, rng)
        pilots, target = learner.pilots, learner.target
        values_are_dear = learner.narrow and exact_cost(self.problem) > _DEAR_VALUE
        # Each site's spectrum adds an error of its own, and with them a round costs more.
        goal = (
            _GOOD_UNWEIGHED
            if values_are_dear
            else _GOOD_WEIGHED * min(len(target.blocks), 3) ** 0.5
        )
        with Bar("Fitting a surrogate", shown) as bar:
            for done in range(1, _MOST_ROUNDS + 1):
                error = learner.learn(pilots.run(learner.function, False), shown)
                bar.set(done, _MOST_ROUNDS)
                if error <= goal and pilots.settled:
                    bar.set(done, done)
                    break
        draws = _Draws(learner)
        settings = pilots.suited(settings)
        K = int(os.environ.get("K", 2))
        unweighed = values_are_dear and error <= 3 * _GOOD_UNWEIGHED
        judge = draws.unweighed() if unweighed else draws.exactly
        with Bar("Sampling", shown) as bar:
            chains = Sampler(learner.function, pilots.coordinates, judge, len(target.coefficient_prior(learner.function(learner.seen[0][0])).variances)).run(settings, rng, bar)
        points, records = np.split(chains.records, [target.size], 2)
        chains = replace(chains, records=records)
        st = chains.statistics
        runs = np.diff(np.flatnonzero(np.r_[st["accepted"].ravel(), True]))
        attrs = {"solver_error": 0.0, "surrogate_error": sd_of(st["log_weight"]), "acc": st["accepted"].mean(), "tau": np.sum(runs**2)/runs.sum(), "exact_gradients": learner.gradients}
        if unweighed:
            attrs["solver_error"] = draws.error(np.concatenate(points), np.concatenate(records), shown)
        return Sampled(target, chains, {"method": "surrogate", **attrs})

    def errors(self, posterior: xr.Dataset, attrs: Mapping[str, Any]) -> Errors:
        found, faults = super().errors(posterior, attrs)
        if (error := attrs["solver_error"]) > LARGEST_ERROR:
            faults.append(
                f"The surrogate's error could move a posterior mean by {error:.2g} sd, as sampling "
                "was interrupted before it could be mended. Sample again."
            )
        return found, faults
