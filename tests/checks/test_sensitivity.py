"""Sweeps and power-scaling, against exact posteriors under each prior."""

import warnings

import numpy as np
import pymc as pm
import pytest
import quadrature
import xarray as xr
from scipy import optimize, stats

import cepstral_bayes as cb
from cepstral_bayes.checks.reweighting import reweighting
from cepstral_bayes.errors import ApproximationWarning, InputError
from cepstral_bayes.model import problem_of

pytestmark = pytest.mark.filterwarnings("ignore::cepstral_bayes.errors.ConvergenceWarning")
SAMPLING = {"cores": 1, "random_seed": 1, "progressbar": False}
LABELS = {"x": "beta[x]", "sigma": "sigma", "sd_gen": "sd_gen"}


def prior(kind, **settings):
    return kind, settings


def normal(mu, sigma):
    return prior("Normal", mu=mu, sigma=sigma)


def uniform(lower, upper):
    return prior("Uniform", lower=lower, upper=upper)


USUAL = {
    "x": normal(0, 3),
    "sigma": prior("Gamma", alpha=2, beta=1.5),
    "sd_gen": prior("HalfNormal", sigma=2),
}
# A parameter, the prior that was fitted, and another.
WITHIN_REACH = {
    "narrower": ("x", normal(0, 3), normal(1, 0.6)),
    "wider": ("x", normal(0, 1.5), normal(0, 5)),
    "to flat": ("x", normal(0, 3), prior("Flat")),
    "from flat": ("sigma", prior("HalfFlat"), prior("Gamma", alpha=4, beta=3)),
    "to heavy tails": ("x", normal(0, 3), prior("Cauchy", alpha=0, beta=1)),
    "to bounds": ("sigma", USUAL["sigma"], uniform(1, 2)),
    "narrower hyperprior": ("sd_gen", prior("HalfCauchy", beta=2), prior("HalfNormal", sigma=1)),
}
BEYOND_REACH = {
    "past a bound": ("sigma", uniform(0, 1), prior("Gamma", alpha=2, beta=4)),
    "far narrower": ("x", normal(0, 3), normal(0, 0.1)),
    "far wider": ("x", normal(0, 0.1), normal(0, 3)),
    "to a far mode": ("x", normal(0, 0.02), prior("StudentT", nu=2, mu=0, sigma=0.02)),
    "wider hyperprior": ("sd_gen", prior("HalfNormal", sigma=0.5), prior("HalfCauchy", beta=1)),
    "longer tail": ("sd_gen", USUAL["sd_gen"], prior("HalfCauchy", beta=3)),
    "down to zero": ("sd_gen", prior("InverseGamma", alpha=6, beta=9), USUAL["sd_gen"]),
}


def as_priors(priors):
    return {name: cb.Prior(kind, **settings) for name, (kind, settings) in priors.items()}


def trial_model(priors):
    spectrum = cb.AR1(quadrature.RHO) * cb.Cepstral(0, 0.0) + cb.Nugget()
    return cb.FieldModel("y ~ x + (1|gen)", quadrature.trial(), spectrum, priors=as_priors(priors))


