"""The parts of a problem's PyMC model that every method shares."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pymc as pm
import pytensor
import pytensor.tensor as pt
from pytensor.raise_op import CheckAndRaise

from ...arrays import Mask
from ...distributions import GaussianField
from ...distributions.latent import colour, latent_torus
from ...errors import InputError
from ...ops.base import Tensor, as_float, require_double_precision
from ...problem.problem import Problem
from ...regression.families import Conditions
from ...regression.groups import Grouping
from ...regression.priors import CoefficientPrior
from ...regression.sites import Site
from ...solvers.weighted import WeightedCells
from ...spectra import Prior, Spectrum
from ...spectra.base import Parameter, add_priors
from ...spectra.priors import ReusableModel, add_variable, swappable
from .target import GridOnTorus


@dataclass(frozen=True)
class PriorGraph:
    """A model that holds the priors, and the tensors that a likelihood needs from it."""

    model: pm.Model
    spectra: list[Spectrum]
    centred: Tensor  # the fixed coefficients, of centred terms
    moves: Tensor  # the coefficients of the design's columns, less their prior means
    deviations: Tensor  # the same for `Regression.fields`
    prior: CoefficientPrior  # that of the deviations
    linear: list[Tensor]  # the variables behind them
    derived: list[Tensor]  # sds and correlations that follow from other variables


def build_priors(problem: Problem, reusable: bool = False) -> PriorGraph:
    require_double_precision(pytensor.config.floatX)
    regression = problem.regression
    kind = ReusableModel if reusable else pm.Model
    with kind(model=None, coords={"term": regression.terms}) as model:
        if problem.per_site:
            model.add_coord("site", problem.site_names)
        sites = problem.site_names if problem.per_site else ()
        variance = problem.scales.spectrum_variance
        weight = problem.scales.typical_weight
        values = add_priors(problem.spectrum, variance, sites=sites, typical_weight=weight)
        summaries = _group_summaries(problem, model)
        derived = list(model.deterministics)
        before = len(model.named_vars)
        centred = _fixed_coefficients(problem)
        fixed = centred - swappable(regression.means, "beta_prior_means")
        effects = [_effects(group, summaries, model) for group in regression.groups]
    moves = pt.concatenate([fixed, *(u.ravel() for u in effects)])
    deviations = pt.concatenate([fixed, *map(Grouping.coordinates_of, regression.groups, effects)])
    prior = coefficient_prior(problem, summaries)
    linear = list(model.named_vars.values())[before:]
    return PriorGraph(
        model=model,
        spectra=problem.spectra(values),
        centred=centred,
        moves=moves,
        deviations=deviations,
        prior=prior,
        linear=linear,
        derived=derived,
    )


def _add_parameters(parameters: Mapping[str, Parameter]) -> dict[str, Any]:
    """Add the free parameters to the model in context. A fixed one is returned as its number."""
    values = {}
    for name, parameter in parameters.items():
        if parameter.dim:
            pm.modelcontext(None).add_coord(parameter.dim, parameter.labels)
        values[name] = parameter.value
        if parameter.free:
            values[name] = add_variable(name, parameter.value, parameter.shape, parameter.dim)
    return values


def _group_summaries(problem: Problem, model: pm.Model) -> dict[str, Tensor]:
    """Add the group terms' parameters, and return their sds and correlations."""
    values = _add_parameters(problem.regression.group_parameters)
    summaries = dict[str, Tensor]()
    for group in problem.regression.groups:
        summaries |= group.summaries(values)
        for dim, labels in group.coords.items():
            model.add_coord(dim, labels)
        if group.sites:
            model.add_coord(group.pair_dim, group.pair_labels)
            dims = {group.sd_name: group.site_dim, group.correlation_name: group.pair_dim}
            for name, dim in dims.items():
                if name not in values:
                    pm.Deterministic(name, summaries[name], dims=dim)
    return summaries


def _effects(group: Grouping, summaries: dict[str, Tensor], model: pm.Model) -> Tensor:
    name = group.term.effect
    dims = tuple(group.coords)
    sd = summaries[group.sd_name]
    shape = tuple(map(len, group.coords.values()))
    if group.plain:
        return add_variable(name, Prior("Normal", mu=0.0, sigma=sd), shape, dims)
    white = pm.Normal(group.white_name, shape=shape, dims=dims)
    effects = pt.linalg.cholesky(group.covariance(summaries)) @ white if group.sites else sd * white
    if group.kinship:
        effects = effects @ swappable(group.kinship.root, f"{name}_relationship")
    return pm.Deterministic(name, pt.specify_shape(effects, shape), dims=dims)


