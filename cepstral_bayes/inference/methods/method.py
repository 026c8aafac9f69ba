"""What every way to compute a posterior offers. Its defaults are NUTS on a closed form."""

from collections.abc import Mapping, Sequence
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
import pymc as pm
import xarray as xr

from ...arrays import Mask
from ...errors import InputError
from ...problem.problem import Problem
from ...progress import Bar, waiting
from ...regression.sites import Site
from ...sampling.chains import Chains, SamplerSettings
from ...sampling.corrected import CORRECTION_STATISTICS, Sampler, WeightedPoint
from ...sampling.mode import Mode, find_mode
from ...sampling.transport import TransportMap
from ..accuracy import Errors, precision_errors, require_precision
from ..density import TargetDensity
from ..draw_solver import DrawSolver, padded
from ..evaluation import PosteriorEvaluation
from ..likelihoods import Likelihood, exact_is_affordable, exact_likelihoods
from ..rival_modes import Rival, heavier_mode
from ..targets.formula_graph import PriorGraph, add_beta, build_priors
from ..targets.target import Target

_LEAST_TUNE_FOR_PILOTS = 100  # a user who asks for less wants a quick run


class Sampled(NamedTuple):
    density: TargetDensity  # it can unpack the chains' records
    chains: Chains
    attrs: dict[str, Any]


class Method:
    """One way to compute a posterior. By default it is NUTS on the density of `closed_form`.

    A subclass defines `name`, `likelihoods` and `observe`, and overrides other members as needed.
    """

    name: str  # the solver, as a result records it
    tune = 100
    # Whether the density is compiled. If a solver does nearly all the work, a tape serves instead.
    compiled = True
    # Operations in one exact solve, past which a draw's covariance is solved by FFTs.
    max_solve_flops = 2.5e9
    has_likelihood = True  # whether it can give the likelihood of the observed cells alone
    _rival: Rival | None = None  # a second mode, once the first is found

    def __init__(self, target: Target) -> None:
        self.target = target

    @property
    def exact_solver(self) -> str:
        return "auto"

    @property
    def likelihoods(self) -> Sequence[Likelihood]:
        """The likelihood of each grid, in closed form."""
        raise InputError(
            "A Laplace fit needs a likelihood in closed form, which counts and large gappy grids "
            'lack. Use sample(), or for a Gaussian field solver="whittle".'
        )

    def best_likelihoods(self) -> Sequence[Likelihood] | None:
        """Likelihoods that are exact, or nearly so. None if they would cost too much."""
        if not exact_is_affordable(self.target):
            return None
        return exact_likelihoods(self.target, "auto")

    def density(self) -> TargetDensity:
        return TargetDensity.of_closed_form(self.target, self.likelihoods, self.compiled)

    def first_mode(self, density: TargetDensity) -> Mode:
        start = density.start()
        if not density.function(start).finite:
            self.target.explain_start()
        return find_mode(density.function, start, widest=1.0)

    @cached_property
    def density_and_mode(self) -> tuple[TargetDensity, Mode]:
        first = self.density()
        mode, self._rival = heavier_mode(first, self.first_mode(first))
        density = first.anchored(mode)
        if density is not first:
            mode = find_mode(density.function, mode.point, mode.root, widest=1.0)
        return density, mode

    def require_precision_at_mode(self) -> None:
        density, mode = self.density_and_mode
        require_precision(self.target, density.parameters(density.function(mode.point)))

    def sample(
        self, settings: SamplerSettings, rng: np.random.Generator, progressbar: bool
    ) -> Sampled | None:
        """The draws, or None if the method gives up."""
        with waiting("Finding the mode", progressbar):
            density, mode = self.density_and_mode
        self.require_precision_at_mode()
        if density.size:
            chains = _run_nuts(density, mode, settings, rng, progressbar)
        else:
            chains = _independent_draws(density, settings, rng)
        return Sampled(density, chains, {})

    def errors(self, posterior: xr.Dataset, attrs: Mapping[str, Any]) -> Errors:
        """The errors of the method's approximations, measured on a posterior that it made."""
        errors = precision_errors(self.target, posterior)
        if self._rival is not None and "beta" in posterior:
            errors.faults.extend(self._rival.faults(posterior))
        return errors

    # The rest serves a `FieldModel`, whose PyMC model and predictions follow its method.

    def observe(self, problem: Problem, priors: PriorGraph, index: int) -> None:
        """Add a site's response to the model in context."""
        raise NotImplementedError

    def pymc_model(self, problem: Problem) -> pm.Model:
        priors = build_priors(problem)
        with priors.model as model:
            priors = add_beta(problem, priors)
            for index in range(len(problem.sites)):
                self.observe(problem, priors, index)
        return model

    def draw_solver(self, site: Site, observed: Mask) -> DrawSolver:
        """How to solve one draw's covariance on a site, or on a copy that has been extended."""
        torus = padded(site.shape, self.target.padding)
        return DrawSolver.suited_to(
            observed, site.shape, torus, self.exact_solver, self.max_solve_flops
        )


def _independent_draws(
    density: TargetDensity, settings: SamplerSettings, rng: np.random.Generator
) -> Chains:
    """With a fixed covariance only the coefficients are unknown, and their draws are exact."""
    evaluation = density.function(np.zeros(0))
    shape = settings.chains, settings.draws
    records = [density.record(evaluation, rng) for _ in np.ndindex(shape)]
    return Chains(np.reshape(records, (*shape, -1)), {"diverging": np.zeros(shape, bool)})


def _run_nuts(
    density: TargetDensity,
    mode: Mode,
    settings: SamplerSettings,
    rng: np.random.Generator,
    progressbar: bool,
) -> Chains:
    """NUTS on a density that needs no correction, in coordinates from its pilot runs."""
    function = density.function
    coordinates = TransportMap.affine(mode.point, mode.root)
    if settings.tune >= _LEAST_TUNE_FOR_PILOTS:
        pilots = density.pilots(function, mode, settings.cores, rng)
        pilots.settle(function, progressbar)
        coordinates = pilots.coordinates

    def unit_weight(evaluation: PosteriorEvaluation) -> WeightedPoint:
        return WeightedPoint(0.0, lambda normals, rng: density.record(evaluation, rng, normals))

    normals = density.normals_per_draw(function(mode.point))
    with Bar("Sampling", progressbar) as bar:
        chains = Sampler(function, coordinates, unit_weight, normals).run(settings, rng, bar)
    return chains.without(CORRECTION_STATISTICS)
