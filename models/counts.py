"""Webworm counts (Beall 1940): Poisson, with treatment effects and a latent field."""

import arviz as az
import numpy as np
import pandas as pd
import pymc as pm

import cepstral_bayes as cb


def build(plots: pd.DataFrame) -> pm.Model:
    row, col = (plots[axis].to_numpy() - plots[axis].min() for axis in ("row", "col"))
    treated = (plots[["spray", "lead"]] == "Y").to_numpy(float)
    with pm.Model(coords={"treatment": ["spray", "lead"]}) as model:
        level = pm.Normal("level", 0, 2)
        effect = pm.Normal("effect", 0, 1, dims="treatment")
        # The (0, 0) coefficient is the field's log variance; AR1 gives it its range.
        spectrum = cb.AR1() * cb.Cepstral(0, theta=cb.Prior("Normal", mu=-1, sigma=1))
        field = cb.LatentField("field", spectrum, shape=(row.max() + 1, col.max() + 1))
        # Taking out the field's mean keeps it from trading against the level.
        rate = np.exp(level + treated @ effect + field[row, col] - field.mean())
        pm.Poisson("y", rate, observed=plots["y"].to_numpy())
    return model


if __name__ == "__main__":
    with build(cb.datasets.agridat("beall.webworms")):
        idata = pm.sample(chains=4, target_accept=0.9, random_seed=1)
    print(az.summary(idata, var_names=["level", "effect", "field_rho", "field_theta"]))
