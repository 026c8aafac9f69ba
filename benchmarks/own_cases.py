"""The hand-written PyMC models that the benchmarks fit, and the same as formulas."""

import os
from typing import Any

import numpy as np
import pandas as pd
import pymc as pm

import cepstral_bayes as cb
from cepstral_bayes.solvers.fourier import draw_field
from cepstral_bayes.spectra.integrals import value_of

TRUTH = cb.AR1(rho=(0.7, 0.5)) * cb.Cepstral(1, {(1, 1): 0.1}) + cb.Nugget(0.5)
DEFAULT = cb.AR1() * cb.Cepstral(3, prior_scale="learned") + cb.Nugget()


def gappy_field(side: int, rng: np.random.Generator) -> np.ndarray:
    field = draw_field(value_of(TRUTH.acf(side - 1)), rng)
    return np.where(rng.random(field.shape) < 0.05, np.nan, field)


def table_of(case: str) -> tuple[pd.DataFrame, str]:
    """The records and the formula of a case that a FieldModel can fit too."""
    kind, _, size = case.partition(":")
    if kind == "trial":
        path = os.path.join(os.environ["CEPSTRAL_BAYES_DATA"], f"{size}.txt")
        table = pd.read_csv(path, sep="\t").rename(columns={"yield": "y", "volume": "y"})
        if size == "johnson.douglasfir":
            table = table.query("row <= 24 and col <= 24")
        return table, "y ~ (1|gen)" if "gen" in table else "y ~ 1"
    side, rng = int(size), np.random.default_rng(0)
    row, col = np.indices((side, side)).reshape(2, -1)
    x, gen = rng.normal(size=side**2), rng.permutation(side**2) % 48
    table = pd.DataFrame({"row": row, "col": col, "x": x, "gen": gen})
    table["y"] = 10 + 0.5 * x + gappy_field(side, rng).ravel()
    if kind == "hierarchical":
        table["y"] += rng.normal(0, 0.7, 48)[gen]
        return table, "y ~ x + (1|gen)"
    return table, "y ~ x"


def as_pymc(table: pd.DataFrame, formula: str) -> pm.Model:
    def grid(values: Any) -> np.ndarray:
        return table.assign(value=values).pivot(index="row", columns="col", values="value").values

    centre, sd = table["y"].mean(), table["y"].std()
    with pm.Model() as model:
        mu = pm.Normal("level", centre, 2.5 * sd)
        if "x" in table:
            mu = mu + pm.Normal("slope", 0, 2.5 * sd) * grid(table["x"])
        if "gen" in formula:
            codes, names = pd.factorize(table["gen"])
            effects = pm.Normal("u", 0, pm.Gamma("sd_gen", 2, 2.5 / sd), shape=len(names))
            mu = mu + effects[np.nan_to_num(grid(codes)).astype(int)]
        cb.GaussianField("y", DEFAULT, mu=mu, observed=grid(table["y"]))
    return model


def own_model(case: str) -> pm.Model:
    if ":" in case:
        return as_pymc(*table_of(case))
    rng = np.random.default_rng(0)
    x, first, second = rng.uniform(0, 3, (24, 24)), gappy_field(24, rng), gappy_field(24, rng)
    with pm.Model() as model:
        level = pm.Normal("level", 0, 5)
        if case == "nonlinear":
            mu = level + pm.Normal("top", 0, 5) * (1 - np.exp(-pm.LogNormal("rate") * x))
            cb.GaussianField("y", DEFAULT, mu=mu, observed=first + 4 * (1 - np.exp(-1.5 * x)))
        elif case == "two_fields":
            cb.GaussianField("y", DEFAULT, mu=level, observed=first)
            cb.GaussianField("z", cb.AR1() * cb.Cepstral(0), mu=level, observed=second)
        elif case == "replicates":
            means = pm.Normal("means", level, pm.HalfNormal("between", 1), shape=(3, 1, 1))
            observed = np.array([first, second + 1, gappy_field(24, rng) - 1])
            cb.GaussianField("y", DEFAULT, mu=means, observed=observed)
        elif case == "second_observed":
            cb.GaussianField("y", DEFAULT, mu=level, observed=first)
            pm.Poisson("counts", np.exp(pm.Normal("a", 0, 2) + level), observed=rng.poisson(4, 50))
        elif case == "potential":
            cb.GaussianField("y", DEFAULT, mu=level, observed=first)
            pm.Potential("near_a_half", -10 * (level - 0.5) ** 2)
        elif case == "latent":
            field = cb.LatentField("field", cb.AR1() * cb.Cepstral(1), shape=(24, 24))
            seen = ~np.isnan(first)
            counts = rng.poisson(np.exp(1 + 0.4 * first[seen]))
            pm.Poisson("y", np.exp(level + field)[seen], observed=counts)
    return model
