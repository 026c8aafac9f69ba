"""The fitted field of a `FieldModel`."""

from collections.abc import Callable, Sequence
from functools import cache, cached_property
from typing import Any

import numpy as np
import pandas as pd
import pymc as pm
import xarray as xr
from scipy import fft

from ..data.limits import require_cells
from ..errors import InputError
from ..inference.choice import recorded
from ..inference.draw_solver import DrawSolver
from ..inference.graph import prior_model
from ..inference.method import Method
from ..inference.results import flat
from ..ops.base import Tensor
from ..problem.problem import Problem
from ..regression.groups import Grouping
from ..regression.labels import level_labels
from ..regression.priors import CoefficientPrior
from ..regression.sites import Site
from ..solvers.algebra import Array
from ..spectra import Prior, Spectrum
from .fitted import ByDraw, FittedField, FittedGrid


class RegressionField(FittedField):
    is_point = False  # whether all draws have the same spectrum, as those of a REML fit do

    def __init__(self, problem: Problem, solver: str, method: Callable[[], Method]) -> None:
        """`method` gives the model's usual one, for draws that do not say what made them."""
        self.problem, self._solver, self._method = problem, solver, method
        self.name, self.family, self.count = problem.response_name, problem.family, problem.count
        self.site_names, self.shared_spectrum = problem.site_names, not problem.per_site
        self.effects, self.attrs = problem.design.effects, dict(problem.sites[0].grid.attrs)
        if problem.raster is not None:
            self.attrs["extent"] = "the central block of a streamed raster"
        self._lay_out(problem.sites)

    def _lay_out(self, sites: Sequence[Site]) -> None:
        kind = SiteGrid if self.family.gaussian else LatentGrid
        self.grids = [kind(self, index, site) for index, site in enumerate(sites)]

    def extend(self, margin: tuple[int, int], covariates: Any) -> None:
        for site in self.problem.sites:
            require_cells(tuple(np.add(site.shape, np.multiply(2, margin))), "The extended grid")
        self._lay_out([site.extended(margin, covariates) for site in self.problem.sites])

    def _require_own(self, idata: xr.DataTree) -> None:
        problem, draws = self.problem, self.draws
        stamp = draws.attrs.get("model_fingerprint", idata.attrs.get("model_fingerprint"))
        shapes = problem.free_shapes | {"beta": (len(problem.design.terms),)}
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
        return recorded(self.problem, self._solver, self.draws.attrs) or self._method()

    @cached_property
    def prior_model(self) -> pm.Model:
        return prior_model(self.problem)

    @cached_property
    def likelihood_model(self) -> pm.Model | None:  # type: ignore[override]
        return self.method.pymc_model() if self.method.has_likelihood else None

    @cached_property
    def _summaries(self) -> dict[str, Array]:
        names = [
            f"{kind}_{term.name}" for term in self.problem.design.groups for kind in ("sd", "corr")
        ]
        return {name: self.draws[name].values for name in names if name in self.draws}

    def prior(self, i: int) -> CoefficientPrior:
        """The coefficients' prior under a draw's sds and correlations."""
        place = divmod(i, self.length)
        return self.problem.regression.prior({n: v[place] for n, v in self._summaries.items()})

    def linear_part(self, draws: Sequence[int]) -> tuple[list[Array], Array]:
        regression, priors = self.problem.regression, list(map(self.prior, draws))
        variances, *covariances = (
            np.mean(v, axis=0)
            for v in zip(*((p.variances, *p.covariances) for p in priors), strict=True)
        )
        precision = np.zeros((len(variances), len(variances)))
        CoefficientPrior(variances, covariances, regression.places).add_precision(precision)
        return list(map(regression.fields, self.problem.sites)), precision


