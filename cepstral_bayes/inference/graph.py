"""The parts of a problem's PyMC model that every method shares."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt

from ..distributions import GaussianField
from ..ops.base import Tensor, as_float
from ..problem.problem import Problem
from ..regression.sites import Site
from ..solvers.algebra import LOG_2PI
from ..spectra import Prior, Spectrum
from ..spectra.base import add_priors
from ..spectra.priors import ReusableModel, add_variable, swappable


@dataclass(frozen=True)
class Priors:
    """A model that holds the priors, and the tensors that a likelihood needs from it."""

    model: pm.Model
    spectra: list[Spectrum]
    centred: Tensor  # the fixed coefficients, of centred terms
    deviations: Tensor  # all coefficients less their prior means
    variances: Tensor  # their prior variances
    linear: list[Tensor]  # the free variables behind `deviations`


def build_priors(problem: Problem, reusable: bool = False) -> Priors:
    regression = problem.regression
    with (ReusableModel if reusable else pm.Model)(
        model=None, coords={"term": regression.terms}
    ) as model:
        if problem.per_site:
            model.add_coord("site", problem.site_names)
        sites = problem.site_names if problem.per_site else ()
        values = add_priors(problem.spectrum, problem.scales.residual_variance, sites=sites)
        sds = {
            term: add_variable(f"sd_{term.name}", sd, ())
            if isinstance(sd, Prior)
            else as_float(np.float64(sd))
            for term, sd in regression.group_sds.items()
        }
        before = len(model.free_RVs)
        centred = _fixed_coefficients(problem)
        deviations = [centred - swappable(regression.means, "beta_prior_means")]
        variances = [swappable(regression.sds**2, "beta_prior_variances")]
        for term, levels in problem.design.levels.items():
            model.add_coord(f"{term.name}_level", levels)
            prior = Prior("Normal", mu=0.0, sigma=sds[term])
            deviations.append(
                add_variable(term.effect, prior, (len(levels),), f"{term.name}_level")
            )
            variances.append(sds[term] ** 2 * np.ones(len(levels)))
    stacked = pt.concatenate(deviations), pt.concatenate(variances)
    return Priors(model, problem.spectra(values), centred, *stacked, model.free_RVs[before:])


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
        parts.append(add_variable(regression.own_name(i), prior, ())[None])
    order = np.argsort([*normal, *regression.others])
    return pt.concatenate(parts)[order] if regression.others else parts[0]


def add_beta(problem: Problem, priors: Priors, shift: Tensor = 0.0) -> Priors:
    """Report the coefficients of the terms as the user wrote them.

    Returns priors whose coefficients follow from `beta`, so that `pm.do` on it reaches the data.
    """
    regression = problem.regression
    centres = swappable(regression.centres, "term_centres")
    beta = priors.centred - regression.intercept * (pt.dot(priors.centred, centres) + shift)
    beta = pm.Deterministic("beta", beta, dims="term", model=priors.model)
    fixed = beta + regression.intercept * pt.dot(beta, centres)
    fixed = fixed - swappable(regression.means, "beta_prior_means")
    groups = priors.deviations[len(regression.terms) :]
    return replace(priors, deviations=pt.concatenate([fixed, groups]))


def site_mean(problem: Problem, priors: Priors, site: Site) -> Tensor:
    """The regression mean over the grid. Unknown covariates stand at their centres."""
    regression, tag = problem.regression, problem.observed_name(site)
    count = len(regression.terms)
    regressors = site.regressors.reshape(len(site.regressors), site.response.size).copy()
    regressors[:count] -= regression.centres[:, None]
    regressors = np.nan_to_num(regressors, posinf=0.0, neginf=0.0)
    base = (
        np.nan_to_num(site.offset, posinf=0.0, neginf=0.0).ravel()
        + regression.means @ regressors[:count]
    )
    moved = pt.dot(priors.deviations, swappable(regressors, f"{tag}_regressors"))
    return (swappable(base, f"{tag}_base") + moved).reshape(site.shape)


def _grid_dims(problem: Problem, site: Site) -> tuple[str, str]:
    dims = problem.label("row", site), problem.label("col", site)
    for dim, labels in zip(dims, (site.grid.rows, site.grid.cols), strict=True):
        pm.modelcontext(None).add_coord(dim, labels)
    return dims


def gram_log_likelihood(count: int, priors: Priors, log_det: Tensor, gram: Tensor) -> Tensor:
    weights = pt.concatenate([np.ones(1), -priors.deviations])
    constant = swappable(count * LOG_2PI, "normalising_constant")
    return -0.5 * (log_det + weights @ gram @ weights + constant)


def observe_field(problem: Problem, priors: Priors, index: int, solver: str) -> None:
    """Add a site's response as a `GaussianField`."""
    site = problem.sites[index]
    name = problem.observed_name(site)
    mu, data = site_mean(problem, priors, site), swappable(site.response, f"{name}_data")
    grid = {"shape": site.shape, "dims": _grid_dims(problem, site)}
    GaussianField(name, priors.spectra[index], mu=mu, solver=solver, observed=data, **grid)


def observe_with_density(
    problem: Problem, priors: Priors, index: int, logp: Any, signature: str, *more: Tensor
) -> None:
    """A site's response: drawn as a `GaussianField`, with a density of the solver's own."""
    site, spectrum = problem.sites[index], priors.spectra[index]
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
        add_alpha(problem)
    return model


def add_alpha(problem: Problem) -> Any:
    """The negative binomial's shape, if the family has one."""
    if problem.has_alpha and isinstance(problem.alpha, Prior):
        return add_variable("alpha", problem.alpha, ())
    return problem.alpha if problem.has_alpha else None
