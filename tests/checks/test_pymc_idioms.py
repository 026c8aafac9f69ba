"""Ordinary ways to write a PyMC model, with made-up draws so that nothing compiles."""

import numpy as np
import pandas as pd
import pymc as pm
import pymc.dims as pmd
import pytensor.tensor as pt
import pytest
import xarray as xr
from scipy import stats

import cepstral_bayes as cb
from cepstral_bayes.errors import InputError
from cepstral_bayes.inference.results import parameter_names
from cepstral_bayes.model import describe
from cepstral_bayes.spectra.roles import Role

COVER, DATA = np.random.default_rng(4).normal(size=(2, 5, 6))
GAINS = np.random.default_rng(5).normal(0.3, 0.1, (2, 40))


def fit(**draws):
    variables = {
        name: (("chain", "draw", *(f"{name}_{i}" for i in range(v.ndim - 2))), v)
        for name, v in draws.items()
    }
    posterior = xr.Dataset(variables, {"chain": [0, 1], "draw": range(40)})
    return xr.DataTree.from_dict({"posterior": posterior})


@pytest.mark.parametrize(
    "name", ["egg_white", "field_white", "unobserved_gain", "beta_centred", "loadings_a|b"]
)
def test_no_name_hides_a_users_variable(name):
    with pm.Model() as model:
        cb.GaussianField("y", cb.Nugget(1.0), mu=pm.Normal(name, 0, 0.1) * COVER, observed=DATA)
    data = cb.checks.sensitivity_data(model, fit(**{name: GAINS}))
    assert name in data["posterior"]
    np.testing.assert_allclose(data["log_prior"][name], stats.norm.logpdf(GAINS, 0, 0.1))


def test_a_latent_fields_noise_is_no_prior_even_in_a_copy_of_the_model():
    with pm.Model() as model:
        latent = cb.LatentField("soil", cb.AR1((0.5, 0.5)), shape=(5, 6), padding=1)
        cb.GaussianField("y", cb.Nugget(), mu=pm.Normal("gain") * latent, observed=DATA)
    white = np.random.default_rng(0).normal(size=(2, 40, 6, 7))
    copied = pm.do(model, {"y_sigma": 1.0})
    data = cb.checks.sensitivity_data(copied, fit(gain=GAINS, soil_white=white))
    assert set(data["log_prior"]) == {"gain"} and "soil_white" not in data["posterior"]


def test_a_field_models_roles_follow_its_structure_and_not_its_names():
    rows, cols = np.indices((5, 6)).reshape(2, -1)
    table = pd.DataFrame({"row": rows, "col": cols, "white": cols % 3, "y": DATA.ravel()})
    model = cb.FieldModel("y ~ (1|white)", table, cb.Nugget(1.0), priors={"sd_white": 1.0})
    idata = model.sample(20, chains=2, random_seed=1, compute_convergence_checks=False)
    assert set(parameter_names(idata)) == {"beta", "u_white"}
    counts = table.assign(y=rows, farm=np.where(cols < 3, "east", "west"))
    roles = describe(cb.FieldModel("y ~ 1", counts, site="farm", family="poisson")).roles
    assert roles["field_white_east"] is roles["field_white_west"] is Role.NOISE


def test_named_dimensions_give_the_same_densities():
    with pm.Model(coords={"north": range(5), "east": range(6)}) as model:
        gain = pmd.Normal("gain", 0, pmd.HalfNormal("size", 2), dims="north")
        mu = gain * pmd.Data("cover", COVER, dims=("north", "east"))
        cb.GaussianField("y", cb.Nugget(1.0), mu=mu.values, observed=DATA, dims=("north", "east"))
        pmd.Normal("total", gain.sum(), 1, observed=pmd.as_xtensor(2.0))
    gains = GAINS[..., None] * np.arange(5)
    data = cb.checks.sensitivity_data(model, fit(gain=gains, size=1 + GAINS))
    joint = stats.norm.logpdf(DATA, gains[..., None] * COVER).sum(axis=(2, 3))
    joint += stats.norm.logpdf(2, gains.sum(axis=2))
    np.testing.assert_allclose(data["log_likelihood"]["joint"], joint)
    assert set(data["log_prior"]) == {"size"}
    np.testing.assert_allclose(data["log_prior"]["size"], stats.halfnorm.logpdf(1 + GAINS, 0, 2))
    assert cb.checks.prior_predictive(model, replicates=5)["acf"].sizes["replicate"] == 5


