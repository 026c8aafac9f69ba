"""The package's answers for a generated trial beside an oracle's, as the worst error of each kind.

Means and differences are measured in SEDs, or in their own sd where there is no SED. The rest are
relative errors. An answer that only one side can estimate has an infinite error.
"""

import json
import warnings
from collections import defaultdict
from functools import cache, partial
from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy import optimize

import cepstral_bayes as cb
from cepstral_bayes.errors import ConvergenceWarning, DataWarning

from .dense import DenseTrial
from .record_lme4 import FIXTURE, fixed_tables

# Below this share of the residual variance, a variance is compared with that share instead.
NEGLIGIBLE = 0.01


class Errors(defaultdict):
    def __init__(self):
        super().__init__(float)

    def add(self, kind, ours, theirs, unit=None):
        ours, theirs = np.array(ours, float), np.array(theirs, float)
        error = np.abs(ours - theirs) / (np.abs(theirs) if unit is None else unit)
        error = np.where(np.isnan(ours) & np.isnan(theirs), 0, np.nan_to_num(error, nan=np.inf))
        self[kind] = max(self[kind], float(error.max()))


class Comparison(NamedTuple):
    errors: Errors
    advantage: float  # our REML criterion less the oracle's, both by dense algebra
    fit: cb.classical.Fit


@cache
def recorded():
    return json.loads(FIXTURE.read_text())


