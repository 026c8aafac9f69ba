"""Checks on a user's model with a `LatentField`, against dense algebra and SciPy."""

import arviz as az
import numpy as np
import pymc as pm
import pytensor.tensor as pt
import pytest
import reference as ref
import xarray as xr
from scipy import special, stats

import cepstral_bayes as cb
from cepstral_bayes.errors import DataWarning, InputError
from cepstral_bayes.model import describe

pytestmark = pytest.mark.filterwarnings("ignore:Pareto k", "ignore:Estimated shape")
SHAPE, TORUS, DRAWS = (8, 9), (12, 13), 40
ROWS, COLS = np.indices(SHAPE)
SPECTRUM = cb.AR1((0.6, 0.4)) * cb.Cepstral(0, {(0, 0): -1.0})
DENSITY = ref.density({(0, 0): -1.0}, (0.6, 0.4))(
    2 * np.pi * np.fft.fftfreq(TORUS[0])[:, None], 2 * np.pi * np.fft.fftfreq(TORUS[1])
)
SEEN = np.ones(SHAPE, bool)
SEEN[2, 3:6] = SEEN[7, 0] = False
COUNTS = np.random.default_rng(0).poisson(4, (2, *SHAPE))
NOISY = np.random.default_rng(1).standard_t(3, SHAPE) * 0.4 + 1
CUTS = np.array([0.0, 1.0, 2.5])


def torus_covariance():
    acf, (i, j) = np.fft.ifft2(DENSITY).real, np.indices(TORUS).reshape(2, -1)
    return acf[i[:, None] - i, j[:, None] - j]


def latent_of(white):
    waves = np.fft.fft2(white * np.sqrt(DENSITY), norm="ortho")
    return waves.real - waves.imag


def build(likelihood):
    with pm.Model(coords={"north": np.arange(8) * 10, "east": list("ABCDEFGHI")}) as model:
        field = cb.LatentField("field", SPECTRUM, dims=("north", "east"), padding=4)
        likelihood(pm.Normal("level", 1, 1) + field)
    return model


def made_up_draws():
    rng = np.random.default_rng(2)
    variables = {
        "level": (("chain", "draw"), rng.normal(1.2, 0.1, (1, DRAWS))),
        "field_white": (("chain", "draw", "a", "b"), rng.normal(size=(1, DRAWS, *TORUS))),
    }
    draws = xr.Dataset(variables, {"chain": [0], "draw": np.arange(DRAWS)})
    return xr.DataTree.from_dict({"posterior": draws})


def conditionals(idata, i):
    """Each cell's predictor given the rest of the torus: its mean and its sd."""
    latent = latent_of(idata.posterior["field_white"].values[0, i]).ravel()
    precision = np.linalg.inv(torus_covariance())
    mean = (latent - precision @ latent / np.diag(precision)).reshape(TORUS)[:8, :9]
    return mean + idata.posterior["level"].values[0, i], precision[0, 0] ** -0.5


def integral(log_likelihood, mean, sd):
    z = np.linspace(-9, 9, 3001)[:, None, None]
    terms = log_likelihood(mean + sd * z) + stats.norm.logpdf(z)
    return special.logsumexp(terms, axis=0) + np.log(18 / 3000)


def poisson(counts):
    return lambda eta: stats.poisson.logpmf(counts, np.exp(eta))


def ordered(eta):
    edges = np.r_[-np.inf, CUTS, np.inf]
    lower, upper = edges[COUNTS[0] % 4], edges[COUNTS[0] % 4 + 1]
    return np.log(special.expit(upper - eta) - special.expit(lower - eta))


