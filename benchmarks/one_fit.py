"""One fit of the straw yields, for `whole_process` to time: one_fit.py METHOD [first]"""

import json
import sys
import time
import warnings
from typing import Any

import arviz as az
import numpy as np
import peer_models
import pymc as pm
import pytensor
from scipy import special, stats

import cepstral_bayes as cb


def dense_loo(peer: peer_models.Peer, idata: Any, field: np.ndarray) -> float:
    """The leave-one-out score from conditional densities, by importance sampling."""
    model, *moments = peer
    function = pytensor.function(model.free_RVs, moments, on_unused_input="ignore")
    draws, densities = az.extract(idata, num_samples=400, random_seed=1), []
    for i in range(400):
        mean, covariance = function(*(draws[rv.name].values[..., i] for rv in model.free_RVs))
        precision = np.linalg.inv(covariance)
        sd = np.diag(precision) ** -0.5
        densities.append(stats.norm.logpdf(precision @ (field.ravel() - mean) * sd**2, 0, sd))
    return float(np.sum(np.log(400) - special.logsumexp(-np.array(densities), axis=0)))


def main(method: str, first: str = "") -> None:
    warnings.simplefilter("ignore")
    plots = cb.datasets.agridat("mercer.wheat.uniformity")
    field = plots.pivot(index="row", columns="col", values="straw").to_numpy()
    settings = {"chains": 4, "cores": 2, "random_seed": 1, "progressbar": False}
    if first:
        settings |= {"draws": 1, "tune": 1, "chains": 1, "compute_convergence_checks": False}
    if method in ("cepstral", "default"):
        spectrum = cb.Cepstral(2) if method == "cepstral" else None
        model = cb.FieldModel("straw ~ row + col", plots, spectrum)
        idata = model.sample(**settings)
    else:
        peer = getattr(peer_models, method)(field)
        idata = pm.sample(model=peer[0], **settings)
    found = {"ended": time.time()}
    if not first:
        ess = az.ess(idata, var_names=["~white"] if method == "hsgp" else None)
        ours = method in ("cepstral", "default")
        found |= {
            "ESS": min(float(values.min()) for values in ess.data_vars.values()),
            "divergences": int(idata.sample_stats["diverging"].sum()),
            "LOO": float(cb.checks.loo(model, idata).elpd)
            if ours
            else dense_loo(peer, idata, field),
        }
    print(json.dumps(found))


if __name__ == "__main__":
    main(*sys.argv[1:])
