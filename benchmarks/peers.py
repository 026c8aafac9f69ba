"""Speed and accuracy beside the peers: make benchmark, or peers.py [PART ...] for some parts."""

import json
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np
import peer_models
import pymc as pm
from common import (
    ROOT,
    STRAW_THETA,
    figure,
    machine,
    median_time,
    print_table,
    side_by_side,
    simulate,
)
from processes import whole_process
from pymc.initial_point import make_initial_point_fn
from threadpoolctl import threadpool_limits

import cepstral_bayes as cb
from cepstral_bayes.model import method_of

ONE_FIT = Path(__file__).with_name("one_fit.py")
STRAW = cb.Cepstral(2, STRAW_THETA)
# Where the default spectrum is timed: a mild correction of a long range, with noise.
COMPOSITE = {"theta": np.r_[-1, 0.03 * np.cos(np.arange(24))], "rho": [0.8, 0.6], "sigma": 0.5}


def field_of(spectrum: Any, shape: tuple[int, int], seed: int = 0) -> np.ndarray:
    table = simulate(spectrum, shape, np.random.default_rng(seed))
    return table["value"].to_numpy(copy=True).reshape(shape)


def gradient_at(model: pm.Model, values: dict[str, Any]) -> Callable[[], Any]:
    """The model's compiled log-density and gradient, with some variables at these values."""
    given = {name: np.asarray(value, float) for name, value in values.items()}
    point = make_initial_point_fn(model=model, overrides=given)(0)
    function = model.logp_dlogp_function(ravel_inputs=True)
    function.set_extra_values({})
    flat = np.concatenate([np.ravel(point[v.name]) for v in model.value_vars])
    return lambda: function._pytensor_function(flat)


def likelihood_gap(field: np.ndarray, peer: peer_models.Peer, values: dict[str, Any]) -> str:
    """The relative difference of the two log-likelihoods at the same parameters."""
    spectrum = STRAW
    if "rho" in values:
        spectrum = (cb.AR1() * cb.Cepstral(3) + cb.Nugget()).with_values(**values)
    ours = pm.logp(cb.GaussianField.dist(spectrum, shape=field.shape), field)
    given = {name: np.asarray(value, float) for name, value in values.items()}
    model = pm.do(peer[0], given | {"beta": np.zeros(3)})
    theirs = model.observedlogp.eval(mode="FAST_COMPILE")
    return f"{abs(ours.eval(mode='FAST_COMPILE') / theirs - 1):.0e}"


def gradients() -> None:
    """One core. Ours is `FieldModel.pymc`, called as the peers are."""
    rows, straw = [], {"theta": list(STRAW_THETA.values())}
    cases = [
        *(((20, 25), name, 0) for name in ("plain", "plain, default", "kronecker", "hsgp")),
        *(((50, 50), name, 0) for name in ("plain", "kronecker", "hsgp")),
        ((36, 30), "plain, default", 11),
        *(((n, n), "kronecker", 0) for n in (100, 300)),
    ]
    ours: dict[Any, Any] = {}
    for shape, name, gaps in cases:
        field, composite = field_of(STRAW, shape), name.endswith("default")
        field.ravel()[np.random.default_rng(0).choice(field.size, gaps, replace=False)] = np.nan
        values = COMPOSITE if composite else straw
        if (shape, composite) not in ours:
            model = cb.FieldModel("value ~ row + col", field, None if composite else cb.Cepstral(2))
            ours[shape, composite] = gradient_at(model.pymc, values), method_of(model).name
        same = name.startswith("plain")
        peer = peer_models.plain(field, composite) if same else getattr(peer_models, name)(field)
        theirs = gradient_at(peer[0], values if same else {})
        with threadpool_limits(1):
            times = 1e3 * side_by_side(ours[shape, composite][0], theirs)
        low, ratio, high = np.quantile(times[:, 1] / times[:, 0], [0.25, 0.5, 0.75])
        rows.append(
            {
                "grid": f"{shape[0]} x {shape[1]}" + f", {gaps} gaps" * bool(gaps),
                "peer": name,
                "solver": ours[shape, composite][1],
                "ours, ms": np.median(times[:, 0]),
                "peer, ms": np.median(times[:, 1]),
                "ratio": ratio,
                "quartiles": f"{figure(low)} to {figure(high)}",
                "difference": likelihood_gap(field, peer, values) if same else "another model",
            }
        )
    print_table(rows)


