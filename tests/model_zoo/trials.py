"""One data set from a true model, its posterior by plain NumPy, and what the checks make of it."""

import warnings
from typing import NamedTuple

import numpy as np
import pymc as pm
import xarray as xr

import cepstral_bayes as cb
from cepstral_bayes.errors import DataWarning, InputError

from .families import FAMILIES
from .layouts import SHAPE, Layout, observe

DRAWS = 40
RHO = (0.6, 0.4)
FIELD_SD = 0.5
LEVEL_SD = 0.4
TORUS = (8, 10)  # Its sides are even, so that four colours separate all neighbours.
COVARIATE = np.broadcast_to(np.linspace(-0.4, 0.4, SHAPE[1]), SHAPE)
_SWEEPS = 3  # between draws
_GRID = np.s_[: SHAPE[0], : SHAPE[1]]

GAUSSIAN_FIELDS = ["GaussianField", "GaussianField with a nugget", "GaussianField with a scale"]
GAUSSIAN_LAYOUTS = [
    Layout("whole", gaps="none"),
    Layout("NaN"),
    Layout("masked array", gaps="in a whole row"),
    Layout("NaN", (3,)),
    Layout("NaN", (3,), "in a whole year"),
    Layout("NaN", (2, 2), "in a whole year"),
]


class Trial(NamedTuple):
    model: pm.Model
    idata: xr.DataTree
    complete: np.ndarray  # the response, with the values that the gaps hide
    y: np.ndarray


class Outcome(NamedTuple):
    in_place: bool
    pit: np.ndarray
    named: int  # outliers
    covered: np.ndarray  # for each gap that is predicted, whether its 95% interval holds the truth
    unpredicted: int  # gaps
    told: list[str]  # warnings about the data


def _level_means(layout):
    """They differ by year, so that a value in the wrong year shows."""
    count = int(np.prod(layout.leading))
    return (np.linspace(0.3, 1.7, count) if count > 1 else np.ones(1)).reshape(layout.leading)


def _tree(**draws):
    variables = {}
    for name, values in draws.items():
        values = np.array(values)[None]
        axes = [f"{name}_dim_{axis}" for axis in range(values.ndim - 2)]
        variables[name] = ("chain", "draw", *axes), values
    posterior = xr.Dataset(variables, {"chain": [0], "draw": np.arange(DRAWS)})
    return xr.DataTree.from_dict({"posterior": posterior})


def _hartley(values):
    waves = np.fft.fft2(values, norm="ortho")
    return waves.real - waves.imag


def _torus_density():
    sides = [
        (1 - rho**2) / (1 + rho**2 - 2 * rho * np.cos(2 * np.pi * np.fft.fftfreq(n)))
        for rho, n in zip(RHO, TORUS, strict=True)
    ]
    return FIELD_SD**2 * np.outer(*sides)


@np.errstate(all="ignore")
def _latent_posterior(family, y, level_means, levels, latent, rng):
    """Metropolis within Gibbs. It starts at the truth, which is an exact posterior draw."""
    seen = ~np.isnan(y)
    filled = np.where(seen, y, y[seen][0])
    density = _torus_density()
    precision = np.mean(1 / density)
    rows, cols = np.indices(TORUS)
    colours = 2 * (rows % 2) + cols % 2

    def log_terms(levels, latent):
        eta = levels[..., None, None] + latent[_GRID] + COVARIATE
        return np.where(seen, family.in_scipy.log_density(filled, eta), 0.0)

    terms = log_terms(levels, latent)
    for sweep in range(1, DRAWS * _SWEEPS + 1):
        for colour in range(4):
            mean = latent - np.fft.ifft2(np.fft.fft2(latent) / density).real / precision
            proposed = mean + rng.standard_normal(TORUS) / np.sqrt(precision)
            new_terms = log_terms(levels, proposed)
            gain = np.zeros(TORUS)
            gain[_GRID] = (new_terms - terms).reshape(-1, *SHAPE).sum(axis=0)
            accepted = (colours == colour) & (np.log(rng.random(TORUS)) < gain)
            latent = np.where(accepted, proposed, latent)
            terms = np.where(accepted[_GRID], new_terms, terms)
        proposed = np.asarray(levels + 0.2 * rng.standard_normal(levels.shape))
        new_terms = log_terms(proposed, latent)
        prior_gain = ((levels - level_means) ** 2 - (proposed - level_means) ** 2) / LEVEL_SD**2 / 2
        gain = (new_terms - terms).sum(axis=(-2, -1)) + prior_gain
        accepted = np.asarray(np.log(rng.random(levels.shape)) < gain)
        levels = np.where(accepted, proposed, levels)
        terms = np.where(accepted[..., None, None], new_terms, terms)
        if sweep % _SWEEPS == 0:
            yield levels, latent


