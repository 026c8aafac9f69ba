"""What a user adds to a FieldModel's PyMC model takes effect, or is refused."""

import copy
import pickle

import arviz as az
import numpy as np
import pandas as pd
import pymc as pm
import pytest
import xarray as xr
from scipy import stats

import cepstral_bayes as cb
from cepstral_bayes.checks.interest import whole_field
from cepstral_bayes.errors import InputError
from cepstral_bayes.inference.results import record_evidence
from cepstral_bayes.model import describe, require_unchanged
from cepstral_bayes.posterior.sampled_density import record_added_values

ROWS, COLS = np.indices((5, 6)).reshape(2, -1)
DOSE, NOISE = np.random.default_rng(5).normal(size=(2, 30))
TABLE = pd.DataFrame({"row": ROWS, "col": COLS, "dose": DOSE, "y": DOSE + NOISE})
QUICK = {"chains": 2, "cores": 1, "random_seed": 1, "compute_convergence_checks": False}


def plain(table=TABLE):
    return cb.FieldModel("y ~ dose", table, cb.Nugget(1.0))


def extended():
    model = plain()
    with model.pymc as own:
        own.add_coord("lab", ["a", "b"])
        spread = pm.HalfNormal("spread", 1, dims="lab")
        slope = pm.Deterministic("slope", own["beta"][1])
        pm.Normal("assay", slope, spread, observed=pm.Data("readings", [0.5, 0.7]), dims="lab")
        pm.Potential("pull", -pm.Data("strength", 2.0) * slope**2)
    return model


def added_density(model, slope):
    own = model.pymc
    terms = own.logp([own["assay"], own["pull"]])
    point = {"beta_centred_standardised__": [0.0, slope], "spread_log__": np.zeros(2)}
    outputs = [terms, *own.replace_rvs_by_values([own["slope"]])]
    return own.compile_fn(outputs, inputs=own.value_vars, mode="FAST_COMPILE")(point)


@pytest.fixture(scope="module")
def plain_draws():
    return plain().sample(50, **QUICK)


@pytest.fixture
def extended_draws(plain_draws):
    """Made up, in the layout that sampling the extended model gives."""
    idata = plain_draws.copy(deep=True).drop_nodes("sample_stats")
    spread = np.random.default_rng(0).uniform(0.5, 1, (2, 50, 2))
    idata["posterior"]["spread"] = xr.DataArray(spread, dims=("chain", "draw", "lab"))
    idata["constant_data"] = xr.Dataset({"strength": 2.0})
    idata["observed_data"]["assay"] = xr.DataArray([0.5, 0.7], dims="lab")
    record_evidence(idata, ["assay", "pull"])
    return idata


@pytest.mark.parametrize(
    "copied",
    [
        lambda model: model.with_priors({"dose": cb.Prior("Normal", mu=1, sigma=0.5)}),
        lambda model: pickle.loads(pickle.dumps(model)),
        copy.deepcopy,
    ],
    ids=["with_priors", "pickle", "deepcopy"],
)
def test_a_copy_has_the_additions_and_its_own_data(copied):
    model = extended()
    twin = copied(model)
    pm.set_data({"strength": 9.0}, model=model.pymc)
    pm.set_data({"readings": [0.1, 0.2]}, model=twin.pymc)
    for one, readings, strength in [(model, [0.5, 0.7], 9), (twin, [0.1, 0.2], 2)]:
        density, slope = added_density(one, 0.3)
        expected = stats.norm.logpdf(readings, slope).sum() - strength * slope**2
        assert density == pytest.approx(expected)


def test_priors_that_remove_what_an_addition_uses_are_refused():
    model = cb.FieldModel("y ~ dose", TABLE, cb.Nugget())
    with model.pymc as own:
        pm.Potential("small", -own["sigma"])
    with pytest.raises(InputError, match="uses sigma"):
        model.with_priors({"sigma": 1.0})


def test_power_scaling_counts_the_additions(extended_draws):
    data = cb.checks.sensitivity_data(extended(), extended_draws)
    beta, spread = (extended_draws["posterior"][name].values for name in ("beta", "spread"))
    slope = beta[..., 1:]
    expected = (
        stats.norm.logpdf(TABLE["y"].to_numpy(), beta[..., :1] + slope * DOSE).sum(axis=2)
        + stats.norm.logpdf([0.5, 0.7], slope, spread).sum(axis=2)
        - 2 * slope[..., 0] ** 2
    )
    np.testing.assert_allclose(data["log_likelihood"]["joint"], expected)
    np.testing.assert_allclose(data["log_prior"]["spread"], stats.halfnorm.logpdf(spread).sum(2))