def coefficient_prior(problem: Problem, summaries: Mapping[str, Tensor]) -> CoefficientPrior:
    """`Regression.prior`, as tensors."""
    regression = problem.regression
    variances = [swappable(regression.sds**2, "beta_prior_variances")]
    for group in regression.groups:
        variance = summaries[group.sd_name] ** 2
        if group.sites:
            variance = variance[:, None]
        variances.append((variance * np.ones(group.shape)).ravel())
    covariances = [group.covariance(summaries) for group in regression.groups]
    return CoefficientPrior(pt.concatenate(variances), covariances, regression.places)


def _fixed_coefficients(problem: Problem) -> Tensor:
    regression = problem.regression
    count = len(regression.terms)
    normal = [i for i in range(count) if i not in regression.others]
    parts = [as_float(np.zeros(0))]
    if normal:
        dim = "normal_term" if regression.others else "term"
        if regression.others:
            pm.modelcontext(None).add_coord(dim, [regression.terms[i] for i in normal])
        prior = Prior("Normal", mu=regression.means[normal], sigma=regression.sds[normal])
        parts = [add_variable("beta_centred", prior, (len(normal),), dim)]
    for i, prior in regression.others.items():
        parts.append(add_variable(regression.variable_name(i), prior, ())[None])
    order = np.argsort([*normal, *regression.others])
    return pt.concatenate(parts)[order] if regression.others else parts[0]


def add_beta(problem: Problem, priors: PriorGraph, shift: Tensor = 0.0) -> PriorGraph:
    """Report the coefficients of the terms as the user wrote them.

    Returns priors whose coefficients follow from `beta`, so that `pm.do` on it reaches the data.
    """
    regression = problem.regression
    centres = swappable(regression.centres, "term_centres")
    beta = priors.centred - regression.intercept * (pt.dot(priors.centred, centres) + shift)
    beta = pm.Deterministic("beta", beta, dims="term", model=priors.model)
    fixed = beta + regression.intercept * pt.dot(beta, centres)
    fixed = fixed - swappable(regression.means, "beta_prior_means")
    moves, deviations = (
        pt.concatenate([fixed, v[len(regression.terms) :]])
        for v in (priors.moves, priors.deviations)
    )
    return replace(priors, moves=moves, deviations=deviations)


def site_mean(problem: Problem, priors: PriorGraph, site: Site) -> Tensor:
    """The regression mean over the grid. Unknown covariates stand at their centres."""
    regression = problem.regression
    tag = problem.observed_name(site)
    count = len(regression.terms)
    regressors = site.regressors.reshape(len(site.regressors), site.response.size).copy()
    regressors[:count] -= regression.centres[:, None]
    regressors = np.nan_to_num(regressors, posinf=0.0, neginf=0.0)
    base = (
        np.nan_to_num(site.offset, posinf=0.0, neginf=0.0).ravel()
        + regression.means @ regressors[:count]
    )
    moved = pt.dot(priors.moves, swappable(regressors, f"{tag}_regressors"))
    return (swappable(base, f"{tag}_base") + moved).reshape(site.shape)


def _grid_dims(problem: Problem, site: Site) -> tuple[str, str]:
    dims = problem.label("row", site), problem.label("col", site)
    for dim, labels in zip(dims, (site.grid.rows, site.grid.cols), strict=True):
        pm.modelcontext(None).add_coord(dim, labels)
    return dims


def observe_field(problem: Problem, priors: PriorGraph, index: int, solver: str) -> None:
    """Add a site's response as a `GaussianField`."""
    site = problem.sites[index]
    name = problem.observed_name(site)
    mu = site_mean(problem, priors, site)
    data = swappable(site.response, f"{name}_data")
    grid = {"shape": site.shape, "dims": _grid_dims(problem, site)}
    GaussianField(name, priors.spectra[index], mu=mu, solver=solver, observed=data, **grid)


