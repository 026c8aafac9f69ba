"""From a problem to a PyMC model."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt

from ..distributions import GaussianField
from ..distributions.gaussian import current_value
from ..distributions.latent import colour, latent_torus
from ..errors import InputError
from ..ops.base import Tensor, as_float
from ..ops.frequency import hartley
from ..solvers.algebra import LOG_2PI
from ..spectra import Prior, Spectrum
from ..spectra.base import add_priors
from ..spectra.priors import ReusableModel, add_variable, swappable
from .likelihoods import Likelihood
from .problem import Problem
from .sites import Site


def site_spectra(problem: Problem, values: dict[str, Tensor]) -> list[Spectrum]:
    """Each site's spectrum at these values of the free parameters."""
    if not problem.per_site:
        return [problem.spectrum.with_values(**values)] * len(problem.sites)
    return [
        problem.spectrum.with_values(**{name: value[i] for name, value in values.items()})
        for i in range(len(problem.sites))
    ]


def total_terms(
    likelihoods: Sequence[Likelihood], spectra: list[Spectrum]
) -> tuple[Tensor, Tensor]:
    """The log-determinant and the Gram matrix, summed over the sites."""
    log_dets, grams = zip(
        *(one.terms(s) for one, s in zip(likelihoods, spectra, strict=True)), strict=True
    )
    return sum(log_dets[1:], log_dets[0]), sum(grams[1:], grams[0])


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
    return Priors(
        model,
        site_spectra(problem, values),
        centred,
        pt.concatenate(deviations),
        pt.concatenate(variances),
        model.free_RVs[before:],
    )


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
    return (
        pt.concatenate(parts)[np.argsort([*normal, *regression.others])]
        if regression.others
        else parts[0]
    )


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


def _mean(problem: Problem, priors: Priors, site: Site) -> Tensor:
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


def gaussian_model(problem: Problem, solver: str) -> pm.Model:
    """Priors, and an observed `GaussianField` for each site."""
    priors = build_priors(problem)
    with priors.model as model:
        priors = add_beta(problem, priors)
        for site, spectrum in zip(problem.sites, priors.spectra, strict=True):
            name = problem.observed_name(site)
            GaussianField(
                name,
                spectrum,
                mu=_mean(problem, priors, site),
                solver=solver,
                shape=site.shape,
                dims=_grid_dims(problem, site),
                observed=swappable(site.response, f"{name}_data"),
            )
    return model


def window_model(problem: Problem, likelihoods: Sequence[Likelihood]) -> pm.Model:
    """As `gaussian_model`, but the density sees the data only through their window statistics."""
    priors = build_priors(problem)
    with priors.model as model:
        priors = add_beta(problem, priors)
        for site, spectrum, likelihood in zip(
            problem.sites, priors.spectra, likelihoods, strict=True
        ):
            count = problem.count if problem.raster else site.response.size
            density = gram_log_likelihood(count, priors, *likelihood.terms(spectrum))
            if problem.raster is not None:
                pm.Potential("likelihood", density)
                continue

            def logp(
                value: Tensor, mu: Tensor, acf: Tensor, density: Tensor, site: Site = site
            ) -> Tensor:
                # The statistics are those of the model's own data. Any other has a plain density.
                if np.array_equal(current_value(value), site.response):
                    return density
                return pm.logp(GaussianField.rv_op(mu, acf, grid=site.shape), value)

            _observe(problem, priors, site, spectrum, logp, "()", density)
    return model


def _observe(
    problem: Problem,
    priors: Priors,
    site: Site,
    spectrum: Spectrum,
    logp: Any,
    signature: str,
    *more: Tensor,
) -> None:
    """A site's response: drawn as a `GaussianField`, with a density of the solver's own."""
    pm.CustomDist(
        problem.observed_name(site),
        _mean(problem, priors, site),
        spectrum.acf((site.shape[0] - 1, site.shape[1] - 1)),
        *more,
        dist=lambda mu, acf, *_: GaussianField.rv_op(mu, acf, grid=site.shape),
        logp=logp,
        signature=f"(m,n),(a,b),{signature}->(m,n)",
        dims=_grid_dims(problem, site),
        observed=pt.constant(site.response),
    )


def torus_model(problem: Problem, tori: Sequence[tuple[int, int]]) -> pm.Model:
    """Priors, the residuals in the gaps and the padding as unknowns, and their joint density."""
    priors = build_priors(problem)
    with priors.model as model:
        priors = add_beta(problem, priors)
        for site, spectrum, torus in zip(problem.sites, priors.spectra, tori, strict=True):
            unknown = torus[0] * torus[1] - int(site.observed.sum())
            free = pm.Flat(problem.label("unobserved", site), shape=unknown)
            log_density = spectrum.log_density(*(2 * np.pi * np.fft.fftfreq(n) for n in torus))
            logp = partial(_torus_logp, site.observed, torus)
            _observe(problem, priors, site, spectrum, logp, "(k),(p,q)", free, log_density)
    return model


def _torus_logp(
    observed: Any, torus: tuple[int, int], value: Tensor, mu: Tensor, *rest: Tensor
) -> Tensor:
    _, free, log_density = rest
    if (data := current_value(value)) is not None and (np.isnan(data) == observed).any():
        raise InputError(
            "On a torus the gaps are part of the model, so other data must have the same gaps. "
            "Build a new FieldModel."
        )
    seen, unknown = np.nonzero(observed), np.ones(torus, dtype=bool)
    unknown[seen] = False
    whole = pt.zeros(torus)[np.nonzero(unknown)].set(free)[seen].set(value[seen] - mu[seen])
    return -0.5 * (LOG_2PI + log_density + hartley(whole, torus) ** 2 * pt.exp(-log_density)).sum()


def latent_model(problem: Problem, reusable: bool = False) -> pm.Model:
    """Priors, a latent field for each site, and counts or presence at the observed cells."""
    priors = build_priors(problem, reusable)
    with priors.model as model:
        alpha: Any = None
        if problem.has_alpha:
            alpha = problem.alpha
            alpha = add_variable("alpha", alpha, ()) if isinstance(alpha, Prior) else alpha
        fields = []
        for site, spectrum in zip(problem.sites, priors.spectra, strict=True):
            torus = latent_torus(site.shape, problem.padding)
            white = pm.Normal(problem.label("field_white", site), shape=torus)
            fields.append(_at_observed(colour(spectrum, white, torus, site.shape), site))
        # The data fix the intercept plus the field's mean. Sampling that sum removes a ridge.
        level = pt.concatenate(fields).mean() if problem.regression.floating else 0.0
        priors = add_beta(problem, priors, level)
        for site, field in zip(problem.sites, fields, strict=True):
            predictor = _at_observed(_mean(problem, priors, site), site) + field
            seen = site.observed
            problem.family.observe(
                problem.observed_name(site),
                predictor,
                site.response[seen],
                site.trials[seen],
                alpha,
            )
    return model


def _at_observed(field: Tensor, site: Site) -> Tensor:
    return field.ravel() if site.observed.all() else field.ravel()[np.flatnonzero(site.observed)]
