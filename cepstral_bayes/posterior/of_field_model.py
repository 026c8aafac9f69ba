"""The fitted field of a `FieldModel`."""

from collections.abc import Callable, Sequence
from functools import cache, cached_property
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import pymc as pm
import xarray as xr

from ..arrays import Array
from ..data.limits import require_cells
from ..errors import InputError
from ..inference.choice import recorded
from ..inference.draw_solver import DrawSolver
from ..inference.methods.method import Method
from ..inference.results import flat
from ..inference.targets.formula import FormulaTarget
from ..inference.targets.formula_graph import prior_model
from ..ops.base import Tensor
from ..problem.problem import Problem
from ..regression.families import Conditions, Tails
from ..regression.labels import level_labels
from ..regression.priors import CoefficientPrior
from ..regression.sites import Site
from ..spectra import Spectrum
from .fitted import ByDraw, FittedField, FittedGrid
from .latent_grid import LatentGrid


class RegressionField(FittedField):
    """The fit of a formula: its mean is a regression, and it has one grid for each site."""

    is_point = False  # whether all draws have the same spectrum, as those of a REML fit do

    def __init__(self, problem: Problem, solver: str, method: Callable[[], Method]) -> None:
        """`method` returns the model's usual method, for draws that do not record their own."""
        self.problem = problem
        self._solver = solver
        self._method = method
        self.name = problem.response_name
        self.family = problem.family
        self.count = problem.count
        self.site_names = problem.site_names
        self.shared_spectrum = not problem.per_site
        self.effects = problem.design.effects
        self.attrs = dict(problem.sites[0].grid.attrs)
        if problem.raster is not None:
            self.attrs["extent"] = "the central block of a streamed raster"
        self._lay_out(problem.sites)

    def _lay_out(self, sites: Sequence[Site]) -> None:
        kind = SiteGrid if self.family.gaussian else FamilyGrid
        self.grids = [kind(self, index, site) for index, site in enumerate(sites)]

    def extend(self, margin: tuple[int, int], covariates: pd.DataFrame | None) -> None:
        for site in self.problem.sites:
            shape = tuple(np.add(site.shape, np.multiply(2, margin)))
            require_cells(shape, "The extended grid", "Use a smaller extend (--extend).")
        self._lay_out([site.extended(margin, covariates) for site in self.problem.sites])

    def _require_matching(self, idata: xr.DataTree) -> None:
        problem = self.problem
        draws = self.draws
        stamp = draws.attrs.get("model_fingerprint", idata.attrs.get("model_fingerprint"))
        shapes = problem.free_shapes | {"beta": (len(problem.design.terms),)}
        shapes |= {name: p.shape for name, p in problem.family_parameters.items() if p.free}
        if stamp not in (None, problem.fingerprint):
            fault = "comes from another model: its data, formula, spectrum or priors differ"
        elif missing := [name for name in [*shapes, *self.effects] if name not in draws]:
            fault = f"lacks {missing}, so it is incomplete or from another model"
        elif wrong := [name for name, shape in shapes.items() if draws[name].shape[2:] != shape]:
            fault = f"comes from another model: {wrong} have other shapes"
        else:
            self.parameters = flat(draws, problem.free_shapes)
            self.is_point = bool((self.parameters == self.parameters[:1]).all())
            self.coefficients = flat(draws, ["beta", *self.effects])
            return
        raise InputError(f"This DataTree {fault}. Pass the result of this model's own sample().")

    @cached_property
    def method(self) -> Method:
        return (
            recorded(FormulaTarget(self.problem, self._solver), self.draws.attrs) or self._method()
        )

    @cached_property
    def prior_model(self) -> pm.Model:
        return prior_model(self.problem)

    @cached_property
    def likelihood_model(self) -> pm.Model | None:  # type: ignore[override]
        return self.method.pymc_model(self.problem) if self.method.has_likelihood else None

    @cached_property
    def _summaries(self) -> dict[str, Array]:
        groups = self.problem.regression.groups
        names = [name for group in groups for name in (group.sd_name, group.correlation_name)]
        return {name: self.draws[name].values for name in names if name in self.draws}

    def prior(self, i: int) -> CoefficientPrior:
        """The coefficients' prior under a draw's sds and correlations."""
        place = divmod(i, self.length)
        return self.problem.regression.prior({n: v[place] for n, v in self._summaries.items()})

    @cached_property
    def _family_draws(self) -> dict[str, Array]:
        named = self.problem.family_parameters.items()
        return {name: self.draws[name].values for name, parameter in named if parameter.free}

    def family_parameters(self, i: int) -> dict[str, Array]:
        """The values of the family's parameters, fixed and free, under draw `i`."""
        fixed = {name: p.value for name, p in self.problem.family_parameters.items() if not p.free}
        return fixed | {name: v[divmod(i, self.length)] for name, v in self._family_draws.items()}

    def linear_part(self, draws: Sequence[int]) -> tuple[list[Array], Array]:
        regression = self.problem.regression
        priors = list(map(self.prior, draws))
        typical = CoefficientPrior.mean_of(priors)
        precision = np.zeros((len(typical.variances),) * 2)
        typical.add_precision(precision)
        return list(map(regression.fields, self.problem.sites)), precision


