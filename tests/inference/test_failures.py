"""Nothing hangs, and nothing dies obscurely."""

import os
import subprocess
import sys

import numpy as np
import pymc as pm
import pytensor
import pytest
import reference as ref

import cepstral_bayes as cb
from cepstral_bayes.errors import InputError

QUICK = {"chains": 2, "random_seed": 1, "compute_convergence_checks": False}


def test_a_field_too_smooth_for_doubles_is_refused_early():
    rows, cols = np.indices((12, 14))
    model = cb.FieldModel("value ~ 1", np.sin(rows / 5) * np.cos(cols / 6), cb.Matern())
    with pytest.raises(InputError, match=r"singular to working precision.*Nugget"):
        model.sample()


def test_too_many_draws_are_refused_at_once(small_fit):
    model = small_fit[0]
    for ask in (
        lambda: model.sample(10**9),
        lambda: model.sample(10**6, chains=100),
        lambda: model.sample(10**9, nuts_sampler="pymc"),
        lambda: model.laplace(10**9),
        lambda: cb.checks.prior_predictive(model, replicates=10**9),
    ):
        with pytest.raises(InputError, match="limit is"):
            ask()


def test_swapped_data_reach_the_whittle_likelihood_and_are_refused_by_sample(rng):
    field, spectrum = rng.normal(size=(5, 6)), cb.Cepstral(1, ref.MILD)
    gappy = np.where(rng.random(field.shape) < 0.2, np.nan, field)
    shared, whittle = (
        pytensor.shared(field),
        cb.GaussianField.dist(spectrum, shape=(5, 6), solver="whittle"),
    )
    swapped = pm.logp(whittle, shared)
    shared.set_value(gappy)
    assert ref.evaluate(swapped) == pytest.approx(ref.evaluate(pm.logp(whittle, gappy)))
    model = cb.FieldModel("value ~ 1", field, spectrum)
    model.pymc.rvs_to_values[model.pymc["value"]].set_value(2 * field)
    with pytest.raises(InputError, match="swapped"):
        model.sample()


@pytest.mark.slow
def test_a_fixed_spectrum_on_a_torus_gives_the_exact_mean(rng):
    field = np.where(rng.random((10, 12)) < 0.2, np.nan, rng.normal(size=(10, 12)))
    means = [
        cb.FieldModel("value ~ 1", field, cb.Cepstral(1, ref.MILD), solver=solver)
        .sample(300, **QUICK)
        .posterior["beta"]
        for solver in ("torus", "dense")
    ]
    assert abs(means[0].mean() - means[1].mean()) < 0.3 * means[1].std()


@pytest.mark.slow
def test_a_kernels_cache_follows_the_helpers_it_calls_and_needs_no_folder(tmp_path):
    (tmp_path / "outer.py").write_text(
        "from numba import types\nfrom cepstral_bayes.jit.native import kernel\n"
        "from inner import step\n@kernel(types.float64)\ndef run(x):\n    return step(x)\n"
    )

    def run(amount, script="", **environment):
        (tmp_path / "inner.py").write_text(
            "from cepstral_bayes.jit.native import helper\n"
            f"@helper\ndef step(x):\n    return x + {amount}\n"
        )
        command = [sys.executable, "-B", "-c", f"import outer; {script}print(outer.run(1.0))"]
        given = {
            k: v for k, v in os.environ.items() if k not in ("PYTENSOR_FLAGS", "NUMBA_CACHE_DIR")
        }
        return float(subprocess.check_output(command, cwd=tmp_path, env=given | environment))

    assert (run(1), run(2)) == (2, 3) and list(tmp_path.glob("__pycache__/*.nbi"))
    (tmp_path / "__pycache__").rename(tmp_path / "gone")
    (tmp_path / "__pycache__").touch()
    assert run(3, "import pytensor; ", HOME=os.devnull, XDG_CACHE_HOME=os.devnull) == 4
