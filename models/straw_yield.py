"""The straw yields of McElroy and Holan (2014), as a plain PyMC model."""

import arviz as az
import numpy as np
import pandas as pd
import pymc as pm

import cepstral_bayes as cb


def build(plots: pd.DataFrame) -> pm.Model:
    straw = plots.pivot(index="row", columns="col", values="straw")
    lags = cb.ops.lags(2)
    distance = np.hypot(*lags.T)
    coords = {"row": straw.index, "col": straw.columns, "lag": [f"{i},{j}" for i, j in lags]}
    # Centred, so that the slopes do not lean on the level.
    row, col = (np.asarray(axis) - np.mean(axis) for axis in straw.axes)
    with pm.Model(coords=coords) as model:
        # The first coefficient is a log variance. The others shrink with their lag.
        theta = pm.Normal("theta", 0, np.r_[2.0, 0.5 / distance[1:]], dims="lag")
        level = pm.Normal("level", 6, 3)
        slopes = pm.Normal("slopes", 0, 0.5, shape=2)
        cb.GaussianField(
            "straw",
            cb.Cepstral(2, theta=theta),
            mu=level + slopes[0] * row[:, None] + slopes[1] * col,
            observed=straw.to_numpy(),
            dims=("row", "col"),
        )
    return model


if __name__ == "__main__":
    with build(cb.datasets.agridat("mercer.wheat.uniformity")):
        print(az.summary(pm.sample(chains=4, random_seed=1)))
