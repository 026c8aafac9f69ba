"""An argument takes effect, or is refused."""

import numpy as np
import pandas as pd
import pymc as pm
import pytest
import reference as ref

import cepstral_bayes as cb
from cepstral_bayes.errors import InputError
from cepstral_bayes.spectra.serial import decode, encode

ROWS, COLS = np.indices((6, 7)).reshape(2, -1)
VALUES = np.random.default_rng(8).normal(size=(2, 42))
TABLE = pd.DataFrame({"row": ROWS, "col": COLS, "range": VALUES[0], "y": VALUES[1]})
NORMAL = cb.Prior("Normal", mu=0, sigma=1)
QUICK = {"chains": 2, "cores": 1, "random_seed": 1, "compute_convergence_checks": False}


def build(spectrum=None, formula="y ~ 1", **options):
    return cb.FieldModel(formula, TABLE, spectrum, **options)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: cb.Cepstral(1, NORMAL, prior_scale=0.2), "do nothing"),
        (lambda: build(cb.Cepstral(1, NORMAL), priors={"prior_scale": 0.2}), "do nothing"),
        (lambda: build(cb.Cepstral(1, ref.MILD)).with_priors({"prior_scale": 1}), "do nothing"),
        (lambda: build(cb.AR1()).with_priors({"prior_scale": "learned"}), "do nothing"),
        (lambda: build(cb.Matern(), "y ~ range", priors={"range": NORMAL}), "both a term"),
        (lambda: build().sample(chain=2), "Did you mean chains"),
        (lambda: build().sample(model=pm.Model()), "no argument 'model'"),
        (lambda: build().sample(blas_cores=0), "blas_cores"),
        (lambda: cb.checks.prior_predictive(build(), var_name="z"), "field is 'y'"),
        (lambda: cb.checks.prior_predictive(build(), {"moran": np.nanmax}, replicates=4), "Rename"),
    ],
)
def test_an_argument_that_would_do_nothing_is_refused(call, message):
    with pytest.raises(InputError, match=message):
        call()


@pytest.mark.parametrize("options", [{"shared_spectrum": False}, {"padding": 4, "solver": "dense"}])
def test_an_argument_that_changes_no_answer_draws_a_warning(options):
    with pytest.warns(UserWarning, match=f"{next(iter(options))}.* has no effect"):
        build(**options)


@pytest.mark.parametrize("scale", [0.7, "learned"])
def test_the_presence_default_follows_a_prior_scale_and_keeps_its_level(scale):
    presence = TABLE.assign(y=TABLE["y"] > 0).astype({"y": int})
    model = cb.FieldModel("y ~ 1", presence, family="bernoulli", priors={"prior_scale": scale})
    again = cb.FieldModel("y ~ 1", presence, decode(encode(model.spectrum)), family="bernoulli")
    for own in (model.pymc, again.pymc):
        sds = own["theta"].owner.inputs[-1]
        given = {own["prior_scale"]: 0.7} if scale == "learned" else {}
        found = sds.eval(given, mode="FAST_COMPILE")
        np.testing.assert_allclose(found, [1, 0.7, 0.7 / 2**0.5, 0.7, 0.7 / 2**0.5])


def test_a_saved_spectrum_with_an_idle_scale_still_opens():
    saved = encode(cb.Cepstral(1, NORMAL))
    saved["components"][0][1]["prior_scale"] = 0.2
    assert repr(decode(saved)) == repr(cb.Cepstral(1, NORMAL))


@pytest.mark.slow
def test_there_are_as_many_replicates_as_were_asked_for():
    model = build(cb.Nugget(1.0))
    idata = model.sample(10, **QUICK)
    for count in (7, 33):
        check = cb.checks.posterior_predictive(model, idata, replicates=count)
        assert check["acf"].sizes["replicate"] == count


@pytest.mark.slow
def test_the_torus_sampler_follows_the_settings_of_nuts():
    model = build(cb.Nugget(), solver="torus", padding=2)
    usual, careful, shallow = (
        model.sample(40, tune=60, **QUICK, **options)["sample_stats"]["n_steps"]
        for options in ({"target_accept": 0.6}, {"target_accept": 0.9999}, {"max_treedepth": 1})
    )
    assert careful.median() > usual.median() and shallow.max() == 1


def test_a_checkpoint_serves_no_other_solver_or_covariates(tmp_path):
    def study(table, **options):
        model = cb.FieldModel("y ~ range", table, cb.Nugget(1.0), **options)
        return cb.studies.calibration(model, 3, draws=10, checkpoint=tmp_path, workers=1)

    study(TABLE)
    for table, options in [(TABLE, {"solver": "whittle"}), (TABLE.assign(range=ROWS), {})]:
        with pytest.raises(InputError, match="other settings"):
            study(table, **options)