def test_a_derived_distribution_sees_the_draws_of_its_parents():
    with pm.Model() as model:
        gain = pm.Normal("gain")
        cb.GaussianField("y", cb.Nugget(1.0), mu=gain * COVER, observed=DATA)
        model.register_rv(pt.exp(pm.Normal.dist(gain, 1)), "assay", observed=2.0)
    joint = cb.checks.sensitivity_data(model, fit(gain=GAINS))["log_likelihood"]["joint"]
    field = stats.norm.logpdf(DATA, GAINS[..., None, None] * COVER).sum(axis=(2, 3))
    np.testing.assert_allclose(joint, field + stats.lognorm.logpdf(2, 1, scale=np.exp(GAINS)))


def test_constants_and_ties_leave_the_rest_of_a_table():
    with pm.Model() as model:
        gain = pm.Uniform("gain", -1, 1)
        pm.Deterministic("levels", pt.stack([0, gain]))
        cb.GaussianField("y", cb.Nugget(1.0), mu=gain * COVER, observed=DATA)
    stuck = np.repeat(GAINS[:, :1], 40, axis=1)
    idata = fit(gain=stuck, levels=np.stack([0 * stuck, stuck], axis=2))
    table = cb.checks.power_scale(model, idata)
    assert list(table.index) == ["gain", "levels[1]"] and (table["prior"] == 0).all()
    with pytest.warns(cb.errors.ApproximationWarning, match="Pareto k"):
        idata["posterior"]["gain"] = idata["posterior"]["gain"] * 0 + [[-0.9], [0.9]]
        scores = cb.checks.loo(model, idata)
    densities = stats.norm.pdf(DATA.ravel(), np.outer([-0.9, 0.9], COVER))
    np.testing.assert_allclose(scores.elpd_i, np.log(stats.hmean(densities)))


def test_new_data_count_in_a_gap_and_are_refused_where_they_would_move_the_posterior():
    gappy = np.where(np.arange(30).reshape(5, 6) == 8, np.nan, DATA)
    with pm.Model() as model:
        gain = pm.Normal("gain", 0, pm.Data("width", 1.0))
        spectrum = cb.Nugget(pm.Data("noise", 1.0))
        cb.GaussianField("y", spectrum, mu=gain * pm.Data("cover", COVER), observed=gappy)
    idata, fitted = fit(gain=GAINS), {"width": 1.0, "noise": 1.0, "cover": COVER}
    idata["constant_data"] = xr.Dataset(fitted | {"cover": (("a", "b"), COVER)})
    pm.set_data({"cover": np.where(np.isnan(gappy), 10.0, COVER)}, model=model)
    assert cb.predict(model, idata)["mean"].values[1, 2] == pytest.approx(10 * GAINS.mean())
    for name in fitted:
        pm.set_data(fitted | {name: 2 * fitted[name]}, model=model)
        with pytest.raises(InputError, match=f"other values of {name}"):
            cb.checks.loo(model, idata)


def test_submodels_keep_their_own_lags():
    with pm.Model() as model:
        for name, order in [("wet", 2), ("dry", 1)]:
            with pm.Model(name):
                cb.LatentField("soil", cb.Cepstral(order), shape=(5, 6))
    dims = (model.named_vars_to_dims[f"{name}::soil_theta"][0] for name in ("wet", "dry"))
    assert [len(model.coords[dim]) for dim in dims] == [13, 5]


def test_a_latent_field_takes_its_shape_from_data_and_refuses_another():
    with pm.Model(coords={"north": range(5), "east": range(6)}):
        cover = pm.Data("cover", COVER)
        field = cb.LatentField("soil", cb.AR1((0.5, 0.5)), shape=(cover.shape[0], 6))
        assert pm.draw(field, mode="FAST_COMPILE").shape == (5, 6)
        pm.set_data({"cover": COVER[:4]})
        with pytest.raises(InputError, match="built for a grid"):
            pm.draw(field, mode="FAST_COMPILE")
        with pytest.raises(InputError, match="either shape or dims"):
            cb.LatentField("other", cb.AR1(), shape=(6, 5), dims=("north", "east"))
