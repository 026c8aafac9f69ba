"""A variety trial with empty plots: shrunken variety effects on top of a spatial field."""

import arviz as az
import numpy as np
import pandas as pd
import pymc as pm

import cepstral_bayes as cb


def build(plots: pd.DataFrame) -> pm.Model:
    codes, varieties = pd.factorize(plots["gen"])
    grid = plots.assign(code=codes).pivot(index="row", columns="col", values=["yield", "code"])
    yields, sown = grid["yield"].to_numpy(float), grid["code"].fillna(0).to_numpy(int)
    spread = np.nanstd(yields)
    with pm.Model(coords={"gen": varieties}) as model:
        level = pm.Normal("level", np.nanmean(yields), 2 * spread)
        sd = pm.HalfNormal("sd", spread)
        standard = pm.ZeroSumNormal("standard", dims="gen")
        effect = pm.Deterministic("effect", sd * standard, dims="gen")
        # Parameters that are left out get default priors, and NaN plots are integrated out.
        spectrum = cb.AR1() * cb.Cepstral(1, prior_scale=0.1) + cb.Nugget()
        cb.GaussianField("yield", spectrum, mu=level + effect[sown], observed=yields)
    return model


if __name__ == "__main__":
    with build(cb.datasets.agridat("stroup.nin")):
        idata = pm.sample(chains=4, target_accept=0.95, random_seed=1)
    print(az.summary(idata, var_names=["effect"], round_to=2).nlargest(10, "mean"))
