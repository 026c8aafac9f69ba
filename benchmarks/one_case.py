"""Default fits of one model in a warm process, by whichever release is importable.

python benchmarks/one_case.py CASE SAMPLER SEED...

CASE is one of `one_trial.py`'s, whose SAMPLER is FieldModel; or one of `own_cases.py`'s, whose
SAMPLER is cb.sample, pm.sample or FieldModel. It prints each fit's cost and diagnostics as JSON.
"""

import json
import os
import sys
import warnings
from typing import Any

import one_trial
import pymc as pm
import xarray as xr
from own_cases import own_model, table_of

import cepstral_bayes as cb
from cepstral_bayes.inference.results import diagnose


def fit(case: str, sampler: str, **options: Any) -> xr.DataTree:
    if case in one_trial.CASES:
        return one_trial.CASES[case]().sample(**options)
    if sampler == "FieldModel":
        table, formula = table_of(case)
        return cb.FieldModel(formula, table).sample(**options)
    if sampler == "cb.sample":
        return cb.sample(own_model(case), **options)
    idata = pm.sample(model=own_model(case), chains=4, compute_convergence_checks=False, **options)
    idata["posterior"].attrs["auxiliary_variables"] = '["field_white"]'
    return idata


def warm_up(case: str, sampler: str) -> None:
    """Load or compile all that the timed fits will run."""
    if sampler == "pm.sample" or case in ("latent", "linear:150"):
        fit(case, sampler, draws=2, tune=2, random_seed=0, progressbar=False)
    else:
        for small in ("linear:8", "hierarchical:24"):  # one for each exact solver
            fit(small, sampler, draws=20, surrogate=True, random_seed=0)


def measured(case: str, sampler: str, seed: int) -> dict[str, Any]:
    began = sum(os.times()[:4])
    idata = fit(case, sampler, random_seed=seed, progressbar=False)
    cpu = sum(os.times()[:4]) - began
    how = {name: idata.attrs.get(name) for name in ("method", "moves_per_draw", "surrogate_error")}
    return {"cpu": cpu, **diagnose(idata)._asdict(), **how}


def main(case: str, sampler: str, *seeds: str) -> None:
    warnings.simplefilter("ignore")  # the tables show the diagnostics
    warm_up(case, sampler)
    print(json.dumps({"fits": [measured(case, sampler, int(seed)) for seed in seeds]}))


if __name__ == "__main__":
    main(*sys.argv[1:])