class SiteGrid(FittedGrid):
    """`site` may be an extended copy of the problem's site `index`."""

    def __init__(self, field: RegressionField, index: int, site: Site) -> None:
        self.field, self.index, self.site = field, index, site
        self.original = field.problem.sites[index]
        self.response, self.coords = site.response, site.grid.coords

    @cached_property
    def draw_solver(self) -> DrawSolver:  # type: ignore[override]
        return self.field.method.draw_solver(self.original, self.observed)

    def mean(self, i: int) -> Array:
        return self.site.mean(self.field.coefficients[i])

    def spectral(self, outputs: Callable[[Spectrum], Sequence[Tensor]]) -> ByDraw:
        function = self.field.problem.spectral_function(self.index, outputs)
        if self.field.is_point:
            outputs_of_all = cache(lambda: function(self.field.parameters[0]))
            return lambda _: outputs_of_all()
        return lambda i: function(self.field.parameters[i])

    @cached_property
    def _noise_variance(self) -> ByDraw:
        return self.spectral(lambda spectrum: [spectrum.noise_variance()])

    def noise_variance(self, i: int) -> float:
        return float(self._noise_variance(i)[0])

    def labels(self, row: int, col: int) -> dict[str, Any]:
        record = self.site.cells.iloc[row * self.shape[1] + col]
        return {name: record[name] for name in self.site.design.factors}

    def trend_space(self) -> tuple[Array, Array]:
        offset = self.site.offset if self.field.family.gaussian else np.zeros(self.shape)
        return offset, self.site.regressors[: len(self.site.design.terms)]

    @cached_property
    def _new_levels(self) -> list[tuple[np.ndarray, Array, Grouping, np.ndarray]]:
        """A group level first met outside the fitted grid has an effect drawn from its prior."""
        problem, site, found = self.field.problem, self.site, []
        for term, group in problem.design.groups.items():
            labels = level_labels(term.factors, site.cells)
            codes = pd.factorize(labels.where(~labels.isin(group.columns)))[0].reshape(site.shape)
            if (codes >= 0).any():
                loading = site.design.loading(term, site.cells) * (
                    group.kinship.typical if group.kinship else 1
                )
                sites = pd.Index(group.sites).get_indexer(
                    pd.Index(level_labels(term.factors[:1], site.cells))
                )
                # Nothing is known of a new site's variance.
                loading = np.where((sites < 0) & bool(group.sites), np.nan, loading).reshape(
                    site.shape
                )
                found.append(
                    (codes, np.where(codes >= 0, loading, 0.0), group, sites.reshape(site.shape))
                )
        return found

    def unexplained(self, i: int, rng: np.random.Generator | None = None) -> Any:
        total = 0.0
        for codes, loading, group, sites in self._new_levels:
            covariance = self.field.prior(i).covariances[
                self.field.problem.regression.groups.index(group)
            ]
            sd = loading * np.sqrt(np.diag(covariance))[sites]
            total += sd**2 if rng is None else sd * rng.standard_normal(codes.max() + 1)[codes]
        return total


class LatentGrid(SiteGrid):
    """Counts or presence, given a mean and a field on the link's scale."""

    gaussian = False

    @cached_property
    def alpha(self) -> Array:
        given = self.field.problem.alpha if self.field.problem.has_alpha else np.nan
        if isinstance(given, Prior):
            return self.field.draws["alpha"].values.ravel()
        return np.full(len(self.field), float(given))

    def budget(self, most: int) -> int:
        return most

    def continuous(self, response: Array) -> Array:
        return response / np.maximum(self.site.trials, 1)

    @property
    def latent_name(self) -> str:
        return self.field.problem.label("field_white", self.original)

    def _noise(self, i: int) -> Array:
        """The white noise over the torus that a draw's latent field is coloured from."""
        name, draws = self.latent_name, self.field.draws
        if name not in draws:
            raise InputError(
                f"This DataTree lacks {name!r}, the latent field. Sample again without var_names."
            )
        transform = fft.fft2(draws[name].values[divmod(i, self.field.length)], norm="ortho")
        return transform.real - transform.imag

    def latent(self, i: int, rng: np.random.Generator | None = None) -> Array:
        """A draw's latent field over its torus, or with `rng` a new one."""
        torus = self.draw_solver.torus
        white = self._noise(i) if rng is None else rng.standard_normal(torus)
        return fft.irfft2(fft.rfft2(white) * np.sqrt(self.covariance(i)[0]), torus)

    def signal(self, i: int, rng: np.random.Generator | None = None) -> Array:
        """`latent`, on the grid."""
        field, shape = self.latent(i, rng), self.original.shape
        margin, room = (np.subtract(s, shape) // 2 for s in (self.shape, field.shape))
        if (margin > room).any():
            raise InputError(
                f"The latent field reaches only {tuple(room.tolist())} rows and columns beyond the "
                f"border. To extend by {tuple(margin.tolist())}, fit again with "
                f"padding={tuple((4 * margin).tolist())}."
            )
        return field[np.ix_(*(np.arange(-m, n + m) for m, n in zip(margin, shape, strict=True)))]

    def replicate(self, i: int, rng: np.random.Generator) -> Array:
        predictor = np.where(self.observed, self.mean(i), np.nan) + self.signal(i, rng)
        return self.field.family.draw(rng, predictor, self.site.trials, self.alpha[i])

    def whitened(self, i: int, rng: np.random.Generator) -> Array:
        if self.field.group != "posterior":
            return np.full(self.shape, np.nan)
        return self._noise(i)[: self.shape[0], : self.shape[1]]
