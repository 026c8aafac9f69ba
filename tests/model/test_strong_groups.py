"""Group effects far larger than the field change neither its priors nor its estimates."""

import json

import numpy as np
import pandas as pd
import pytest
import reference as ref
import xarray as xr

import cepstral_bayes as cb
from cepstral_bayes.model import problem_of

_rng = np.random.default_rng(8)
ROWS, COLS = np.indices((8, 9)).reshape(2, -1)
FIELD = ref.simulate(ref.density({(0, 0): 0.0}, (0.6, 0.4)), (8, 9), _rng).ravel()
GEN = _rng.permutation(72) % 12
EFFECTS, X = _rng.normal(size=12), _rng.normal(size=72)


def model_of(size, formula="y ~ x + (1|gen)"):
    columns = {"row": ROWS, "col": COLS, "gen": GEN, "plot": np.arange(72) % 70, "x": X}
    table = pd.DataFrame(columns | {"y": FIELD + size * (EFFECTS[GEN] + X)})
    return cb.FieldModel(formula, table, cb.AR1())


@pytest.mark.filterwarnings("ignore::cepstral_bayes.errors.DataWarning")
@pytest.mark.parametrize("formula", ["y ~ x + (1|gen)", "y ~ x + (1|plot) + (1|gen)"])
def test_the_priors_scale_is_capped_by_the_residual_mean_square(formula):
    design = np.column_stack([X, np.eye(12)[GEN]])
    mean_square = np.linalg.lstsq(design, FIELD)[1][0] / (72 - 13)
    scales = problem_of(model_of(1e4, formula)).scales
    assert scales.spectrum_variance == pytest.approx(10 * mean_square, rel=1e-4)


def test_ordinary_group_effects_leave_the_scale_alone():
    scales = problem_of(model_of(1.0)).scales
    assert scales.spectrum_variance == scales.residual_variance


@pytest.mark.slow
def test_reml_finds_the_field_that_it_finds_with_fixed_effects():
    fits = [
        cb.classical.estimate(model_of(1e4, formula), "reml").summary()["estimate"]
        for formula in ("y ~ x + (1|gen)", "y ~ x + C(gen)")
    ]
    names = ["rho[row]", "rho[col]", "theta[0,0]"]
    np.testing.assert_allclose(fits[0][names], fits[1][names], atol=2e-3)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:.*lost its checksum")
def test_a_saved_fit_keeps_the_priors_that_it_was_sampled_under(tmp_path):
    model = model_of(100.0)
    idata = model.sample(20, chains=1, random_seed=1, compute_convergence_checks=False)
    model.save(idata, tmp_path / "fit.nc")
    assert problem_of(cb.load(tmp_path / "fit.nc")[0]).scales.spectrum_variance < 100

    tree = xr.load_datatree(tmp_path / "fit.nc")
    stored = tree["cepstral_bayes"].attrs
    as_released = json.loads(stored["model"])
    del as_released["within_variance"]
    stored["model"] = json.dumps(as_released)
    tree.to_netcdf(tmp_path / "older.nc", engine="h5netcdf")
    scales = problem_of(cb.load(tmp_path / "older.nc")[0]).scales
    assert scales.spectrum_variance == scales.residual_variance > 1000