SHUFFLED = np.random.default_rng(3).permutation(np.argwhere(SEEN))
# A likelihood in PyMC; the same in SciPy; and the cells that it observes.
LIKELIHOODS = {
    "whole grid": (
        lambda eta: pm.Poisson("y", pt.exp(eta), observed=COUNTS[0]),
        poisson(COUNTS[0]),
        np.ones(SHAPE, bool),
    ),
    "shuffled records": (
        lambda eta: pm.Poisson("y", pt.exp(eta[*SHUFFLED.T]), observed=COUNTS[0][*SHUFFLED.T]),
        poisson(COUNTS[0]),
        SEEN,
    ),
    "narrow heavy tails": (
        lambda eta: pm.StudentT("y", nu=3, mu=eta[SEEN], sigma=0.05, observed=NOISY[SEEN]),
        lambda eta: stats.t.logpdf(NOISY, 3, eta, 0.05),
        SEEN,
    ),
    "zero-inflated": (
        lambda eta: pm.ZeroInflatedPoisson("y", 0.7, pt.exp(eta), observed=COUNTS[0]),
        lambda eta: np.log(0.7 * np.exp(poisson(COUNTS[0])(eta)) + 0.3 * (COUNTS[0] == 0) + 1e-300),
        np.ones(SHAPE, bool),
    ),
    "ordered": (
        lambda eta: pm.OrderedLogistic("y", eta, CUTS, observed=COUNTS[0] % 4, compute_p=False),
        ordered,
        np.ones(SHAPE, bool),
    ),
}


@pytest.mark.parametrize("name", LIKELIHOODS)
def test_each_cells_density_is_the_integral_over_its_dense_conditional(name):
    likelihood, reference, seen = LIKELIHOODS[name]
    idata = made_up_draws()
    found = cb.checks.with_log_likelihood(build(likelihood), idata)["log_likelihood"]["y"]
    assert found["row"].values.tolist() == (10 * ROWS[seen]).tolist()
    for i in (0, 17):
        expected = integral(reference, *conditionals(idata, i))[seen]
        np.testing.assert_allclose(found.values[0, i], expected, atol=2e-3)


@pytest.mark.parametrize("second", ["replicate", "variable"])
def test_other_evidence_on_a_cell_informs_its_latent_value(second):
    def likelihood(eta):
        if second == "replicate":
            pm.Poisson("y", pt.exp(eta), observed=COUNTS)
        else:
            pm.Poisson("y", pt.exp(eta), observed=COUNTS[0])
            pm.Poisson("z", pt.exp(eta).T, observed=COUNTS[1].T)

    idata = made_up_draws()
    found = cb.checks.with_log_likelihood(build(likelihood), idata, var_name="y")
    given = conditionals(idata, 5)
    both = integral(lambda eta: poisson(COUNTS[0])(eta) + poisson(COUNTS[1])(eta), *given)
    expected = both - integral(poisson(COUNTS[1]), *given)
    values = found["log_likelihood"]["y"].values[0, 5, :72]
    np.testing.assert_allclose(values, expected.ravel(), atol=2e-3)


@pytest.mark.parametrize("name", ["shuffled records", "zero-inflated"])
def test_a_blocks_density_is_the_integral_over_its_dense_conditional(name):
    from cepstral_bayes.checks.left_out import Units, left_out

    likelihood, reference, seen = LIKELIHOODS[name]
    idata, rng = made_up_draws(), np.random.default_rng(0)
    grid = describe(build(likelihood)).with_draws(idata).grids[0]
    units = Units.of(seen, (1, 2), 1000)
    found = left_out(grid, units, 3, rng).log_density
    latent = latent_of(idata.posterior["field_white"].values[0, 3]).ravel()
    precision, expected = np.linalg.inv(torus_covariance()), []
    for rows, cols, real in zip(units.rows[:12], units.cols, units.real, strict=False):
        cells = rows[real] * TORUS[1] + cols[real]
        covariance = np.linalg.inv(precision[np.ix_(cells, cells)])
        mean = latent[cells] - covariance @ (precision @ latent)[cells]
        eta = np.zeros((20_000, *SHAPE))
        eta[:, rows[real], cols[real]] = rng.multivariate_normal(mean, covariance, len(eta))
        terms = reference(eta + idata.posterior["level"].values[0, 3])[:, rows[real], cols[real]]
        expected.append(special.logsumexp(terms.sum(axis=1)) - np.log(len(eta)))
    np.testing.assert_allclose(found[:12], expected, atol=0.1)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:Data in y contains missing")
