"""A user's name that is also one of ours changes no number, and loses no row."""

import numpy as np
import pandas as pd
import pymc as pm
import pytest
import xarray as xr

import cepstral_bayes as cb
from cepstral_bayes.cli import main
from cepstral_bayes.cli.fit_tables import _coefficients_of
from cepstral_bayes.errors import InputError
from cepstral_bayes.model import problem_of
from cepstral_bayes.spectra.roles import kinds_in


def plots():
    rng = np.random.default_rng(0)
    rows, cols = np.indices((6, 8)).reshape(2, -1)
    gen, x = rng.permutation(48) % 6, rng.normal(25, 1, 48)
    y = 0.5 * x + gen + rng.normal(0, 0.3, 48)
    y[7] += 9
    return pd.DataFrame({"row": rows, "col": cols, "gen": [f"v{i}" for i in gen], "x": x, "y": y})


@pytest.mark.parametrize("formula", ["y ~ Intercept", "y ~ 0 + Intercept"])
def test_a_covariate_cannot_pass_for_the_intercept(formula):
    with pytest.raises(InputError, match="'Intercept' would be taken for another term"):
        cb.FieldModel(formula, plots().rename(columns={"x": "Intercept"}), cb.Nugget())


def test_a_column_of_ones_may_be_the_intercept():
    model = cb.FieldModel("y ~ 0 + Intercept + x", plots().assign(Intercept=1), cb.Nugget())
    beta = cb.classical.estimate(model).parameters["beta"].sel(term=["x", "Intercept"])
    np.testing.assert_allclose(beta, np.polyfit(plots()["x"], plots()["y"], 1))


def test_a_covariate_called_centred_takes_any_prior():
    priors = {"centred": cb.Prior("Laplace", mu=0, b=1)}
    data = plots().rename(columns={"x": "centred"})
    model = cb.FieldModel("y ~ centred", data, cb.Nugget(), priors=priors)
    assert {"beta_centred", "beta_centred_"} <= set(model.pymc.named_vars)


@pytest.mark.slow
def test_a_factor_named_like_a_column_of_the_results_keeps_its_levels(tmp_path):
    def written(name):
        plots().rename(columns={"gen": name}).to_csv(path := tmp_path / f"{name}.csv", index=False)
        model = ["--formula", f"y ~ x + (1|{name})", "--spectrum", "Nugget()", "--method", "reml"]
        assert main(["fit", str(path), *model, "--seed", "1", "--out", str(tmp_path / name)]) == 0
        return [pd.read_csv(tmp_path / name / f) for f in (f"means_{name}.csv", "outliers.csv")]

    expected = written("gen")
    assert all("gen" in table and len(table) for table in expected)
    for name in ("rank", "note", "mean", "z", "expected"):
        for table, plain in zip(written(name), expected, strict=True):
            pd.testing.assert_frame_equal(table.set_axis(plain.columns, axis=1), plain)


def test_the_command_hides_a_factors_coefficients_and_no_namesakes():
    data = plots().rename(columns={"x": "gen[early]"})
    model = cb.FieldModel("y ~ `gen[early]` + gen", data, cb.Nugget())
    hidden = _coefficients_of(problem_of(model).design, ["gen"])
    assert hidden == [f"beta[gen[T.v{level}]]" for level in range(1, 6)]


def test_a_study_that_records_no_kinds_has_them_worked_out():
    labels = ["theta[0,0]", "theta[1,0]", "beta[x[0,0]"]
    results = xr.Dataset({"limit": ("parameter", [1.4, 1.0, np.nan])}, {"parameter": labels})
    assert kinds_in(results).tolist() == ["scale", "spectrum", "regression"]


def sensitivities(scalar, vector, dim, labels):
    rng = np.random.default_rng(0)
    with pm.Model(coords={dim: labels}) as model:
        mu = pm.Normal(scalar) + pm.Normal(vector, 0, 0.1, dims=dim).sum()
        spectrum = cb.Cepstral(0, pm.Normal("theta", shape=1))
        cb.GaussianField("y", spectrum, mu=mu, observed=rng.normal(size=(3, 4)))
    sample, draws = ("chain", "draw"), rng.normal(0, 0.3, (1, 100, 4))
    posterior = {
        scalar: (sample, draws[..., 0]),
        vector: ((*sample, dim), draws[..., 1:3]),
        "theta": ((*sample, "lag"), draws[..., 3:]),
    }
    coords = {"chain": [0], "draw": np.arange(100), dim: labels}
    tree = xr.DataTree.from_dict({"posterior": xr.Dataset(posterior, coords)})
    return cb.checks.power_scale(model, tree)


@pytest.fixture(scope="module")
def plainly_named():
    return sensitivities("level", "b", "aspect", ["north", "east"])


@pytest.mark.parametrize(
    "names",
    [
        ("variance", "b", "direction", ["row", "east"]),
        ("direction", "anisotropy", "variance", ["north", "east"]),
    ],
)
def test_no_variable_or_dimension_displaces_a_row_of_the_sensitivities(names, plainly_named):
    table = sensitivities(*names)
    assert table.index[0] == names[0] and table.index.is_unique
    np.testing.assert_array_equal(table.values, plainly_named.values)
