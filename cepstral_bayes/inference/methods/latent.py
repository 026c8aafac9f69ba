"""NUTS on a latent field's Fourier coefficients over a torus, and on all else in the model."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pymc as pm
import xarray as xr

from ...arrays import Array, Mask
from ...log_density import Transformed
from ...problem.problem import Problem
from ...progress import waiting
from ...regression.sites import Site
from ...sampling.chains import SamplerSettings
from ...sampling.long_vectors import sample_long_vector
from ..accuracy import Errors, wrap_errors
from ..density import TargetDensity
from ..draw_solver import DrawSolver
from ..targets.formula_graph import add_latent_response, build_priors
from .method import Method, Sampled


class LatentMethod(Method):
    tune = 400  # nutpie learns a scale for every coordinate

    @property
    def name(self) -> str:  # type: ignore[override]
        others = [name for field in self.target.observed_fields for name in field.own_solvers()]
        return ", ".join(dict.fromkeys(["torus", *others]))

    def sample(
        self, settings: SamplerSettings, rng: np.random.Generator, progressbar: bool
    ) -> Sampled:
        with waiting("Building the model", progressbar):
            likelihood = {"log_likelihood": self.target.own_log_likelihood()}
            density = TargetDensity(self.target, likelihood, compiled=True)
            if not density.function(density.start()).finite:
                self.target.explain_start()

        def record(draw: Transformed, chain_rng: np.random.Generator) -> Array:
            return density.record(draw.at_point, chain_rng)

        # The field's variance trades against the coefficients, which a diagonal metric cannot see.
        correlated = self.target.posterior_shape.correlated
        chains = sample_long_vector(
            density.function, density.start(), correlated, record, settings, rng, progressbar
        )
        return Sampled(density, chains, {})

    def errors(self, posterior: xr.Dataset, attrs: Mapping[str, Any]) -> Errors:
        return wrap_errors(self.target, self.target.latent_tori, posterior)

    def pymc_model(self, problem: Problem) -> pm.Model:
        priors = build_priors(problem)
        add_latent_response(problem, priors)
        return priors.model

    def draw_solver(self, site: Site, observed: Mask) -> DrawSolver:
        torus = next(one.torus for one in self.target.latent_tori if one.shape == site.shape)
        return DrawSolver(observed, torus)