@pytest.mark.parametrize("gaps", ["indexed last", "indexed first", "imputed"])
def test_prediction_reaches_the_gaps(gaps):
    def likelihood(eta):
        if gaps == "imputed":
            pm.Poisson("y", pt.exp(eta), observed=np.ma.masked_array(COUNTS[0], ~SEEN))
        else:
            rate = pt.exp(eta)[SEEN] if gaps == "indexed last" else pt.exp(eta[*np.nonzero(SEEN)])
            pm.Poisson("y", rate, observed=COUNTS[0][SEEN])

    idata = made_up_draws()
    idata["posterior"]["y_unobserved"] = ("chain", "draw", "gap"), np.ones((1, DRAWS, 4), int)
    found = cb.predict(build(likelihood), idata, var_name="y", conditional_draws=2000)
    signals = np.array([latent_of(w)[:8, :9] for w in idata.posterior["field_white"].values[0]])
    rates = np.exp(signals + idata.posterior["level"].values[0, :, None, None])
    assert found["mean"].dims == ("north", "east")
    np.testing.assert_allclose(found["signal"], signals.mean(axis=0), atol=1e-9)
    np.testing.assert_allclose(found["expected"], rates.mean(axis=0))
    np.testing.assert_allclose(found["mean"], np.where(SEEN, COUNTS[0], rates.mean(axis=0)))
    sd = np.sqrt(rates.mean(axis=0) + rates.var(axis=0))[~SEEN]
    np.testing.assert_allclose(
        found["conditional_draws"].values[:, ~SEEN].std(axis=0), sd, rtol=0.1
    )
    np.testing.assert_allclose(found["sd"].values[~SEEN], sd, rtol=0.3)


def test_a_gap_that_the_model_says_nothing_of_is_left_empty():
    exposure = np.linspace(1, 2, SEEN.sum())
    model = build(
        lambda eta: pm.Poisson("y", exposure * pt.exp(eta[SEEN]), observed=COUNTS[0][SEEN])
    )
    with pytest.warns(DataWarning, match="in 4 gaps"):
        found = cb.predict(model, made_up_draws())
    assert (found["mean"].isnull() == ~SEEN).all() and found["signal"].notnull().all()


def test_a_fields_mean_is_held_while_a_cell_moves_and_is_taken_afresh_in_a_replicate():
    def likelihood(eta):
        pm.Poisson("y", pt.exp(1 + eta - eta[SEEN].mean())[SEEN], observed=COUNTS[0][SEEN])

    model, idata = build(likelihood), made_up_draws()
    signals = np.array([latent_of(w)[:8, :9] for w in idata.posterior["field_white"].values[0]])
    shifts = 1 - signals[:, SEEN].mean(axis=1)
    mean, sd = conditionals(idata, 3)
    mean += shifts[3] - idata.posterior["level"].values[0, 3]
    found = cb.checks.with_log_likelihood(model, idata)["log_likelihood"]["y"].values[0, 3]
    np.testing.assert_allclose(found, integral(poisson(COUNTS[0]), mean, sd)[SEEN], atol=2e-3)
    expected = np.exp(signals + shifts[:, None, None]).mean(axis=0)
    np.testing.assert_allclose(cb.predict(model, idata)["expected"], expected)


def test_cells_that_are_not_independent_are_refused_by_name_but_have_sensitivities():
    model = build(lambda eta: pm.Poisson("y", pt.exp(eta).sum(axis=1), observed=COUNTS[0, :, 0]))
    with pytest.raises(InputError, match="y depends on several cells"):
        cb.checks.loo(model, made_up_draws())
    assert list(cb.checks.power_scale(model, made_up_draws()).index) == ["level"]


@pytest.mark.parametrize("name", ["whole grid", "ordered"])
def test_prior_replicates_have_the_priors_moments(name):
    model = build(LIKELIHOODS[name][0])
    check = cb.checks.prior_predictive(model, {"corner": lambda y: y[0, 0] == 0}, replicates=600)
    eta = np.random.default_rng(0).normal(1, np.sqrt(1 + DENSITY.mean()), 200_000)
    zero = np.exp(-np.exp(eta)) if name == "whole grid" else special.expit(CUTS[0] - eta)
    assert check["corner"]["replicated"].mean() == pytest.approx(zero.mean(), abs=0.05)