def first_draw() -> None:
    rows = []
    for method in ("cepstral", "plain"):
        with tempfile.TemporaryDirectory() as cache:
            times = [whole_process(ONE_FIT, method, "first", cache=cache) for _ in range(3)]
        rows.append({"": method, "cold": times[0]["seconds"], "warm": times[2]["seconds"]})
    ratios = {cache: rows[0][cache] / rows[1][cache] for cache in ("cold", "warm")}
    print_table([*rows, {"": "ratio", **ratios}])


def fits() -> None:
    """Four chains of 1000 draws on two cores, with each tool's default tuning.

    The plain model would take a quarter of an hour: `one_fit.py plain` runs it.
    """
    rows = []
    for method in ("cepstral", "default", "kronecker", "hsgp"):
        whole_process(ONE_FIT, method, "first")
        found = whole_process(ONE_FIT, method)
        rows.append({"": method, **found, "ESS a second": found["ESS"] / found["seconds"]})
    for row in rows:
        row |= {"ours over it": rows[0]["ESS a second"] / row["ESS a second"]}
        row |= {"ESS": round(row["ESS"]), "LOO": round(row["LOO"], 1)}
    print_table(rows)


def workflow() -> None:
    """Warm, in one process, on the straw yields."""
    model = cb.FieldModel(
        "straw ~ row + col", cb.datasets.agridat("mercer.wheat.uniformity"), cb.Cepstral(2)
    )
    idata = model.sample(random_seed=1)
    jobs = {
        "sample, 2 cores": lambda: model.sample(random_seed=1, cores=2),
        "sample, 1 core": lambda: model.sample(random_seed=1, cores=1),
        "maximum likelihood": lambda: cb.classical.estimate(model),
        "laplace": lambda: model.laplace(random_seed=1),
        "prior_predictive": lambda: cb.checks.prior_predictive(model),
        **{
            name: lambda name=name: getattr(cb.checks, name)(model, idata)
            for name in ("posterior_predictive", "loo", "block_cv", "power_scale")
        },
    }
    times = {name: median_time(job, 0.0) for name, job in jobs.items()}
    fit = times["sample, 2 cores"]
    print_table([{"": name, "seconds": t, "over the fit": t / fit} for name, t in times.items()])


def point_estimates() -> None:
    """AR1 x AR1 with a known zero mean, beside debiased-spatial-whittle: 30 fields a size."""
    rows, rho = [], (0.8, 0.5)
    for shape in [(20, 25), (64, 64), (256, 256)]:
        fields, ours = [field_of(cb.AR1(rho), shape, seed) for seed in range(30)], []
        for field in fields:
            began = time.perf_counter()
            fit = cb.classical.estimate(cb.FieldModel("value ~ 0", field, cb.AR1()))
            ours.append([time.perf_counter() - began, *fit.parameters["rho"].values])
        with tempfile.TemporaryDirectory() as folder:
            np.save(path := Path(folder, "fields.npy"), fields)
            command = [ROOT / ".venv-peer/bin/python", ONE_FIT.with_name("peer_whittle.py"), path]
            theirs = json.loads(subprocess.check_output(command).splitlines()[-1])
        row: dict[str, Any] = {"grid": f"{shape[0]} x {shape[1]}"}
        for name, found in {"ours": np.array(ours), "peer": np.array(theirs)}.items():
            row[f"{name}, s"] = np.median(found[:, 0])
            row[f"{name}, RMSE of rho"] = np.sqrt(np.mean((found[:, 1:] - rho) ** 2))
        rows.append(row | {"ratio": row["peer, s"] / row["ours, s"]})
    print_table(rows)


if __name__ == "__main__":
    print(machine())
    for part in (gradients, first_draw, fits, workflow, point_estimates):
        if part.__name__ in sys.argv or len(sys.argv) == 1:
            print(f"\n{part.__name__}")
            part()