def exact_fit(priors, seed=0, count=4000):
    """The model, and independent draws of its exact posterior."""
    grid, table, rng = quadrature.trial_grid(), quadrature.trial(), np.random.default_rng(seed)
    draws = grid.draws(grid.posterior(grid.log_prior(priors)), count, rng)
    # The level and the lines' effects, given the rest.
    design = np.c_[np.ones(48), table["gen"].to_numpy()[:, None] == np.unique(table["gen"])]
    sizes, vectors = np.linalg.eigh(quadrature.correlation())
    y, x = (table[name].to_numpy() - table[name].mean() for name in ("y", "x"))
    variances = sizes + draws["sigma"][:, None] ** 2
    residuals, turned = (y - draws["x"][:, None] * x) @ vectors, vectors.T @ design
    sds = np.c_[np.full(count, 2.5 * y.std()), np.outer(draws["sd_gen"], np.ones(8))]
    precision = turned.T / variances[:, None] @ turned + np.eye(9) / sds[:, None] ** 2
    noise = np.linalg.cholesky(precision) @ rng.normal(size=(count, 9, 1))
    linear = np.linalg.solve(precision, (residuals / variances @ turned)[..., None] + noise)[..., 0]
    squares = (residuals - linear @ turned.T) ** 2 / variances
    level = table["y"].mean() + linear[:, 0]
    centred = np.c_[level, draws["x"]]
    variables = {
        "sigma": (draws["sigma"],),
        "sd_gen": (draws["sd_gen"],),
        "u_gen": (linear[:, 1:], "gen_level"),
        "beta": (np.c_[level - draws["x"] * table["x"].mean(), draws["x"]], "term"),
        "beta_centred": (centred, "term"),
    }
    if priors["x"][0] != "Normal":
        variables |= {"beta_centred": (centred[:, :1], "normal_term"), "beta_x": (draws["x"],)}

    def group(variables):
        shaped = {
            name: (("chain", "draw", *dims), values.reshape(4, -1, *values.shape[1:]))
            for name, (values, *dims) in variables.items()
        }
        return xr.Dataset(shaped, {"chain": range(4), "draw": range(count // 4)})

    joint = -(np.log(2 * np.pi * variances) + squares).sum(axis=1) / 2
    groups = {
        "posterior": group(variables).assign_coords(term=["Intercept", "x"]),
        "sample_stats": group({"joint_log_likelihood": (joint,)}),
    }
    return trial_model(priors), xr.DataTree.from_dict(groups)


def errors(found, grid, log_prior, labels=LABELS):
    """The worst error of a mean, in sds, and the worst relative error of an sd."""
    mass = grid.posterior(log_prior)
    mean, sd = np.transpose([grid.moments(mass, name) for name in labels])
    ours = found.sel(quantity=list(labels.values()))
    return np.max(abs(ours["mean"].values - mean) / sd), np.max(abs(ours["sd"].values / sd - 1))


def assert_exact(found, grid, log_prior, labels=LABELS):
    of_means, of_sds = errors(found, grid, log_prior, labels)
    print(f"{found['method'].item()}: means {of_means:.3f} sd, sds {of_sds:.1%}")
    assert of_means < 0.15 and of_sds < 0.1


def swept(name, fitted, other):
    model, idata = exact_fit(USUAL | {name: fitted})
    alternatives = {"other": as_priors({name: other})}
    return cb.checks.prior_sweep(model, idata, alternatives, **SAMPLING).sel(prior="other")


def cases(names, quick):
    return [pytest.param(name, marks=[] if name in quick else pytest.mark.slow) for name in names]


@pytest.mark.parametrize("case", cases(WITHIN_REACH, quick=["wider"]))
def test_reweighting_gives_the_exact_posterior(case):
    name, _, other = WITHIN_REACH[case]
    found, grid = swept(*WITHIN_REACH[case]), quadrature.trial_grid()
    assert found["method"] == "reweighted"
    assert_exact(found, grid, grid.log_prior(USUAL | {name: other}))


@pytest.mark.slow
@pytest.mark.parametrize("case", BEYOND_REACH)
def test_weights_are_not_trusted_where_no_draw_reached(case):
    name, fitted, other = BEYOND_REACH[case]
    model, idata = exact_fit(USUAL | {name: fitted}, count=2000)
    draws = idata["posterior"].to_dataset()
    problems = problem_of(model), problem_of(model.with_priors(as_priors({name: other})))
    assert reweighting(*problems, draws, draws["sigma"].values.reshape(-1, 1)).weights is None


@pytest.mark.slow
@pytest.mark.parametrize("case", BEYOND_REACH)
def test_a_refit_gives_the_exact_posterior(case):
    name, _, other = BEYOND_REACH[case]
    found, grid = swept(*BEYOND_REACH[case]), quadrature.trial_grid()
    assert found["method"] == "refitted"
    assert_exact(found, grid, grid.log_prior(USUAL | {name: other}))


@pytest.mark.slow
def test_a_refit_finds_the_heavier_of_two_modes_or_says_that_both_matter():
    grid, noise = quadrature.steep_grid(), {"sigma": prior("HalfCauchy", beta=5)}
    model = cb.FieldModel("y ~ x", quadrature.steep_trial(), cb.Nugget(), priors=as_priors(noise))

    def narrow(nu):
        return noise | {"x": prior("StudentT", nu=nu, mu=0, sigma=0.01)}

    def far_mass(nu):
        return np.sum(grid.posterior(grid.log_prior(narrow(nu))) * (grid.centres("x") > 5))

    even = optimize.brentq(lambda nu: far_mass(nu) - 0.5, 5, 30)
    # Any nearer, and a mode too light for any sampler to visit would still add to the exact sd.
    others = {"the data's": narrow(even - 3), "the prior's": narrow(even + 5)}
    alternatives = {name: as_priors(priors) for name, priors in others.items()}
    idata = model.sample(**SAMPLING)
    sweep = cb.checks.prior_sweep(model, idata, alternatives, workers=1, **SAMPLING)
    labels = {"x": "beta[x]", "sigma": "sigma"}
    for name, priors in others.items():
        assert_exact(sweep.sel(prior=name), grid, grid.log_prior(priors), labels)
    with pytest.warns(ApproximationWarning, match="two modes"):
        model.with_priors(as_priors(narrow(even))).sample(200, **SAMPLING)
    # So far off, a thousandth of the mass is most of the variance.
    slight = optimize.brentq(lambda nu: far_mass(nu) - 0.001, 5, 30)
    with pytest.warns(ApproximationWarning, match="two modes"):
        model.with_priors(as_priors(narrow(slight))).sample(200, **SAMPLING)


@pytest.mark.slow
def test_a_sweep_of_a_learned_scale_gives_the_exact_posteriors():
    grid, table = quadrature.cepstral_grid(), quadrature.trial()
    scales = {
        "fitted": prior("HalfNormal", sigma=0.1),
        "narrower": prior("HalfNormal", sigma=0.06),
        "wider": prior("HalfNormal", sigma=0.5),
    }
    model = cb.FieldModel("y ~ 1", table, cb.Cepstral(lags=[(1, 0)], prior_scale="learned"))
    others = {name: as_priors({"prior_scale": scales[name]}) for name in ("narrower", "wider")}
    sweep = cb.checks.prior_sweep(model, model.sample(**SAMPLING), others, workers=1, **SAMPLING)
    assert sweep["method"].values.tolist() == ["fitted", "reweighted", "refitted"]
    given_scale = stats.norm.logpdf(grid.centres("theta[1,0]"), 0, grid.centres("prior_scale"))
    level = {"theta[0,0]": normal(np.log(table["y"].var(ddof=0)), 2)}
    for name, scale in scales.items():
        log_prior = given_scale + grid.log_prior(level | {"prior_scale": scale})
        assert_exact(sweep.sel(prior=name), grid, log_prior, {n: n for n in grid.edges})


@pytest.mark.slow
def test_what_was_added_to_the_model_stays_under_every_prior():
    model, grid = trial_model(USUAL), quadrature.trial_grid()
    with model.pymc as own:
        bias = pm.Normal("bias", 0, 0.15)
        pm.Normal("assay", own["beta"][1] + bias, 0.2, observed=pm.Data("reading", 3.0))
        pm.Potential("small_noise", -2 * own["sigma"])
        pm.set_data({"reading": 0.8})
    added = stats.norm.logpdf(0.8, grid.centres("x"), 0.25) - 2 * grid.centres("sigma")
    idata = model.sample(tune=300, **SAMPLING)
    slopes = {"near": normal(1, 1), "far": normal(0, 0.1)}
    others = {name: as_priors({"x": slope}) for name, slope in slopes.items()}
    sweep = cb.checks.prior_sweep(model, idata, others, tune=300, **SAMPLING)
    assert sweep["method"].values.tolist() == ["fitted", "reweighted", "refitted"]
    for name, slope in slopes.items():
        assert_exact(sweep.sel(prior=name), grid, added + grid.log_prior(USUAL | {"x": slope}))
    data = cb.checks.sensitivity_data(model, idata, max_draws=4000)
    assert set(data["log_prior"]) == {"sigma", "sd_gen", "beta_centred", "bias"}
    assert "assay" in idata["observed_data"]


SCALED = {
    "usual": {},
    "in conflict": {"x": normal(0, 0.3), "sd_gen": prior("HalfNormal", sigma=0.3)},
    "heavy-tailed": {"x": prior("StudentT", nu=3, mu=0, sigma=0.3)},
    "bounded and flat": {"x": prior("Flat"), "sigma": uniform(0, 1.2), "sd_gen": uniform(0, 2)},
}


@pytest.mark.parametrize("case", cases(SCALED, quick=["in conflict"]))
def test_power_scaling_is_that_of_the_exact_posteriors(case):
    priors, grid = USUAL | SCALED[case], quadrature.trial_grid()
    model, idata = exact_fit(priors)
    table = cb.checks.power_scale(model, idata, max_draws=4000)
    log_prior = grid.log_prior(priors)
    masses = [grid.posterior(power * log_prior) for power in (1, 0.99, 1.01)]
    for name, label in LABELS.items():
        exact = grid.sensitivity(name, *masses)
        print(f"{label}: {table.loc[label, 'prior']:.3f}, exactly {exact:.3f}")
        assert table.loc[label, "prior"] == pytest.approx(exact, rel=0.15, abs=0.01)
    data = cb.checks.sensitivity_data(model, idata, max_draws=4000)
    values = data["posterior"].to_dataset()
    values = values.assign(x=values["beta"].sel(term="x"))[list(LABELS)].to_dataarray("quantity")
    for power in (0.8, 1.25):
        weights = np.exp((power - 1) * sum(data["log_prior"].data_vars.values()))
        weighted, sample = values.weighted(weights), ("chain", "draw")
        found = xr.Dataset({"mean": weighted.mean(sample), "sd": weighted.std(sample)})
        found["method"] = f"power {power}"
        assert_exact(found, grid, power * log_prior, {name: name for name in LABELS})


def test_a_sweep_refuses_what_it_would_not_use():
    model, idata = exact_fit(USUAL, count=400)
    for options, message in [
        ({"draw": 100}, "Did you mean draws"),
        ({"derived": {"twice": idata["posterior"]["sigma"]}}, "is a function"),
        ({"workers": 0}, "workers must be"),
    ]:
        with pytest.raises(InputError, match=message):
            cb.checks.prior_sweep(model, idata, {}, **options)
    with warnings.catch_warnings(action="error"), pytest.raises(UserWarning, match="workers has"):
        cb.checks.prior_sweep(model, idata, {}, workers=2, client=object())


def test_derived_draws_may_be_thinned_selected_or_named_like_a_parameter():
    model, idata = exact_fit(USUAL, count=400)
    few = idata["posterior"].to_dataset().isel(draw=slice(None, None, 3))
    derived = {"sigma": few["beta"].sel(term="x")}
    with pytest.warns(UserWarning, match="derived_sigma"):
        table = cb.checks.power_scale(model, idata, derived)
        sweep = cb.checks.prior_sweep(model, idata, {}, derived=lambda *_: derived)
    assert table.loc["derived_sigma"].equals(table.loc["beta[x]"])
    assert sweep["mean"].sel(quantity="sigma").item() == pytest.approx(few["sigma"].mean().item())


@pytest.mark.slow
def test_a_prior_that_starts_outside_its_range_is_named():
    with pytest.raises(InputError, match="prior of sd_gen"):
        trial_model(USUAL | {"sd_gen": normal(0, 0.4)}).sample(**SAMPLING)
