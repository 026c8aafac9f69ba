"""A seeded part of the zoo of hand-written models, and ways of writing one that it lacks."""

import arviz as az
import numpy as np
import pymc as pm
import pytensor.tensor as pt
import pytest
import xarray as xr
from model_zoo.layouts import Layout
from model_zoo.trials import outcome_of, trial_of
from scipy import stats

import cepstral_bayes as cb
from cepstral_bayes.errors import DataWarning, InputError

pytestmark = pytest.mark.filterwarnings(
    "ignore:Pareto k", "ignore:Estimated shape", "ignore:Data in y contains missing"
)
EMPTY_YEAR = "in a whole year"


def slow(*values):
    return pytest.param(*values, marks=pytest.mark.slow)


@pytest.mark.parametrize(
    ("name", "layout"),
    [
        ("GaussianField with a scale", Layout("NaN", (2, 2), EMPTY_YEAR)),
        slow("Normal", Layout("records")),
        slow("Gamma", Layout("flat index", (2,))),
        slow("Poisson", Layout("records", (3,), EMPTY_YEAR)),
        slow("Normal, censored on both sides", Layout("imputed", (2,))),
        slow("TruncatedNormal", Layout("masked first")),
        slow("HurdleGamma", Layout("masked last", (2,))),
        slow("ZeroInflatedPoisson", Layout("imputed")),
        slow("Normal, or a far component without the field", Layout("masked last")),
    ],
    ids=str,
)
def test_a_true_model_keeps_its_values_in_place_and_passes_its_checks(name, layout, rng):
    outcome = outcome_of(trial_of(name, layout, rng), rng)
    assert outcome.in_place
    assert not (outcome.told or outcome.unpredicted or outcome.named)
    assert stats.kstest(outcome.pit, "uniform").pvalue > 0.001
    assert stats.binom.cdf(outcome.covered.sum(), outcome.covered.size, 0.92) > 0.001


SHAPE = (4, 4)  # With four years too, no axis can be told from its length.
LEVELS = 10.0 * np.arange(4)
SEEN = np.random.default_rng(0).random((4, *SHAPE)) > 0.25
COMPLETE = LEVELS[:, None, None] + np.random.default_rng(1).normal(0, 0.5, SEEN.shape)
GAPPY = np.where(SEEN, COMPLETE, np.nan)
YEAR, ROW, COL = np.nonzero(SEEN)


def with_faint_field(likelihood, shape=SHAPE):
    """A model, and draws from its prior: the field is too faint for the data to say much of it."""
    with pm.Model(coords={"year": range(2020, 2024)}) as model:
        likelihood(0.05 * cb.LatentField("f", cb.AR1(rho=(0.5, 0.5)), shape=shape, padding=2))
    white = np.random.default_rng(2).standard_normal((1, 40, *np.add(shape, 2)))
    draws = xr.Dataset({"f_white": (("chain", "draw", "a", "b"), white)}, {"draw": range(40)})
    return model, xr.DataTree.from_dict({"posterior": draws.assign_coords(chain=[0])})


def normal(mean):
    return with_faint_field(lambda f: pm.Normal("y", mean(f), 0.5, observed=COMPLETE[SEEN]))


@pytest.mark.parametrize(
    "mean",
    [
        lambda f: (LEVELS[:, None, None] + f)[SEEN],
        slow(lambda f: pt.stack([f + level for level in LEVELS])[SEEN]),
        slow(lambda f: (pt.repeat(LEVELS, 16) + pt.tile(f.ravel(), 4))[SEEN.ravel()]),
        slow(lambda f: 10 * YEAR + f[ROW, COL]),
        slow(lambda f: pt.dot(np.eye(4)[YEAR], LEVELS) + f[ROW, COL]),
    ],
)
def test_each_year_keeps_its_values_and_its_gaps(mean):
    predicted = cb.predict(*normal(mean))
    np.testing.assert_array_equal(predicted["observed"], GAPPY)
    expected = np.where(SEEN, COMPLETE, LEVELS[:, None, None])
    np.testing.assert_allclose(predicted["mean"], expected, atol=0.05)


@pytest.mark.slow
def test_years_that_are_concatenated_keep_their_values():
    model, idata = normal(lambda f: pt.concatenate([f[SEEN[k]] + LEVELS[k] for k in range(4)]))
    with pytest.warns(DataWarning, match="does not say what y would be"):
        np.testing.assert_array_equal(cb.predict(model, idata)["observed"], GAPPY)


def test_a_seed_fixes_the_new_values_of_a_likelihood():
    fit = normal(lambda f: (LEVELS[:, None, None] + f)[SEEN])
    first, again, other = (cb.predict(*fit, random_seed=seed)["upper"] for seed in (1, 1, 2))
    assert first.equals(again) and not first.equals(other)


def test_records_whose_year_the_model_does_not_show_are_said_to_be_in_order():
    with pytest.warns(DataWarning, match="does not show which year"):
        predicted = cb.predict(*normal(lambda f: f[ROW, COL]))
    assert predicted.attrs["sites"] == "the order of each cell's records"