def latent_trial(family, layout, rng):
    means = _level_means(layout)
    levels = np.asarray(means + LEVEL_SD * rng.standard_normal(means.shape))
    root = np.sqrt(_torus_density())
    latent = _hartley(root * rng.standard_normal(TORUS))
    complete = family.in_scipy.draw(levels[..., None, None] + latent[_GRID] + COVARIATE, rng)
    y = np.where(layout.seen(rng), complete, np.nan)
    with pm.Model() as model, warnings.catch_warnings():
        warnings.simplefilter("ignore", pm.exceptions.ImputationWarning)
        padding = tuple(np.subtract(TORUS, SHAPE).tolist())
        field = FIELD_SD * cb.LatentField("f", cb.AR1(rho=RHO), shape=SHAPE, padding=padding)
        observe(layout, family, pm.Normal("level", means, LEVEL_SD), field, COVARIATE, y, rng)
    drawn, latents = zip(*_latent_posterior(family, y, means, levels, latent, rng), strict=True)
    draws = {"level": drawn, "f_white": _hartley(np.array(latents)) / root}
    if "y_unobserved" in model.named_vars:
        eta = np.array(drawn)[..., None, None] + COVARIATE
        eta = eta + np.array(latents)[:, *_GRID].reshape(DRAWS, *[1] * means.ndim, *SHAPE)
        draws["y_unobserved"] = family.in_scipy.draw(eta[:, np.isnan(y)], rng)
    return Trial(model, _tree(**draws), complete, y)


def gaussian_trial(name, layout, rng):
    """Each year's level has a normal posterior, by dense algebra."""
    nugget = 0.5 if "nugget" in name else 0.0
    scale = np.exp(COVARIATE) if "scale" in name else np.ones(SHAPE)
    lags = [np.abs(np.subtract.outer(range(n), range(n))) for n in SHAPE]
    covariance = np.kron(RHO[0] ** lags[0], RHO[1] ** lags[1]) + nugget**2 * np.eye(scale.size)
    covariance *= np.outer(scale, scale)
    means = 5 * _level_means(layout)
    levels = means + LEVEL_SD * rng.standard_normal(means.shape)
    fields = rng.multivariate_normal(np.zeros(scale.size), covariance, means.size)
    complete = levels[..., None, None] + COVARIATE + fields.reshape(*means.shape, *SHAPE)
    y = np.where(layout.seen(rng), complete, np.nan)
    with pm.Model() as model:
        spectrum = cb.AR1(rho=RHO) + cb.Nugget(nugget) if nugget else cb.AR1(rho=RHO)
        mu = pm.Normal("level", means, LEVEL_SD)[..., None, None] + COVARIATE
        data = np.ma.masked_invalid(y) if layout.writing == "masked array" else y
        options = {"scale": scale} if "scale" in name else {}
        cb.GaussianField("y", spectrum, mu=mu, observed=data, **options)
    draws = np.empty((DRAWS, *means.shape))
    for year in np.ndindex(means.shape):
        residual = (y[year] - COVARIATE - means[year]).ravel()
        seen = ~np.isnan(residual)
        weights = np.linalg.solve(covariance[np.ix_(seen, seen)], np.ones(seen.sum()))
        variance = 1 / (weights.sum() + LEVEL_SD**-2)
        mean = means[year] + variance * weights @ residual[seen]
        draws[:, *year] = rng.normal(mean, np.sqrt(variance), DRAWS)
    return Trial(model, _tree(level=draws), complete, y)


def trial_of(name, layout, rng):
    if name in FAMILIES:
        return latent_trial(FAMILIES[name], layout, rng)
    return gaussian_trial(name, layout, rng)


def outcome_of(trial, rng):
    """The checks' results, or the words in which one refused."""
    model, idata, complete, y = trial
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        try:
            predicted = cb.predict(model, idata, progressbar=False)
            pit = cb.checks.loo_cells(model, idata, progressbar=False)["pit"].values
            named = len(cb.checks.outliers(model, idata))
        except InputError as error:
            return str(error)
    if any(rv.name == "f_white" for rv in model.free_RVs):
        # A latent field's PIT is a rank among the draws. This spreads each rank over its share.
        pit = (DRAWS * pit + rng.random(pit.shape)) / (DRAWS + 1)
    told = [str(warning.message) for warning in caught if warning.category is DataWarning]
    if predicted["observed"].size != y.size:
        return Outcome(False, pit[~np.isnan(pit)], named, np.zeros(0, bool), 0, told)
    maps = {name: values.values.reshape(y.shape) for name, values in predicted.items()}
    seen = ~np.isnan(y)
    in_place = (
        np.array_equal(maps["observed"], y, equal_nan=True)
        and np.array_equal(maps["mean"][seen], y[seen])
        and np.array_equal(~np.isnan(pit).reshape(y.shape), seen)
    )
    filled = ~seen & ~np.isnan(maps["mean"])
    covered = ((maps["lower"] <= complete) & (complete <= maps["upper"]))[filled]
    return Outcome(
        in_place, pit[~np.isnan(pit)], named, covered, int(np.sum(~seen & ~filled)), told
    )