def test_a_copied_model_and_a_named_submodel_give_the_same_scores():
    idata, plain = made_up_draws(), build(LIKELIHOODS["whole grid"][0])
    expected = cb.checks.loo(plain, idata).elpd
    unobserved = build(lambda eta: pm.Poisson("y", pt.exp(eta)))
    assert cb.checks.loo(pm.observe(unobserved, {"y": COUNTS[0]}), idata).elpd == expected
    with pm.Model() as outer, pm.Model("north"):
        field = cb.LatentField("field", SPECTRUM, shape=SHAPE, padding=4)
        pm.Poisson("y", pt.exp(pm.Normal("level") + field), observed=pm.Data("counts", COUNTS[0]))
    renamed = idata.posterior.to_dataset().rename({n: f"north::{n}" for n in idata.posterior})
    tree = xr.DataTree.from_dict({"posterior": renamed})
    assert cb.checks.loo(outer, tree).elpd == pytest.approx(expected)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::cepstral_bayes.errors.ConvergenceWarning")
def test_a_real_fit_agrees_with_quadrature_with_refits_and_with_arviz():
    rng = np.random.default_rng(4)
    counts = rng.poisson(np.exp(1.2 + latent_of(rng.normal(size=TORUS))[:8, :9]))
    counts[4, 4] = 90

    def likelihood(eta):
        kept = pm.Data("kept", np.arange(72))
        rate = pm.Deterministic("rate", pt.exp(eta).ravel())
        pm.Poisson("y", rate[kept], observed=pm.Data("counts", counts.ravel()), shape=kept.shape)

    model, quiet = build(likelihood), {"progressbar": False, "cores": 1, "chains": 2}
    idata = cb.sample(model, random_seed=1, **quiet)
    assert idata.attrs["solver"] == "torus" and idata.attrs["wrap_correlation"] < 0.2
    ours = cb.checks.loo(model, idata)
    assert az.loo(cb.checks.with_log_likelihood(model, idata)).elpd == pytest.approx(
        ours.elpd, abs=0.5
    )
    named = cb.checks.outliers(model, idata)
    assert named[["row", "col", "observed"]].values.tolist() == [[40, "E", 90]]

    # Given the other cells of the grid alone, where the package conditions on the whole torus.
    cells = (ROWS * TORUS[1] + COLS).ravel()
    precision = np.linalg.inv(torus_covariance()[np.ix_(cells, cells)])
    sd, logs = np.diag(precision).reshape(SHAPE) ** -0.5, []
    fields, levels = (np.concatenate(idata.posterior[name].values) for name in ("field", "level"))
    for field, level in zip(fields, levels, strict=True):
        mean = level + field - (precision @ field.ravel()).reshape(SHAPE) * sd**2
        z = np.linspace(-9, 9, 181)[:, None, None]
        terms = poisson(counts)(mean + sd * z) + stats.norm.logpdf(z)
        logs.append(special.logsumexp(terms, axis=0) + np.log(0.1))
    dense = (np.log(len(logs)) - special.logsumexp(-np.array(logs), axis=0)).ravel()
    ordinary = np.arange(72) != 40  # the outlier's own weights are unreliable, and it is warned of
    assert ours.elpd_i.values[ordinary].sum() == pytest.approx(dense[ordinary].sum(), abs=0.5)

    for cell in (0, 13, 58):
        kept = np.delete(np.arange(72), cell)
        pm.set_data({"kept": kept, "counts": counts.ravel()[kept]}, model)
        rates = cb.sample(model, 2000, random_seed=1, **quiet).posterior["rate"].values[..., cell]
        refitted = np.log(stats.poisson.pmf(counts.ravel()[cell], rates).mean())
        assert ours.elpd_i.values[cell] == pytest.approx(refitted, abs=0.1)


def test_outliers_passes_quietly_over_a_gap_in_one_year():
    seen = np.stack([SEEN, SEEN[::-1]]) & (np.random.default_rng(3).random(COUNTS.shape) > 0.3)
    year, row, col = np.nonzero(seen)
    model = build(
        lambda eta: pm.Poisson("y", pt.exp(0.1 * year + eta[row, col]), observed=COUNTS[seen])
    )
    with np.errstate(invalid="raise"):
        assert cb.checks.outliers(model, made_up_draws()).empty
