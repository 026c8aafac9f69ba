import tracemalloc

import numpy as np
import pytest
import reference as ref
import xarray as xr
from scipy import special, stats

import cepstral_bayes as cb
from cepstral_bayes.errors import InputError

SHAPE = (20, 25)
ORDER_3 = {(0, 0): 0.0, (0, 1): 0.2, (1, 0): 0.3, (3, 0): 0.35, (0, 3): -0.3, (2, 2): 0.25}


def fitted(field, formula="value ~ 1", draws=500, **options):
    model = cb.FieldModel(formula, field, cb.Cepstral(1), **options)
    return model, model.sample(draws, chains=2, random_seed=1, compute_convergence_checks=False)


def simulated(theta, seed):
    return ref.simulate(ref.density(theta), SHAPE, np.random.default_rng(seed))


@pytest.fixture(scope="module")
def true_fit():
    return fitted(simulated(ref.MILD, 0), draws=2000)


def dense_draws(model, idata):
    """Each draw's residual and acf, from the references alone."""
    draws = idata.posterior.to_dataset().stack(sample=("chain", "draw")).transpose("sample", ...)
    field = idata.observed_data["value"].values
    lags = [tuple(map(int, label.split(","))) for label in draws["lag"].values]
    for theta, rho, sigma, beta in zip(
        *(draws[name].values for name in ("theta", "rho", "sigma", "beta")), strict=True
    ):
        spectrum = ref.density(dict(zip(lags, theta, strict=True)), rho, sigma)
        mean = beta[0] + beta[1] * np.arange(field.shape[1])
        yield field - mean, ref.acf(spectrum, field.shape, 512)


@pytest.mark.parametrize("block", [1, 3])
@pytest.mark.filterwarnings("ignore:Pareto k")  # few draws keep the brute force quick
def test_cross_validation_is_brute_force_conditioning(small_fit, block):
    model, idata = small_fit
    idata = idata.isel(draw=slice(0, None, 20), missing_dims="ignore")
    result = cb.checks.block_cv(model, idata, block)
    unit = result.elpd_i.dims[0]
    places = [0, 7, result.n_data_points - 1]
    densities = []
    for residual, lags in dense_draws(model, idata):
        whole, row = ref.log_density(residual, lags), []
        for at in places:
            i, j = (int(result.elpd_i[name][at]) for name in ("row", "col"))
            rest = residual.copy()
            rest[i : i + block, j : j + block] = np.nan
            row.append(whole - ref.log_density(rest, lags))
        densities.append(row)
    weights = result.log_weights.transpose("chain", "draw", unit).values.reshape(len(densities), -1)
    weights = special.log_softmax(weights[:, places], axis=0)
    expected = special.logsumexp(weights + densities, axis=0)
    np.testing.assert_allclose(result.elpd_i[places], expected, atol=1e-6)


@pytest.mark.slow
def test_loo_agrees_with_refitting_without_the_cell(true_fit):
    model, idata = true_fit
    cells, field = cb.checks.loo_cells(model, idata), simulated(ref.MILD, 0)
    assert stats.kstest(cells["pit"].values.ravel(), "uniform").pvalue > 0.01
    held, field[9, 9] = field[9, 9], np.nan
    other, refit = fitted(field)
    at = other.predict(refit).isel(row=9, col=9)
    assert abs(stats.norm.logpdf(held, at["mean"], at["sd"]) - cells["elpd"][9, 9]) < 0.03


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:Pareto k")  # a block's k can pass the limit by chance
def test_a_low_order_is_flagged_and_loses_the_comparison():
    field = simulated(ORDER_3, 1)
    low = fitted(field)
    p_values = cb.checks.posterior_predictive(*low)["p_value"]
    assert (p_values.sel(check=["acf", "periodogram"]) < 0.05).all()
    high = cb.FieldModel("value ~ 1", field, cb.Cepstral(3))
    fits = {"low": low, "high": (high, high.sample(random_seed=1))}
    assert cb.checks.compare(fits).index[0] == cb.checks.compare(fits, block=2).index[0] == "high"


@pytest.mark.slow
def test_an_omitted_trend_is_flagged():
    fit = fitted(simulated(ref.MILD, 2) + 0.06 * np.arange(SHAPE[1]))
    assert cb.checks.posterior_predictive(*fit)["p_value"].sel(check="trend") < 0.02


@pytest.mark.slow
def test_the_true_model_is_seldom_flagged():
    p_values = [
        cb.checks.posterior_predictive(*fitted(simulated(ref.MILD, seed), draws=50))["p_value"]
        for seed in range(10, 25)
    ]
    # Of 105 p-values, 5 are expected below 0.05; more than 13 has a chance of 1 in 1000.
    assert (np.array(p_values) <= 0.05).sum() <= 13


