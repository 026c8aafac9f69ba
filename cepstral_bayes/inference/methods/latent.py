"""Every family but the Gaussian: NUTS on a latent field's Fourier coefficients, over a torus."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt
import xarray as xr

from ...distributions.latent import colour, latent_torus
from ...ops.base import Tensor
from ...progress import waiting
from ...regression.families import Conditions
from ...regression.sites import Site
from ...sampling.chains import Settings
from ...sampling.density import Transformed
from ...sampling.long_vectors import sample_long_vector
from ...solvers.algebra import Array, Mask
from ...spectra.roles import Role
from ..accuracy import Errors, wrap_errors
from ..density import Target
from ..draw_solver import DrawSolver
from ..targets.formula_graph import Priors, add_beta, add_family_parameters, build_priors, site_mean
from .method import Method, Sampled


class Latent(Method):
    name = "torus"
    tune = 400  # nutpie learns a scale for every coordinate

    def _torus(self, site: Site) -> tuple[int, int]:
        return latent_torus(site.shape, self.problem.padding, self.problem.family.least_padding)

    def _complete(self, priors: Priors) -> pm.Model:
        """Add a latent field for each site, and the response at the observed cells."""
        problem, fields = self.problem, []
        with priors.model as model:
            parameters = add_family_parameters(problem)
            for site, spectrum in zip(problem.sites, priors.spectra, strict=True):
                torus = self._torus(site)
                white = pm.Normal(problem.label("field_white", site), shape=torus)
                latent = problem.family.latent_spectrum(spectrum)
                fields.append(_at_observed(colour(latent, white, torus, site.shape), site))
            # The data fix the intercept plus the field's mean. Sampling that sum removes a ridge.
            level = pt.concatenate(fields).mean() if problem.regression.floating else 0.0
            priors = add_beta(problem, priors, level)
            for site, spectrum, field in zip(problem.sites, priors.spectra, fields, strict=True):
                predictor = _at_observed(site_mean(problem, priors, site), site) + field
                seen, nugget = site.observed, {"sigma": pt.sqrt(spectrum.noise_variance())}
                conditions = Conditions(
                    site.trials[seen], site.weights_or_ones[seen], parameters | nugget
                )
                name = problem.observed_name(site)
                problem.family.observe(name, predictor, site.response[seen], conditions)
        return model

    def pymc_model(self) -> pm.Model:
        return self._complete(build_priors(self.problem))

    def sample(self, settings: Settings, rng: np.random.Generator, progressbar: bool) -> Sampled:
        with waiting("Building the model", progressbar):
            target = Target(
                self.problem,
                lambda priors: {"log_likelihood": self._complete(priors).observedlogp},
                whole_product=False,
                compiled=True,
            )
        # The field's variance trades against the coefficients, which a diagonal metric cannot see.
        roles, effects = self.problem.roles, self.problem.design.effects
        few = target.places(
            lambda rv: rv.name not in effects and roles.get(rv.name) is not Role.NOISE
        )

        def record(draw: Transformed, chain_rng: np.random.Generator) -> Array:
            return target.record(draw.at_point, chain_rng)

        chains = sample_long_vector(
            target.function, target.start(), few, record, settings, rng, progressbar
        )
        return Sampled(target, chains, {})

    def errors(self, posterior: xr.Dataset, attrs: Mapping[str, Any]) -> Errors:
        return wrap_errors(self.problem, list(map(self._torus, self.problem.sites)), posterior)

    def draw_solver(self, site: Site, observed: Mask) -> DrawSolver:
        return DrawSolver(observed, self._torus(site))


def _at_observed(field: Tensor, site: Site) -> Tensor:
    return field.ravel() if site.observed.all() else field.ravel()[np.flatnonzero(site.observed)]