class _NewLevels(NamedTuple):
    """The levels of one group term that the fit never saw. Each array has the grid's shape."""

    term: int  # its position among the group terms
    codes: np.ndarray  # numbers the new levels from 0; it is -1 where the level is known
    loading: Array  # what multiplies the new level's effect; 0 where the level is known
    sites: np.ndarray  # each cell's position among a correlated term's sites; otherwise 0


class SiteGrid(FittedGrid):
    """One site of a formula's fit. `site` may be an extended copy of the problem's site `index`."""

    field: RegressionField

    def __init__(self, field: RegressionField, index: int, site: Site) -> None:
        self.field = field
        self.index = index
        self.site = site
        self.original = field.problem.sites[index]
        self.response = site.response
        self.coords = site.grid.coords

    @cached_property
    def draw_solver(self) -> DrawSolver:  # type: ignore[override]
        if self.gaussian and self.site.scale is not None:
            return DrawSolver(self.observed, scale=self.site.scale)
        return self.field.method.draw_solver(self.original, self.observed)

    def mean(self, i: int) -> Array:
        return self.site.mean(self.field.coefficients[i])

    def spectral(self, outputs: Callable[[Spectrum], Tensor]) -> ByDraw:
        function = self.field.problem.spectral_function(self.index, outputs)
        if self.field.is_point:
            outputs_of_all = cache(lambda: function(self.field.parameters[0]))
            return lambda _: outputs_of_all()
        return lambda i: function(self.field.parameters[i])

    def noise_by_cell(self, i: int) -> Array:
        return self.noise_variance(i) / self.site.weights_or_ones

    def labels(self, row: int, col: int) -> dict[str, Any]:
        record = self.site.cells.iloc[row * self.shape[1] + col]
        return {name: record[name] for name in self.site.design.factors}

    def trend_space(self) -> tuple[Array, Array]:
        offset = self.site.offset if self.continuous else np.zeros(self.shape)
        return offset, self.site.regressors[: len(self.site.design.terms)]

    @cached_property
    def _new_levels(self) -> list[_NewLevels]:
        """The group levels that occur only outside the fitted grid.

        Their effects are drawn from the prior.
        """
        site = self.site
        new_levels = []
        for position, group in enumerate(self.field.problem.regression.groups):
            labels = level_labels(group.term.factors, site.cells)
            codes, _ = pd.factorize(labels.where(~labels.isin(group.columns)))
            if (codes < 0).all():
                continue
            loading = site.design.loading(group.term, site.cells)
            if group.kinship:
                loading = loading * group.kinship.typical
            sites = np.zeros(len(codes), int)
            if group.sites:
                site_labels = level_labels(group.term.factors[:1], site.cells)
                sites = pd.Index(group.sites).get_indexer(pd.Index(site_labels))
                loading = np.where(sites < 0, np.nan, loading)  # a new site's variance is unknown
            by_cell = codes, np.where(codes >= 0, loading, 0.0), sites
            new_levels.append(_NewLevels(position, *(v.reshape(site.shape) for v in by_cell)))
        return new_levels

    def unexplained(self, i: int, rng: np.random.Generator | None = None) -> Array | float:
        total = 0.0
        for new in self._new_levels:
            covariance = self.field.prior(i).covariances[new.term]
            sd = new.loading * np.sqrt(np.diag(covariance))[new.sites]
            if rng is None:
                total += sd**2
            else:
                total += sd * rng.standard_normal(new.codes.max() + 1)[new.codes]
        return total


class FamilyGrid(SiteGrid, LatentGrid):
    """One site whose response is not Gaussian. Its predictor is the mean plus a latent field."""

    def __init__(self, field: RegressionField, index: int, site: Site) -> None:
        super().__init__(field, index, site)
        self.family = field.family
        self.continuous = field.family.continuous
        self.latent_name = field.problem.label("field_white", self.original)
        self.counts = not self.continuous and self.family.link == "log"
        self.additive = self.family.link == "identity"
        self.latent_shape = self.original.shape

    @cached_property
    def covariance(self) -> ByDraw:
        latent = self.family.latent_spectrum
        return self.spectral(lambda spectrum: self.draw_solver.covariance(latent(spectrum)))

    def comparable(self, response: Array) -> Array:
        if self.continuous and self.family.link == "log":
            return np.log(response)
        return response / np.maximum(self.site.trials, 1)

    def conditions(self, i: int) -> Conditions:
        parameters = self.field.family_parameters(i) | {"sigma": np.sqrt(self.noise_variance(i))}
        return Conditions(self.site.trials, self.site.weights_or_ones, parameters)

    def log_density(self, i: int, signals: Array) -> Array:
        values = self.family.log_density(self.response, self.mean(i) + signals, self.conditions(i))
        return np.where(self.observed, values, 0.0)

    def tails(self, i: int, signals: Array, rng: np.random.Generator) -> Tails:
        return self.family.tails(self.response, self.mean(i) + signals, self.conditions(i))

    def respond(self, i: int, signal: Array, rng: np.random.Generator) -> Array:
        return self.family.draw(rng, self.mean(i) + signal, self.conditions(i))

    def moments(self, i: int, signal: Array, rng: np.random.Generator) -> tuple[Array, Array]:
        return self.family.moments(self.mean(i) + signal, self.conditions(i))