def test_a_users_statistic_and_the_prior_check(true_fit):
    model, idata = true_fit
    own = {"largest": np.nanmax}
    after = cb.checks.posterior_predictive(model, idata, own, replicates=60)
    before = cb.checks.prior_predictive(model, own, replicates=60)
    assert after["largest"]["observed"] == simulated(ref.MILD, 0).max()
    assert before["largest"]["replicated"].std() > 2 * after["largest"]["replicated"].std()
    assert after["fields"]["replicated_fields"].shape[1:] == SHAPE


def test_readable_quantities_of_a_known_spectrum(rng):
    spectrum = cb.AR1((0.8, 0.4)) * cb.Cepstral(0, [np.log(3.0)]) + cb.Nugget(1.0)
    model = cb.FieldModel("value ~ 1", rng.normal(size=(8, 8)), spectrum)
    found = cb.checks.quantities(model, model.sample(300, random_seed=1)).mean(("chain", "draw"))
    ranges = np.log(0.05) / np.log([0.8, 0.4])
    np.testing.assert_allclose([found["variance"], found["noise_share"]], [4.0, 0.25])
    np.testing.assert_allclose(found["neighbour_correlation"][:2], [0.6, 0.3])
    np.testing.assert_allclose(found["effective_range"][:2], ranges)
    np.testing.assert_allclose(found["anisotropy"], ranges[0] / ranges[1])


@pytest.mark.slow
def test_the_evidence_finds_the_structure():
    separable = cb.checks.structure_evidence(*fitted(simulated({(1, 0): 0.4, (0, 1): 0.2}, 3)))
    skewed = cb.checks.structure_evidence(*fitted(simulated({(1, 1): 0.4}, 3)))
    assert (separable["probability"] > 0.5).all() and (skewed["probability"] < 0.01).all()


@pytest.mark.slow
def test_power_scaling_finds_a_planted_conflict(true_fit):
    model, idata = true_fit
    calm = cb.checks.power_scale(model, idata, {"twice": 2 * idata.posterior["beta"]})
    assert calm["prior"].max() < 0.05 and {"variance", "twice[Intercept]"} <= set(calm.index)
    prior = cb.Prior("Normal", mu=[-0.3, 0.2, -0.1, 0.0, 0.15], sigma=[2, 1, 1, 0.05, 1])
    table = cb.checks.power_scale(*fitted(simulated(ref.MILD, 0), priors={"theta": prior}))
    assert "conflict" in table.loc["theta[1,0]", "diagnosis"]


def test_the_joint_likelihood_is_recomputed_for_other_samplers(true_fit):
    model, idata = true_fit
    bare = xr.DataTree.from_dict({"posterior": idata.posterior.to_dataset()})
    ours, theirs = (
        cb.checks.sensitivity_data(model, tree, max_draws=100)["log_likelihood"]["joint"]
        for tree in (idata, bare)
    )
    np.testing.assert_allclose(ours, theirs, rtol=1e-10)


@pytest.mark.slow
def test_reweighting_agrees_with_refitting_and_knows_when_it_cannot(true_fit):
    priors = {
        "tighter": {"prior_scale": 0.15},
        "far": {"theta": cb.Prior("Normal", mu=0.0, sigma=0.01)},
    }
    sweep = cb.checks.prior_sweep(*true_fit, priors, workers=1)
    refits = cb.checks.prior_sweep(*true_fit, priors, refit=True, workers=2)
    assert sweep["method"].values.tolist() == ["fitted", "reweighted", "refitted"]
    shifts = [found["shift"].sel(prior="tighter") for found in (sweep, refits)]
    assert abs(shifts[1]).max() > 0.4
    np.testing.assert_allclose(*shifts, atol=0.12)
    np.testing.assert_array_equal(sweep["mean"][2], refits["mean"][2])


@pytest.mark.slow
def test_memory_does_not_grow_as_draws_times_cells_squared(true_fit):
    tracemalloc.start()
    cb.checks.loo(*true_fit, max_draws=400)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 400 * 500**2 * 8 / 10


@pytest.mark.parametrize(
    "check", ["loo", "block_cv", "posterior_predictive", "quantities", "power_scale"]
)
def test_a_foreign_or_incomplete_tree_is_refused(check, true_fit, small_fit):
    model, idata = true_fit
    with pytest.raises(InputError, match="another model"):
        getattr(cb.checks, check)(model, small_fit[1])
    with pytest.raises(InputError, match="no 'posterior' group"):
        getattr(cb.checks, check)(model, idata.drop_nodes("posterior"))
