"""What every way to compute a posterior offers. Its defaults are NUTS on a closed form."""

from collections.abc import Mapping, Sequence
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
import pymc as pm
import xarray as xr

from ...errors import InputError
from ...ops.function import Differentiated
from ...problem.problem import Problem
from ...progress import Bar, waiting
from ...regression.sites import Site
from ...sampling.chains import Chains, Settings
from ...sampling.corrected import CORRECTION_STATISTICS, Judge, Judgement, Sampler
from ...sampling.mode import Mode, find_mode
from ...sampling.transport import TransportMap
from ...solvers.algebra import Mask
from ..accuracy import Errors, precision_errors, require_precision
from ..density import Target
from ..draw_solver import DrawSolver, padded
from ..evaluation import PosteriorEvaluation
from ..likelihoods import Likelihood, exact_is_affordable, exact_likelihoods
from ..rival_modes import Rival, heavier_mode
from ..targets.formula_graph import Priors, add_beta, build_priors

_LEAST_TUNE_FOR_PILOTS = 100  # who asks for less wants a quick run


class Sampled(NamedTuple):
    target: Target
    chains: Chains
    attrs: dict[str, Any]


def sample_exactly(
    target: Any,
    function: Differentiated,
    mode: Mode,
    judge: Judge,
    normals: int,
    settings: Settings,
    rng: np.random.Generator,
    progressbar: bool,
) -> Chains:
    """NUTS on a density that needs no correction, in coordinates from the target's pilots."""
    coordinates = TransportMap.affine(mode.point, mode.root)
    if settings.tune >= _LEAST_TUNE_FOR_PILOTS:
        pilots = target.pilots(function, mode, settings.cores, rng)
        pilots.settle(function, progressbar)
        coordinates = pilots.coordinates
    with Bar("Sampling", progressbar) as bar:
        chains = Sampler(function, coordinates, judge, normals).run(settings, rng, bar)
    return chains.without(CORRECTION_STATISTICS)


class Method:
    """A subclass gives `name`, `likelihoods` and `observe`, and changes what else it must."""

    name: str  # the solver, as a result records it
    tune = 100
    compiled = True  # its density; false where a solver is nearly all of the work
    exact_solver = "auto"
    # Operations in one exact solve, past which a draw's covariance is solved by FFTs.
    dearest_solve = 2.5e9
    has_likelihood = True  # that of the data alone, given the parameters
    _rival: Rival | None = None  # a second mode, once the first is found

    def __init__(self, problem: Problem) -> None:
        self.problem = problem

    @property
    def likelihoods(self) -> Sequence[Likelihood]:
        """Each site's, in closed form."""
        raise InputError(
            "A Laplace fit needs a likelihood in closed form, which counts and large gappy grids "
            'lack. Use sample(), or for a Gaussian field solver="whittle".'
        )

    def best_likelihoods(self) -> Sequence[Likelihood] | None:
        """Exact ones, or as good; None if they cost too much."""
        return (
            exact_likelihoods(self.problem, "auto") if exact_is_affordable(self.problem) else None
        )

    def observe(self, priors: Priors, index: int) -> None:
        """Add a site's response to the model in context."""
        raise NotImplementedError

    def pymc_model(self) -> pm.Model:
        priors = build_priors(self.problem)
        with priors.model as model:
            priors = add_beta(self.problem, priors)
            for index in range(len(self.problem.sites)):
                self.observe(priors, index)
        return model

    def first_mode(self, target: Target) -> Mode:
        try:
            return find_mode(target.function, target.start(), widest=1.0)
        except InputError:
            target.require_start_in_range()
            raise

    @cached_property
    def target_and_mode(self) -> tuple[Target, Mode]:
        first = Target(self.problem, self.likelihoods, compiled=self.compiled)
        mode = self.first_mode(first)
        if self.problem.regression.others:
            mode, self._rival = heavier_mode(first, mode)
        if (target := first.anchored(first.function, mode)) is not first:
            mode = find_mode(target.function, mode.point, mode.root, widest=1.0)
        return target, mode

    def require_precision_at_mode(self) -> None:
        target, mode = self.target_and_mode
        parameters = target.parameters_at(target.function(mode.point))
        require_precision(self.problem, target.flat_parameters(parameters))

    def sample(
        self, settings: Settings, rng: np.random.Generator, progressbar: bool
    ) -> Sampled | None:
        """The draws, or None if the method gives up."""
        with waiting("Finding the mode", progressbar):
            target, mode = self.target_and_mode
        at_mode = target.function(mode.point)
        self.require_precision_at_mode()
        if not target.size:
            # The covariance is fixed, so the coefficients' draws are exact and independent.
            shape = settings.chains, settings.draws
            records = np.reshape(
                [target.record(at_mode, rng) for _ in np.ndindex(shape)], (*shape, -1)
            )
            return Sampled(target, Chains(records, {"diverging": np.zeros(shape, bool)}), {})

        def as_it_is(evaluation: PosteriorEvaluation) -> Judgement:
            return Judgement(0.0, lambda normals, rng: target.record(evaluation, rng, normals))

        normals = len(target.coefficient_prior(at_mode).variances) if target.collapsed else 0
        chains = sample_exactly(
            target, target.function, mode, as_it_is, normals, settings, rng, progressbar
        )
        return Sampled(target, chains, {})

    def errors(self, posterior: xr.Dataset, attrs: Mapping[str, Any]) -> Errors:
        """The errors of the method's approximations, measured on a posterior that it made."""
        errors = precision_errors(self.problem, posterior)
        if self._rival is not None and "beta" in posterior:
            errors.faults.extend(self._rival.faults(posterior))
        return errors

    def draw_solver(self, site: Site, observed: Mask) -> DrawSolver:
        """How to solve one draw's covariance on a site, or on a copy that has been extended."""
        torus = padded(site.shape, self.problem.padding)
        return DrawSolver.suited_to(
            observed, site.shape, torus, self.exact_solver, self.dearest_solve
        )