def quietly(function, *args, **kwargs):
    """Boundaries and lost combinations are meant here. Other tests see to their warnings."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", ConvergenceWarning)
        warnings.simplefilter("ignore", DataWarning)
        return function(*args, **kwargs)


def model_of(trial, response, spectrum, **options):
    formula = trial.formula(response)
    return quietly(cb.FieldModel, formula, trial.book, spectrum, site=trial.site, **options)


def variances_of(trial, values):
    variances = {term: float(values[f"sd_{term}"]) ** 2 for term in trial.random}
    if "theta" in values:
        variances["field"] = float(np.exp(np.ravel(values["theta"])[0]))
    return variances | {"Residual": float(values["sigma"]) ** 2}


def tables_of(adjusted_means, factor, by):
    """Each level of `by`, with its table and its SED."""
    table = quietly(adjusted_means, factor, by=by)
    if by is None:
        return [(None, table, table.attrs["sed"])]
    return [(key, table.loc[key], sed) for key, sed in table.attrs["sed"].items()]


def against_lme4(trial):
    answer, errors = recorded()[trial.name], Errors()
    assert answer["digest"] == trial.digest, "The design has changed: record it again."
    fit = quietly(cb.classical.estimate, model_of(trial, "y", cb.Nugget()), "reml")
    ours, theirs = variances_of(trial, fit.parameters), answer["variances"]
    for term, variance in theirs.items():
        errors.add("variance", ours[term], variance, max(variance, NEGLIGIBLE * theirs["Residual"]))
    for (factor, by), emmeans in zip(fixed_tables(trial), answer["tables"], strict=True):
        means = pd.DataFrame({name: emmeans[name] for name in ("within", "level", "mean", "se")})
        means = means.set_index(["within", "level"]).astype(float)
        for key, table, sed in tables_of(fit.adjusted_means, factor, by):
            expected = means.loc[key or "all"].reindex(table.index)
            errors.add("mean", table["mean"], expected["mean"], np.fmin(sed, expected["se"]))
            errors.add("sd", table["sd"], expected["se"])
            errors.add("sed", sed, emmeans["sed"][key or "all"])
    if "blups" in answer:
        blups = pd.Series(answer["blups"])
        predicted = fit.parameters["u_gen"].to_series()[blups.index]
        errors.add("blup", predicted, blups, np.sqrt(theirs["Residual"]))
    advantage = DenseTrial(trial, ours).criterion - DenseTrial(trial, theirs).criterion
    return Comparison(errors, advantage, fit)


def dense_table(mean, covariance, comparable, plots):
    """As the package's, for the levels that the oracle has. `plots` counts each level's."""
    variances, tested = np.diag(covariance), plots[mean.index].to_numpy() > 0
    differences = variances[:, None] + variances - 2 * covariance
    pairs = np.triu(comparable & np.outer(tested, tested), 1)
    sed = np.sqrt(differences[pairs].mean()) if pairs.any() else np.nan
    return pd.DataFrame({"mean": mean, "sd": np.sqrt(variances) + 0 * mean}), sed


def add_tables(errors, trial, dense, adjusted_means):
    for factor, by in trial.tables:
        for key, table, sed in tables_of(adjusted_means, factor, by):
            means = dense.means(dense.targets(factor, by, key))
            expected, expected_sed = dense_table(*means, table["plots"])
            expected = expected.reindex(table.index)
            errors.add("mean", table["mean"], expected["mean"], np.fmin(sed, expected["sd"]))
            errors.add("sd", table["sd"], expected["sd"])
            errors.add("sed", sed, expected_sed)


def add_heritabilities(errors, trial, dense, heritability):
    for factor, by in trial.tables:
        if factor == "gen" and "gen" in trial.random:
            values = quietly(heritability, "gen", by=by)
            for key, value in values.items() if by else [(None, values)]:
                errors.add("heritability", value, dense.heritability(by, key), 1.0)


def dense_maximum(trial, starts):
    """The highest restricted likelihood that a search without gradients finds, with a field."""
    names = [*trial.random, "field", "Residual"]

    def loss(point):
        variances = dict(zip(names, np.exp(point[2:]), strict=True))
        return -DenseTrial(trial, variances, "y_field", np.tanh(point[:2])).criterion

    bounds = [(-np.arctanh(0.999), np.arctanh(0.999))] * 2 + [(-14, 12)] * len(names)
    points = [np.r_[np.arctanh(rho), np.zeros(len(names))] for rho in starts]
    return -min(optimize.minimize(loss, point, bounds=bounds).fun for point in points)


def against_dense_algebra(trial, starts=()):
    """With a field, at our own estimates; and how those stand to a dense search from `starts`."""
    fit = quietly(cb.classical.estimate, model_of(trial, "y_field", cb.AR1() + cb.Nugget()), "reml")
    rho, errors = fit.parameters["rho"].values, Errors()
    dense = DenseTrial(trial, variances_of(trial, fit.parameters), "y_field", rho)
    add_tables(errors, trial, dense, fit.adjusted_means)
    add_heritabilities(errors, trial, dense, fit.heritability)
    advantage = dense.criterion - dense_maximum(trial, starts) if len(starts) else np.nan
    return Comparison(errors, advantage, fit)


def add_posterior_tables(errors, trial, conditionals, model, idata, effective):
    """Against the mixture of dense answers, one for each of some draws of the variances.

    These errors are in Monte Carlo standard errors, for that many effective draws.
    """
    for factor, by in trial.tables:
        for key, table, sed in tables_of(partial(model.adjusted_means, idata), factor, by):
            targets = conditionals[0].targets(factor, by, key)
            parts = [dense.means(targets) for dense in conditionals]
            means = pd.DataFrame([mean for mean, _, _ in parts])
            spread = np.atleast_2d(np.cov(means.fillna(0).T, bias=True))
            covariance = np.mean([covariance for _, covariance, _ in parts], axis=0) + spread
            mixture = means.mean(), covariance, parts[0][2]
            expected, expected_sed = dense_table(*mixture, table["plots"])
            expected = expected.reindex(table.index)
            errors.add("mean", table["mean"], expected["mean"], expected["sd"] / effective**0.5)
            errors.add("sd", table["sd"], expected["sd"], expected["sd"] / (2 * effective) ** 0.5)
            errors.add("sed", sed, expected_sed, expected_sed / (2 * effective) ** 0.5)


def posterior_at_known_variances(trial, draws=1000):
    variances = dict.fromkeys(trial.random, 0.64) | {"field": 2.0, "Residual": 1.0}
    spectrum = cb.AR1((0.8, 0.5)) * cb.Cepstral(0, [np.log(2.0)]) + cb.Nugget(1.0)
    priors = {f"sd_{term}": 0.8 for term in trial.random} | {"beta": cb.Prior("Normal", sigma=1e4)}
    model, errors = model_of(trial, "y_field", spectrum, priors=priors), Errors()
    idata = model.sample(draws, chains=1, random_seed=1, compute_convergence_checks=False)
    dense = DenseTrial(trial, variances, "y_field", (0.8, 0.5))
    add_posterior_tables(errors, trial, [dense], model, idata, draws)

    def heritability(factor, by):
        values = model.heritability(idata, factor, by=by, max_draws=1).isel(chain=0, draw=0)
        return values.to_series() if by else values.item()

    add_heritabilities(errors, trial, dense, heritability)
    return errors


def posterior_with_default_priors(trial, draws=200):
    """Given its variances each draw is independent of the rest, so all of them count."""
    model, errors = model_of(trial, "y_field", cb.AR1() + cb.Nugget()), Errors()
    idata = model.sample(draws, chains=1, random_seed=1, compute_convergence_checks=False)
    posterior = idata["posterior"].to_dataset().isel(chain=0)
    each = [posterior.isel(draw=i) for i in range(draws)]
    conditionals = [
        DenseTrial(trial, variances_of(trial, d), "y_field", d["rho"].values) for d in each
    ]
    add_posterior_tables(errors, trial, conditionals, model, idata, draws)
    return errors