def observe_weighted(problem: Problem, priors: PriorGraph, index: int) -> None:
    """Add a site's weighted response, by dense algebra that any back end can compile."""
    site = problem.sites[index]
    name = problem.observed_name(problem.sites[index])
    scale = site.weights_or_ones**-0.5
    (rows, cols) = site.shape

    def covariance(acfs: Tensor, cells: Mask) -> Tensor:
        lags = WeightedCells(cells, scale).lags
        unweighted = acfs[0]
        weighted = acfs[1]
        scales = np.outer(scale[cells], scale[cells])
        return unweighted.ravel()[lags] + scales * weighted.ravel()[lags]

    def draw(mu: Tensor, acfs: Tensor, *_: Any) -> Tensor:
        whole = covariance(acfs, np.ones(site.shape, bool))
        return pm.MvNormal.dist(mu.ravel(), whole).reshape(site.shape)

    def log_density(value: Tensor, mu: Tensor, acfs: Tensor) -> Tensor:
        seen = np.flatnonzero(site.observed)
        refusal = CheckAndRaise(InputError, "With weights, new data must have the same gaps.")
        value = refusal(value, pt.eq(pt.isnan(value), ~site.observed).all())
        normal = pm.MvNormal.dist(mu.ravel()[seen], covariance(acfs, site.observed))
        return pm.logp(normal, value.ravel()[seen], warn_rvs=False)

    pm.CustomDist(
        name,
        site_mean(problem, priors, site),
        priors.spectra[index]._acfs_for_weights((rows - 1, cols - 1)),
        dist=draw,
        logp=log_density,
        signature="(m,n),(k,a,b)->(m,n)",
        dims=_grid_dims(problem, site),
        observed=pt.constant(site.response),
    )


def observe_with_density(
    problem: Problem,
    priors: PriorGraph,
    index: int,
    logp: Callable[..., Tensor],
    signature: str,
    *more: Tensor,
) -> None:
    """Add a site's response, which is drawn as a `GaussianField` but has the density `logp`."""
    site = problem.sites[index]
    spectrum = priors.spectra[index]
    pm.CustomDist(
        problem.observed_name(site),
        site_mean(problem, priors, site),
        spectrum.acf((site.shape[0] - 1, site.shape[1] - 1)),
        *more,
        dist=lambda mu, acf, *_: GaussianField.rv_op(mu, acf, grid=site.shape),
        logp=logp,
        signature=f"(m,n),(a,b),{signature}->(m,n)",
        dims=_grid_dims(problem, site),
        observed=pt.constant(site.response),
    )


def prior_model(problem: Problem) -> pm.Model:
    """The parameters alone, without a field or a likelihood."""
    priors = build_priors(problem)
    with priors.model as model:
        add_beta(problem, priors)
        add_family_parameters(problem)
    return model


def add_family_parameters(problem: Problem) -> dict[str, Any]:
    values = _add_parameters(problem.family_parameters)
    problem.family.add_derived(values)
    return values


def latent_tori(problem: Problem) -> list[GridOnTorus]:
    """The torus of each site's latent field."""
    least = problem.family.least_padding
    return [
        GridOnTorus(index, site.shape, latent_torus(site.shape, problem.padding, least))
        for index, site in enumerate(problem.sites)
    ]


def _at_observed(field: Tensor, site: Site) -> Tensor:
    return field.ravel() if site.observed.all() else field.ravel()[np.flatnonzero(site.observed)]


def add_latent_response(problem: Problem, priors: PriorGraph) -> None:
    """Add `beta`, a latent field for each site, and the response at the observed cells."""
    fields = []
    with priors.model:
        parameters = add_family_parameters(problem)
        for site, (index, shape, torus) in zip(problem.sites, latent_tori(problem), strict=True):
            white = pm.Normal(problem.label("field_white", site), shape=torus)
            latent = problem.family.latent_spectrum(priors.spectra[index])
            fields.append(_at_observed(colour(latent, white, torus, shape), site))
        # The data fix the intercept plus the field's mean. Sampling that sum removes a ridge.
        level = pt.concatenate(fields).mean() if problem.regression.floating else 0.0
        priors = add_beta(problem, priors, level)
        for site, spectrum, field in zip(problem.sites, priors.spectra, fields, strict=True):
            predictor = _at_observed(site_mean(problem, priors, site), site) + field
            seen = site.observed
            nugget = {"sigma": pt.sqrt(spectrum.noise_variance())}
            conditions = Conditions(
                site.trials[seen], site.weights_or_ones[seen], parameters | nugget
            )
            name = problem.observed_name(site)
            problem.family.observe(name, predictor, site.response[seen], conditions)