def test_what_cannot_keep_the_additions_refuses(plain_draws, extended_draws):
    model = extended()
    for call, message in [
        (lambda: model.laplace(), "would ignore"),
        (lambda: cb.studies.calibration(model), "would ignore"),
        (lambda: cb.studies.consistency_at(model, extended_draws, [4, 6]), "would ignore"),
        (lambda: cb.checks.prior_predictive(model), "would ignore"),
        (lambda: model.predict(plain_draws), "drawn before"),
        (lambda: cb.checks.prior_sweep(model, plain_draws, {}), "drawn before"),
        (lambda: cb.checks.power_scale(plain(), extended_draws), "this model lacks"),
    ]:
        with pytest.raises(InputError, match=message):
            call()


@pytest.mark.parametrize("change", [{"strength": 3.0}, {"readings": [0.5, 0.8]}])
def test_draws_of_other_added_data_are_refused(extended_draws, change):
    model = extended()
    model.predict(extended_draws, max_draws=4)
    pm.set_data(change, model=model.pymc)
    with pytest.raises(InputError, match="fitted to other values"):
        model.predict(extended_draws)


def test_a_saved_fit_remembers_that_it_had_additions(extended_draws, tmp_path):
    extended().save(extended_draws, tmp_path / "fit.nc")
    model, idata = cb.load(tmp_path / "fit.nc")
    assert model.predict(idata, max_draws=4)["mean"].notnull().all()
    for call in (model.sample, model.laplace, model.with_priors({}).sample):
        with pytest.raises(InputError, match="a file cannot hold"):
            call()


def test_a_variable_added_to_predict_with_leaves_the_draws_usable(plain_draws):
    model = plain()
    with model.pymc as own:
        pm.Normal("next_year", own["beta"][0], 1)
    found, expected = (cb.checks.power_scale(one, plain_draws) for one in (model, plain()))
    pd.testing.assert_frame_equal(found, expected)


def test_every_kind_of_change_is_seen_and_none_is_imagined():
    model = plain()
    require_unchanged(model, "This")
    assert "pymc" not in vars(model)
    model.pymc.set_initval(model.pymc["beta_centred"], np.ones(2))
    with pytest.raises(InputError, match="beta_centred"):
        require_unchanged(model, "This")
    model = plain()
    model.pymc = pm.do(model.pymc, {"beta": np.zeros(2)})
    with pytest.raises(InputError, match="swapped"):
        model.sample()


def test_draws_of_other_covariates_are_refused(plain_draws):
    with pytest.raises(InputError, match="covariates"):
        plain(TABLE.assign(dose=DOSE + 1)).predict(plain_draws)


def test_a_namesake_of_a_sampled_addition_is_refused(extended_draws, tmp_path):
    def pulled(model, centre, width=1.0):
        with model.pymc as own:
            pm.HalfNormal("spread", width, shape=2)
            pm.Potential("pull", -((own["beta"][1] - centre) ** 2))
        return model

    model = pulled(plain(), 0.1)
    record_evidence(extended_draws, ["pull"])
    record_added_values(model.pymc, ["spread", "pull"], extended_draws)
    model.save(extended_draws, tmp_path / "fit.nc")
    loaded, idata = cb.load(tmp_path / "fit.nc")
    idata = idata.isel(draw=slice(10, None, 2), missing_dims="ignore")
    describe(pulled(loaded, 0.1)).with_draws(idata)
    for other, name in [(pulled(plain(), 0.9), "pull"), (pulled(plain(), 0.1, 2.0), "spread")]:
        with pytest.raises(InputError, match=rf"another \['{name}'\]"):
            describe(other).with_draws(idata)


def test_a_potential_added_to_an_own_model_after_sampling_is_refused():
    sd = np.random.default_rng(0).uniform(0.5, 2, (1, 20))
    lp = stats.halfnorm.logpdf(sd) + np.log(sd) + stats.norm.logpdf(NOISE, 0, sd.T).sum(axis=1)

    def fit(lp):
        groups = {"posterior": {"sd": sd}, "sample_stats": {"lp": lp}}
        return az.from_dict(groups)

    with pm.Model() as own:
        scale = pm.HalfNormal("sd", 1)
        cb.GaussianField("y", cb.Nugget(scale), observed=NOISE.reshape(5, 6))
        pm.Potential("late", -3 * scale)
    with pytest.raises(InputError, match=r"before \['late'\]"):
        whole_field(own, fit(lp))
    whole_field(own, fit(lp - 3 * sd))
    whole_field(own, fit(sd))  # a record of something else proves nothing


def test_a_prior_for_coefficients_that_all_have_their_own_warns():
    normal = cb.Prior("Normal", mu=0, sigma=1)
    model = plain().with_priors({"dose": normal, "Intercept": normal})
    with pytest.warns(UserWarning, match="beta has no effect"):
        model.with_priors({"beta": normal})