@pytest.mark.slow
def test_a_covariate_of_nan_leaves_only_its_own_gap_unpredicted():
    covariate = np.zeros(SHAPE)
    covariate[*np.argwhere(~SEEN[0])[0]] = np.nan
    model, idata = with_faint_field(
        lambda f: pm.Normal("y", (f + covariate)[SEEN[0]], 0.5, observed=COMPLETE[0][SEEN[0]])
    )
    with pytest.warns(DataWarning, match="in 1 gaps"):
        np.testing.assert_array_equal(
            cb.predict(model, idata)["mean"].isnull(), np.isnan(covariate)
        )


def log_normal(value, mu):
    return pm.logp(pm.Normal.dist(mu), value)


@pytest.mark.slow
def test_a_likelihood_that_cannot_be_drawn_from_is_scored_and_not_predicted():
    y = COMPLETE[0]
    model, idata = with_faint_field(lambda f: pm.CustomDist("y", f, logp=log_normal, observed=y))
    with pytest.warns(DataWarning, match="16 cells have no PIT"):
        cells = cb.checks.loo_cells(model, idata)
    np.testing.assert_allclose(cells["elpd"], stats.norm.logpdf(y), atol=0.02)
    with pytest.raises(InputError, match="random="):
        cb.predict(model, idata)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("in_pymc", "exact"), [(pm.Normal, stats.norm(20)), (pm.Poisson, stats.poisson(20))]
)
def test_without_a_distribution_function_a_rare_value_is_told_from_an_outlier(in_pymc, exact):
    y = np.full((12, 12), exact.median())
    y[2, 2] = exact.isf(5e-4)  # Of 144 values, one as rare as this is no surprise.
    y[9, 9] = exact.isf(1e-7)
    dtype = in_pymc.dist(1).dtype

    def likelihood(f):
        pm.CustomDist(
            "y",
            20 + f,
            logp=lambda value, mu: pm.logp(in_pymc.dist(mu), value),
            random=lambda mu, rng, size: exact.dist.rvs(mu, size=size, random_state=rng),
            dtype=dtype,
            observed=y.astype(dtype),
        )

    named = cb.checks.outliers(*with_faint_field(likelihood, y.shape))
    assert named[["row", "col"]].values.tolist() == [[9, 9]]
    assert named["z"].item() == pytest.approx(stats.norm.isf(exact.sf(y[9, 9] - 1e-9)), abs=0.1)


@pytest.mark.slow
def test_a_value_at_a_censoring_limit_is_named_only_where_the_limit_is_out_of_reach():
    mean = np.where(np.arange(4) < 2, -3.0, 3.0)
    y = np.maximum(mean + COMPLETE[0], 0)
    y[1, 3] = 0
    model, idata = with_faint_field(
        lambda f: pm.Censored("y", pm.Normal.dist(mean + f, 0.5), 0, None, observed=y)
    )
    named = cb.checks.outliers(model, idata)
    assert named[["row", "col"]].values.tolist() == [[1, 3]]
    assert named["z"].item() == pytest.approx(-6, abs=0.1)
    plain = with_faint_field(lambda f: pm.Normal("y", mean + f, 0.5, observed=y))
    with pytest.warns(DataWarning, match=r"\['censored'\] give a probability"):
        cb.checks.compare({"plain": plain, "censored": (model, idata)})


@pytest.mark.slow
@pytest.mark.parametrize("name", ["GaussianField with a nugget", "Poisson"])
def test_every_check_passes_over_a_year_without_data(name, rng):
    writing = "NaN" if "Field" in name else "masked last"
    model, idata, _, y = trial_of(name, Layout(writing, (2,), EMPTY_YEAR), rng)
    assert cb.checks.posterior_predictive(model, idata, replicates=40)["p_value"].min() > 0
    assert cb.checks.prior_predictive(model, replicates=40)["p_value"].min() > 0
    assert np.isfinite(cb.checks.block_cv(model, idata, (1, 2)).elpd)
    drawn = cb.predict(model, idata, conditional_draws=40)["conditional_draws"]
    assert (drawn.std("sample").values[np.isnan(y)] > 0).all()


def test_a_year_without_data_has_the_fields_whole_variance(rng):
    layout = Layout("NaN", (3,), EMPTY_YEAR)
    model, idata, _, y = trial_of("GaussianField with a nugget", layout, rng)
    (year,) = np.flatnonzero(np.isnan(y).all(axis=(1, 2)))
    variance = 1 + 0.5**2 + idata.posterior["level"].values[0, :, year].var(ddof=1)
    np.testing.assert_allclose(cb.predict(model, idata)["sd"][year] ** 2, variance)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:DataTree.ds is deprecated")
@pytest.mark.parametrize("name", ["GaussianField", "Gamma"])
def test_arviz_finds_the_same_pit_in_the_tree_with_log_likelihoods(name, rng):
    layout = Layout("NaN" if name == "GaussianField" else "imputed", (2,))
    model, idata, _, y = trial_of(name, layout, rng)
    tree = cb.checks.with_log_likelihood(model, idata)
    ours = cb.checks.loo_cells(model, tree)["pit"].values[~np.isnan(y)]
    # ArviZ counts among 40 draws, so its values have an sd of up to 0.08.
    assert np.sqrt(np.mean((az.loo_pit(tree)["y"].values - ours) ** 2)) < 0.1
