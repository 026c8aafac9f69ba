"""Point estimates, and what is reported about them."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr
from scipy import special

from ..arrays import Array
from ..errors import ConvergenceWarning, InputError, warn
from ..inference.results import element_labels
from ..model import FieldModel, describe, method_of, problem_of, require_unchanged
from ..ops.tape.function import Function
from ..posterior.trials import effects
from ..posterior.trials.heritability import Heritability
from ..posterior.trials.levels import levels_of, reference_grid
from ..problem.advice import inseparable_variances
from ..progress import blas_threads, waiting
from ..regression.priors import CoefficientPrior
from ..sampling.mode import Mode
from . import covariance as covariances
from .criteria import CONVERGED, Criterion, ExactCriterion, Solution, WhittleCriterion
from .descriptive import require_kind
from .means import PlugInMeans
from .search import Boundary, Maximum, describe_boundary, search

METHODS = ("ml", "reml", "whittle", "whittle_discrete")


def criterion_for(model: FieldModel, method: str, acf: str) -> Criterion:
    """Build the likelihood that `method` maximises, and refuse a model that it cannot fit."""
    problem = problem_of(model, "A classical estimate")
    require_unchanged(model, "A classical estimate")
    if method not in METHODS:
        raise InputError(f"method must be one of {METHODS}; got {method!r}.")
    require_kind(acf)
    if not problem.family.gaussian:
        raise InputError(
            "Classical estimates need a Gaussian response. For other families use model.sample()."
        )
    if method.startswith("whittle"):
        return WhittleCriterion(problem, method == "whittle_discrete", acf)
    return ExactCriterion(problem_of(model), method_of(model), method == "reml")


def estimate(model: FieldModel, method: str = "ml", *, acf: str = "unbiased") -> "Fit":
    """Estimate a model's parameters, ignoring its priors.

    Parameters
    ----------
    model : FieldModel
    method : {"ml", "reml", "whittle", "whittle_discrete"}
        The Whittle estimates are the paper's exact and discretised ones.
    acf : {"unbiased", "biased", "tapered"}
        The sample acf that the Whittle estimates use.

    Examples
    --------
    >>> import cepstral_bayes as cb
    >>> model = cb.FieldModel("grain ~ 1", cb.datasets.wheat(), cb.Cepstral(1))
    >>> estimate(model).theta.sel(lag="1,0").round(2).item()
    0.45
    """
    with blas_threads(), waiting("Estimating"):
        criterion = criterion_for(model, method, acf)
        best = search(criterion)
    fit = Fit(model, method, criterion, best.mode, best.boundary)
    for first, second, _ in inseparable_variances(criterion.problem):
        warn(
            f"The data cannot tell apart {first} and {second}, which group the plots alike. Their "
            "split is arbitrary, and so are shrunken means and heritability. Drop one, or for "
            "varieties give a relationship.",
            ConvergenceWarning,
        )
    if note := boundary_note(fit):
        warn(note, ConvergenceWarning)
    if not fit.converged:
        warn(
            f"The {method} fit did not converge: the log-likelihood could still rise by about "
            f"{best.mode.remaining:.2g}. A parameter may be unidentified; simplify the spectrum "
            "or use model.sample().",
            ConvergenceWarning,
        )
    return fit


def boundary_note(fit: "Fit") -> str | None:
    """A message that says which estimates lie at a boundary, or None if none does."""
    if not fit._boundary.positions:
        return None
    description = describe_boundary(fit._criterion, Maximum(fit._mode, fit._boundary))
    return f"The {fit.method} estimate is at a boundary: {description}"


@dataclass(frozen=True, repr=False)
class Fit:
    """What `estimate` returns. It prints as a table."""

    model: FieldModel
    method: str
    _criterion: Criterion
    _mode: Mode
    _boundary: Boundary

    @property
    def converged(self) -> bool:
        return self._mode.remaining < CONVERGED

    @property
    def loglik(self) -> float:
        """The method's own log-likelihood (restricted, or Whittle's), with the 2 pi constant."""
        return self._mode.value

    @cached_property
    def _solution(self) -> Solution:
        return self._criterion.solution(self._mode.point)

    @cached_property
    def parameters(self) -> xr.Dataset:
        """All estimates, named and labelled as in a posterior; group effects are predictions."""
        problem = self._criterion.problem
        free = self._criterion.free
        estimates = xr.Dataset()
        for name, value in free.values(self._mode.point).items():
            parameter = free.parameters[name]
            coords = {"site": problem.site_names} if np.ndim(value) > len(parameter.shape) else {}
            if parameter.dim:
                owned = problem.spectrum._named().get(name)
                suffix = name.removeprefix(owned.local_name) if owned else ""  # as in lag_2
                coords[parameter.dim + suffix] = list(parameter.labels)
            estimates[name] = xr.DataArray(value, coords, list(coords))
        regression = problem.regression
        summaries = self._summaries(self._mode.point)
        centred = regression.means + self._solution.coefficients[: len(regression.terms)]
        estimates["beta"] = xr.DataArray(regression.uncentre(centred), {"term": regression.terms})
        for group, places in zip(regression.groups, regression.places, strict=True):
            effects_by_site = self._solution.coefficients[places]
            effects_by_site = (
                effects_by_site @ group.kinship.basis.T if group.kinship else effects_by_site
            )
            estimates[group.term.effect] = xr.DataArray(
                effects_by_site if group.sites else effects_by_site[0], group.coords
            )
            if group.sites:
                estimates[group.sd_name] = group.site_dim, summaries[group.sd_name]
                pairs = {group.pair_dim: list(group.pair_labels)}
                correlations = xr.DataArray(summaries[group.correlation_name], pairs)
                estimates[group.correlation_name] = correlations
        return estimates

    @cached_property
    def _summaries(self) -> Callable[[Array], dict[str, Array]]:
        """The group terms' sds and correlations at a point."""
        tensors = self._criterion.summaries
        function = Function(self._criterion.vector, list(tensors.values()))
        return lambda point: dict(zip(tensors, function(point), strict=True))

    @cached_property
    def _prior(self) -> CoefficientPrior:
        return self._criterion.problem.regression.prior(self._summaries(self._mode.point))

    def adjusted_means(
        self,
        factor: str,
        *,
        by: str | None = None,
        own: str | Sequence[str] | None = None,
        checks: Any = None,
        prob: float = 0.95,
        best: str = "highest",
    ) -> pd.DataFrame:
        """BLUEs or BLUPs, with the variances taken as known.

        The arguments and the table are those of `FieldModel.adjusted_means`.
        """
        effects.require_table_options(prob, best)
        grid = reference_grid(self._criterion.problem, factor, by, own)
        levels = levels_of(grid)
        with blas_threads():
            means = {key: self._means(within) for key, within in levels.items()}
        return effects.means_table(grid, levels, means, by, checks, prob, best)

    @cached_property
    def _means(self) -> PlugInMeans:
        return PlugInMeans(self._field, self._solution.covariance)

    def heritability(
        self, factor: str, *, by: str | None = None, own: str | Sequence[str] | None = None
    ) -> float | pd.Series:
        """Cullis's heritability of the adjusted means: a number, or a Series over `by`."""
        heritability = Heritability(self._criterion.problem, factor, by, own)
        values = heritability(self._prior, self._solution.covariance.__matmul__)
        return pd.Series(values, pd.Index(heritability.keys, name=by)) if by else values[0]

    @property
    def theta(self) -> xr.DataArray:
        """The cepstral coefficients, in the order of `Cepstral.lags`."""
        if "theta" not in self.parameters:
            raise AttributeError(
                "This spectrum has no free cepstral coefficients: see `parameters`."
            )
        return self.parameters["theta"]

    @property
    def beta(self) -> xr.DataArray:
        return self.parameters["beta"]

    @property
    def spectrum(self) -> Any:
        """The fitted spectrum; a dict of them by site, if the sites have their own."""
        problem = self._criterion.problem
        spectra = problem.spectra(
            {name: self.parameters[name].values for name in problem.free_shapes}
        )
        return (
            dict(zip(problem.site_names, spectra, strict=True)) if problem.per_site else spectra[0]
        )

    @property
    def n_parameters(self) -> int:
        """The number that AIC and BIC count; under REML, without the fixed coefficients."""
        if self.method == "reml":
            return self._criterion.free.size
        return self._criterion.free.size + self.beta.size

    @property
    def aic(self) -> float:
        return 2 * self.n_parameters - 2 * self.loglik

    @property
    def bic(self) -> float:
        count = self._criterion.problem.count
        if self.method == "reml":
            count -= self.beta.size
        return float(np.log(count) * self.n_parameters - 2 * self.loglik)

    @cached_property
    def _field(self) -> Any:
        """The fitted field, with the estimate as its only draw."""
        draw = self.parameters.expand_dims(["chain", "draw"])
        return describe(self.model).with_draws(xr.DataTree.from_dict({"posterior": draw}))

    def residuals(self) -> xr.DataArray:
        """Whitened residuals: independent standard normals if the model is right.

        Gaps are filled by one seeded conditional draw before whitening, and are NaN here.
        """
        parts = []
        for grid in self._field.grids:
            white = np.where(grid.observed, grid.whitened(0, np.random.default_rng(0)), np.nan)
            parts.append(grid.labelled(residual=white)["residual"])
        return self._field.by_site(parts)

    def covariance(self, se: str = "observed") -> pd.DataFrame:
        """The estimates' covariance matrix.

        `se` is "observed" (the observed information), "asymptotic" (the paper's Fisher
        information) or "sandwich" (Theorem 4.1, for a wrong spectrum or a non-Gaussian field).
        An estimate at a boundary has NaN.
        """
        problem = self._criterion.problem
        free = self._criterion.free
        point = self._mode.point
        if problem.weighted and se in ("asymptotic", "sandwich"):
            raise InputError(f'se="{se}" assumes equal variances. With weights use se="observed".')
        with blas_threads():
            spectral, fixed = covariances.by_kind(
                se,
                self._criterion,
                self._mode,
                self._solution.covariance[: self.beta.size, : self.beta.size],
                self._field.grids,
            )
        slopes = free.slopes(point)
        uncentre = problem.regression.uncentre(np.eye(len(fixed)))
        labels = free.labels(problem.site_names) + [
            f"beta[{term}]" for term in problem.design.terms
        ]
        whole = np.zeros((len(labels), len(labels)))
        whole[: free.size, : free.size] = spectral * np.outer(slopes, slopes)
        whole[free.size :, free.size :] = uncentre.T @ fixed @ uncentre
        whole[self._boundary.positions] = whole[:, self._boundary.positions] = np.nan
        return pd.DataFrame(whole, labels, labels)

    def summary(self, se: str = "observed") -> pd.DataFrame:
        """Estimates, standard errors (see `covariance`), and Wald tests of the unbounded ones."""
        free = self._criterion.free
        covariance = self.covariance(se)
        values = np.r_[free.natural(self._mode.point), self.beta.values]
        variances = np.diag(covariance)
        table = pd.DataFrame(
            {"estimate": values, "se": np.sqrt(np.where(variances >= 0, variances, np.nan))},
            covariance.index,
        )
        domains = [free.parameters[n].domain for n, s in free.shapes.items() for _ in np.ndindex(s)]
        positive = [domain in ("positive", "share") for domain in domains]
        table["z"] = (table["estimate"] / table["se"]).mask(
            np.r_[positive, [False] * self.beta.size].astype(bool)
        )
        table["p_value"] = 2 * special.ndtr(-table["z"].abs())
        return pd.concat([table, *self._derived(covariance.to_numpy())])

    def _derived(self, covariance: Array) -> Iterator[pd.DataFrame]:
        """Summary rows for the sds and correlations between sites that derive from parameters.

        By the delta method their covariance is J `covariance` J', where the Jacobian J comes from
        central differences. Parameters at a boundary are held fixed.
        """
        free = self._criterion.free
        point = self._mode.point
        inside = np.setdiff1d(np.arange(free.size), self._boundary.positions)
        for name in self._criterion.summaries:
            if name in self.parameters and name not in free.shapes:
                steps = 1e-6 * np.eye(free.size)
                changes = [
                    self._summaries(point + s)[name] - self._summaries(point - s)[name]
                    for s in steps
                ]
                slopes = np.transpose(changes)[:, inside] / 2e-6 / free.slopes(point)[inside]
                se = np.sqrt(
                    np.abs(np.diag(slopes @ covariance[np.ix_(inside, inside)] @ slopes.T))
                )
                labels = element_labels(self._field.draws[[name]])
                yield pd.DataFrame({"estimate": self.parameters[name].values, "se": se}, labels)

    def _headline(self) -> str:
        state = "" if self.converged else ", NOT CONVERGED"
        if self._boundary.positions:
            state += ", at a boundary"
        return (
            f"{self.method} fit{state}: log-likelihood {self.loglik:.3f}, AIC {self.aic:.1f}, BIC "
            f"{self.bic:.1f}"
        )

    def __repr__(self) -> str:
        return f"{self._headline()}\n{self.summary().to_string(float_format='{:.4g}'.format)}"

    def _repr_html_(self) -> str:
        return f"<p>{self._headline()}</p>{self.summary().to_html(float_format='{:.4g}'.format)}"


def estimated_heritability_at_new_sites(fit: Fit, factor: str, own: Sequence[str] | None) -> float:
    """The factor's heritability when its interaction with the sites counts as error."""
    heritability = Heritability(fit._criterion.problem, factor, None, own, at_new_sites=True)
    return heritability(fit._prior, fit._solution.covariance.__matmul__)[0]
