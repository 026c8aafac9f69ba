"""A formula, the same model written by hand, and a formula with additions take one route."""

import numpy as np
import pandas as pd
import pymc as pm
import pytest
import reference as ref
from agreement import assert_agree

import cepstral_bayes as cb
from cepstral_bayes.errors import InputError
from cepstral_bayes.inference import fitting
from cepstral_bayes.inference.choice import choose
from cepstral_bayes.inference.targets.formula import FormulaTarget
from cepstral_bayes.inference.targets.hand_written import HandWrittenTarget
from cepstral_bayes.model import problem_of

QUICK = {"chains": 2, "random_seed": 1, "compute_convergence_checks": False}
SPECTRUM = cb.AR1() * cb.Cepstral(1, prior_scale="learned") + cb.Nugget()


def by_hand(field, level=lambda: pm.Normal("level", 0, 2.5), spectrum=SPECTRUM):
    with pm.Model() as model:
        cb.GaussianField("y", spectrum, mu=level(), observed=field)
    return model


@pytest.mark.usefixtures("uncompiled")
@pytest.mark.parametrize(
    ("side", "gaps", "draws", "name"),
    [
        (8, 0.0, 500, "ExactMethod"),
        (24, 0.1, 4400, "SurrogateMethod"),
        (150, 0.2, 4400, "TorusMethod"),
    ],
)
def test_both_kinds_of_model_get_the_same_method(side, gaps, draws, name, rng):
    field = np.where(rng.random((side, side)) < gaps, np.nan, rng.normal(size=(side, side)))
    formula = FormulaTarget(problem_of(cb.FieldModel("value ~ 1", field, SPECTRUM)))
    for target in (formula, HandWrittenTarget(by_hand(field))):
        assert type(next(choose(target, draws))).__name__ == name


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:The torus joins")
@pytest.mark.parametrize(("solver", "gaps"), [("torus", 0.1), ("window", 0.0)])
@pytest.mark.parametrize("prior", ["Normal", "Laplace"])
def test_a_large_grids_solvers_give_a_hand_written_model_its_posterior(solver, gaps, prior, rng):
    field = 1 + ref.simulate(ref.density({(0, 0): 0.0}, (0.4, 0.2)), (36, 36), rng)
    field[rng.random(field.shape) < gaps] = np.nan
    model = by_hand(field, lambda: getattr(pm, prior)("level", 0, 2), cb.AR1() * cb.Cepstral(0))
    target = HandWrittenTarget(model, solver)
    assert target.collapsed == (prior == "Normal")
    idata = fitting.sample(target, 800, None, QUICK)
    assert idata.attrs["solver"] == solver
    assert_agree(idata, cb.sample(model, 800, **QUICK), ["level", "y_rho", "y_theta"])
    assert np.isfinite(cb.predict(model, idata, max_draws=4)["mean"]).all()
    assert "level" in cb.checks.power_scale(model, idata).index


@pytest.fixture(scope="module")
def book():
    rng = np.random.default_rng(2)
    rows, cols = np.indices((10, 9)).reshape(2, -1)
    gen = rng.permutation(90) % 15
    field = ref.simulate(ref.density(ref.MILD, (0.6, 0.3), 0.4), (10, 9), rng).ravel()
    table = {"row": rows, "col": cols, "gen": gen, "y": field + rng.normal(size=15)[gen]}
    return pd.DataFrame(table).iloc[3:]


@pytest.mark.slow
@pytest.mark.parametrize("solver", ["auto", "torus"])
@pytest.mark.parametrize("name", ["sd_gen", "col"])
def test_a_potential_that_is_a_prior_gives_the_posterior_of_that_prior(book, name, solver):
    """The product of two Normal or HalfNormal densities about 0 is another."""
    kind = "HalfNormal" if name == "sd_gen" else "Normal"
    width = 1.0 if name == "sd_gen" else 0.1

    def model_with(sigma):
        priors = {name: cb.Prior(kind, sigma=sigma)}
        return cb.FieldModel("y ~ col + (1|gen)", book, SPECTRUM, priors=priors, solver=solver)

    model = model_with(width)
    with model.pymc as own:
        value = own["sd_gen"] if name == "sd_gen" else own["beta"][1]
        pm.Potential("pull", -1.5 * (value / width) ** 2)
        pm.Deterministic("twice", 2 * own["u_gen"][0])
    idata = model.sample(1500, **QUICK)
    assert idata.attrs["method"] == ("surrogate" if solver == "auto" else "gibbs")
    np.testing.assert_allclose(idata.posterior["twice"], 2 * idata.posterior["u_gen"][..., 0])
    assert_agree(idata, model_with(width / 2).sample(1500, **QUICK), ["beta", "sd_gen", "sigma"])
    assert len(model.adjusted_means(idata, "gen")) == 15
    assert "sd_gen" in cb.checks.power_scale(model, idata).index


def test_additions_that_need_pymcs_sampler_refuse_a_surrogate(book):
    model = cb.FieldModel("y ~ col", book, SPECTRUM)
    with model.pymc:
        pm.Bernoulli("switch", 0.5)
    with pytest.raises(InputError, match="switch is discrete"):
        model.sample(surrogate=True)
