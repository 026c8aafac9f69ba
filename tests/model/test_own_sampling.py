"""`cb.sample` and the prior sweep on hand-written models, against PyMC and dense algebra."""

from contextlib import nullcontext

import arviz as az
import numpy as np
import pymc as pm
import pytensor
import pytensor.tensor as pt
import pytest
import reference as ref
import xarray as xr
from densities import as_written
from scipy import special, stats

import cepstral_bayes as cb
from cepstral_bayes.errors import CannotHelpError, InputError
from cepstral_bayes.inference.surrogate.learner import Learner
from cepstral_bayes.inference.surrogate.residual import ResidualSurrogate
from cepstral_bayes.inference.targets.hand_written import HandWrittenTarget
from cepstral_bayes.sampling import pilots
from cepstral_bayes.sampling.mode import find_mode

pytestmark = pytest.mark.filterwarnings("ignore:Pareto k", "ignore:Estimated shape")
SHAPE = (8, 9)
_rng = np.random.default_rng(7)
FIELDS = np.array([ref.simulate(ref.density({(0, 0): 0.0}, (0.6, 0.3)), SHAPE, _rng) for _ in "ab"])
FIELDS[0, 2, 3:5] = FIELDS[1, 0, 0] = np.nan
X, GEN = _rng.uniform(0, 3, SHAPE), _rng.permutation(72).reshape(SHAPE) % 12
SHORT = {"chains": 2, "cores": 1, "random_seed": 1, "compute_convergence_checks": False}


def everything():
    """A nonlinear mean, hierarchical effects, two fields, replicates, counts and a potential."""
    with pm.Model(coords={"gen": list("abcdefghijkl")}) as model:
        level, rate = pm.Normal("level", 0, 2), pm.LogNormal("rate", 0, 0.5)
        effects = pm.Normal("u", 0, pm.Gamma("sd", 4, 4), dims="gen")
        mu = pm.Deterministic("mu", level + 3 * pt.exp(-rate * pm.Data("x", X)) + effects[GEN])
        data = FIELDS + 3 * np.exp(-X) + np.linspace(-1.5, 1.5, 12)[GEN]
        cb.GaussianField("y", cb.AR1() * cb.Cepstral(0), mu=mu, observed=data)
        scale = pt.exp(pm.Normal("spread", 0, 0.3) * (X.T - 1.5))
        cb.GaussianField("z", cb.Cepstral((0, 1)), mu=level, scale=scale, observed=FIELDS[1].T)
        pm.Poisson("counts", pt.exp(level), observed=[1, 0, 3, 2])
        pm.Potential("slow", -2 * rate)
    return model


@pytest.fixture(scope="module")
def fit():
    model = everything()
    return model, cb.sample(model, 300, surrogate=True, **SHORT)


def test_every_draw_has_the_density_that_pymc_gives_the_whole_model(fit):
    model, idata = fit
    assert idata.attrs["correction"] == "metropolis" and idata.attrs["solver_error"] == 0
    assert idata.sample_stats["accepted"].mean() > 0.8
    density = model.compile_fn([model.logp(), model.datalogp], mode="FAST_COMPILE")
    for place in [(0, 0), (1, 150), (1, 299)]:
        point = {}
        for rv in model.free_RVs:
            value, transform = idata.posterior[rv.name].values[place], model.rvs_to_transforms[rv]
            if transform is not None:
                value = ref.evaluate(transform.forward(pt.as_tensor(value), *rv.owner.inputs))
            point[model.rvs_to_values[rv].name] = value
        recorded = [
            idata.sample_stats[name].values[place] for name in ("lp", "joint_log_likelihood")
        ]
        np.testing.assert_allclose(recorded, density(point), rtol=1e-7)


def test_the_result_is_laid_out_as_pymcs_and_can_be_saved(fit, tmp_path):
    model, idata = fit
    assert set(idata.posterior) == {v.name for v in (*model.free_RVs, *model.deterministics)}
    assert idata.posterior["u"]["gen"].values.tolist() == list("abcdefghijkl")
    assert set(idata.observed_data) == {"y", "z", "counts"} and set(idata.constant_data) == {"x"}
    draw = idata.posterior.isel(chain=1, draw=9)
    mu = draw["level"].item() + 3 * np.exp(-draw["rate"].item() * X) + draw["u"].values[GEN]
    np.testing.assert_allclose(draw["mu"], mu)
    idata.to_netcdf(tmp_path / "own.nc")
    assert xr.open_datatree(tmp_path / "own.nc").attrs["method"] == "surrogate"


def test_arviz_scores_and_compares_as_the_checks_do(fit):
    model, idata = fit
    trees = {name: cb.checks.with_log_likelihood(model, idata, var_name=name) for name in "yz"}
    for name, tree in trees.items():
        ours = cb.checks.loo(model, idata, var_name=name)
        assert az.loo(tree).n_data_points == ours.n_data_points
        assert az.loo(tree).elpd == pytest.approx(ours.elpd, abs=0.1)
    assert "log_likelihood" not in idata.children


@pytest.mark.slow
@pytest.mark.parametrize("surrogate", [True, False])
def test_the_posterior_is_that_of_pymcs_own_sampler(surrogate, by_pymc):
    ours = cb.sample(everything(), surrogate=surrogate, random_seed=1)
    names = [rv.name for rv in everything().free_RVs]
    first, second = (az.summary(one, names, round_to="none") for one in (ours, by_pymc))
    for moment in ("mean", "sd"):
        error = np.hypot(first[f"mcse_{moment}"], second[f"mcse_{moment}"])
        assert (abs(first[moment] - second[moment]) / error).max() < 4


@pytest.fixture(scope="module")
def by_pymc():
    return pm.sample(model=everything(), chains=4, cores=1, random_seed=1, progressbar=False)


def level_and_slope(data=FIELDS[0]):
    with pm.Model() as model:
        mu = pm.Normal("level", 1, 2) + pm.Normal("slope", 0, pm.Data("width", 1.0)) * X
        spectrum = cb.AR1((0.6, 0.3)) * cb.Cepstral(0, pm.Normal("log_variance", 0, 1, shape=1))
        cb.GaussianField("y", spectrum, mu=mu, observed=data)
    return model


def by_quadrature(level=(1, 2), log_variance=None):
    """The means and sds of (level, slope, log_variance)."""
    seen = np.isfinite(FIELDS[0]).ravel()
    unit = ref.covariance(ref.acf(ref.density({(0, 0): 0.0}, (0.6, 0.3)), SHAPE))[
        np.ix_(seen, seen)
    ]
    design, prior = np.column_stack([np.ones(72), X.ravel()])[seen], np.diag([level[1] ** 2, 1.0])
    y, nodes, moments, logs = FIELDS[0].ravel()[seen] - level[0], np.linspace(-2, 2, 161), [], []
    for node in nodes:
        whole = np.exp(node) * unit + design @ prior @ design.T
        gain = prior @ design.T @ np.linalg.inv(whole)
        mean = np.r_[gain @ y + [level[0], 0], node]
        moments.append([mean, mean**2 + np.r_[np.diag(prior - gain @ design @ prior), 0]])
        logs.append(stats.multivariate_normal(cov=whole).logpdf(y))
    weights = special.softmax(logs + (log_variance or stats.norm()).logpdf(nodes))
    mean, square = np.tensordot(weights, moments, 1)
    return mean, np.sqrt(square - mean**2)


@pytest.mark.slow
def test_a_sweep_by_variable_name_agrees_with_quadrature():
    model = level_and_slope()
    idata = cb.sample(model, 1500, **SHORT)
    alternatives = {
        "wider": {"level": cb.Prior("Normal", mu=0, sigma=3)},
        "tight": {"level": pm.Normal.dist(1, 0.1)},
        "bounded": {"log_variance": cb.Prior("Uniform", lower=0.21, upper=1.01)},
        "fixed": {"level": 0.5},
    }
    expected = {
        "fitted": by_quadrature(),
        "wider": by_quadrature((0, 3)),
        "tight": by_quadrature((1, 0.1)),
        "bounded": by_quadrature(log_variance=stats.uniform(0.2125, 0.8)),
        "fixed": by_quadrature((0.5, 1e-6)),
    }
    swept = cb.checks.prior_sweep(model, idata, alternatives, workers=2, chains=2, draws=1500)
    assert swept["method"].sel(prior=["wider", "tight", "fixed"]).values.tolist() == [
        "reweighted",
        "refitted",
        "refitted",
    ]
    for name, (mean, sd) in expected.items():
        found = swept.sel(prior=name, quantity=["level", "slope", "log_variance[0]"])
        free = slice(1 if name == "fixed" else 0, None)
        assert np.all(abs(found["mean"].values - mean)[free] < 0.15 * sd[free]), name
        np.testing.assert_allclose(found["sd"].values[free], sd[free], rtol=0.1)
    with pytest.raises(InputError, match="Did you mean level"):
        cb.checks.prior_sweep(model, idata, {"a": {"levle": 0.5}})
    with model:
        pm.Potential("late", -(model["slope"] ** 2))
    with pytest.raises(InputError, match=r"before \['late'\]"):
        cb.checks.prior_sweep(model, idata, {})


@pytest.mark.slow
@pytest.mark.usefixtures("uncompiled")
def test_a_parameter_out_of_its_range_has_no_density():
    """The chance is finite above 1, but for PyMC's check."""
    with level_and_slope() as model:
        pm.Bernoulli("won", pm.Normal("chance", 0.8, 0.3), observed=np.ones(3))
    chance = cb.sample(model, 100, **SHORT).posterior["chance"]
    assert 0.9 < chance.max() <= 1


@pytest.mark.parametrize(
    ("efficiencies", "gives_up"), [([0.01] * 3, True), ([0.01, 0.4, 0.01], False)]
)
def test_it_gives_up_only_if_no_pilot_run_has_mixed(efficiencies, gives_up, monkeypatch):
    target = as_written(level_and_slope())
    function, shares = target.function, iter(efficiencies)
    monkeypatch.setattr(pilots, "least_ess", lambda draws: next(shares) * draws[..., 0].size)
    runs = target.pilots(function, find_mode(function, target.start()), 1, np.random.default_rng(0))
    with pytest.raises(CannotHelpError, match="hardly moved") if gives_up else nullcontext():
        for _ in efficiencies:
            runs.run(function, False, 40)


def test_what_it_cannot_help_goes_to_pymc_whole_and_says_so(monkeypatch):
    with level_and_slope() as model:
        pm.Bernoulli("switch", 0.5)
    asked = {}

    def sample(draws, **arguments):
        asked.update(arguments, model=pm.modelcontext(None))
        return az.from_dict({"posterior": {"switch": np.zeros((2, 50))}})

    monkeypatch.setattr(pm, "sample", sample)
    with pytest.warns(UserWarning, match="pm.sample.*switch is discrete"):
        idata = cb.sample(model, 50, **SHORT)
    assert asked["model"] is model and asked["chains"] == 2
    assert idata.attrs["method"] == "pm.sample" and "discrete" in idata.attrs["surrogate"]
    with pytest.raises(InputError, match="switch is discrete"):
        cb.sample(model, surrogate=True)
    with pytest.raises(InputError, match="Did you mean tune"):
        cb.sample(model, tun=5)
    with pytest.raises(InputError, match="PyMC model first"):
        cb.sample(500)


@pytest.mark.filterwarnings("ignore::FutureWarning")
@pytest.mark.parametrize("kind", ["gaussian", "latent"])
def test_find_map_data_and_named_submodels_work(kind):
    counts = np.random.default_rng(0).poisson(3, SHAPE)
    with pm.Model():
        for site in ("north", "south"):
            with pm.Model(site):
                level, data = pm.Normal("level", 0, 5), pm.Data("data", counts)
                if kind == "gaussian":
                    cb.GaussianField("y", cb.Cepstral(0), mu=level, observed=data)
                else:
                    spectrum = cb.Cepstral(0, {(0, 0): -6.0})
                    field = cb.LatentField("field", spectrum, shape=data.shape, padding=1)
                    pm.Poisson("y", pt.exp(level + field), observed=data)
        pm.set_data({"south::data": 2 * counts})
        with pytensor.config.change_flags(mode="FAST_COMPILE"):
            found = pm.find_MAP(progressbar=False)
    link = np.log if kind == "latent" else np.asarray
    levels = [found["north::level"], found["south::level"]]
    np.testing.assert_allclose(levels, link(counts.mean() * np.array([1, 2])), atol=0.05)


def test_the_base_is_exact_where_it_was_fitted_and_right_to_first_order_about_it():
    rng = np.random.default_rng(0)
    data = ref.simulate(ref.density(ref.MILD, (0.7, -0.6), 0.3), (20, 22), rng)
    data[rng.random(data.shape) < 0.1] = np.nan
    with pm.Model() as model:
        mu = pm.Normal("level") + pm.Normal("slope") * rng.normal(size=data.shape)
        cb.GaussianField("y", cb.AR1() * cb.Cepstral(1) + cb.Nugget(), mu=mu, observed=data)
    learner = Learner(ResidualSurrogate(HandWrittenTarget(model, integrate=False)), 1)
    target = learner.density
    mode = learner.place_base()
    learner.surrogate.move_base(mode.point[None])
    base = target.function.with_data(learner.surrogate.settings())
    moved = mode.point + np.r_[0.3, -0.2, np.zeros(target.size - 2)]
    for point in (mode.point, moved):
        assert base(point).value == pytest.approx(learner.surrogate.exact(point).value, abs=1e-6)
    # In posterior sds, how far its mode is from the exact one.
    assert (
        abs(
            (base(mode.point).gradient - learner.surrogate.exact(mode.point).gradient) @ mode.root
        ).max()
        < 0.5
    )
    direction, point = rng.normal(size=target.size), moved + 0.1
    assert base(point).gradient @ direction == pytest.approx(
        ref.slope(lambda x: base(x).value, point, direction), rel=1e-5
    )


def correlated_effects():
    root, *_ = pm.LKJCholeskyCov("root", n=2, eta=2, sd_dist=pm.Exponential.dist(1))
    return pm.MvNormal("b", np.zeros(2), chol=root)[0]


def mixture():
    means = pm.Normal(
        "means", 0, 2, shape=2, transform=pm.distributions.transforms.ordered, initval=[-1, 1]
    )
    pm.NormalMixture("other", pm.Dirichlet("shares", np.ones(2)), means, 0.1, observed=[-1, 1, 9.0])
    return means[0]


def series():
    walk = pm.AR("walk", pm.Uniform("phi", -1, 1, shape=1), init_dist=pm.Normal.dist(), shape=9)
    pm.Censored("limit", pm.Normal.dist(walk[0]), lower=0, observed=[0, 0.4])
    return walk + pm.ZeroSumNormal("rows", shape=8)[:, None]


def named_dimensions():
    import pymc.dims as pmd

    pm.modelcontext(None).add_coord("col", np.arange(9))
    return pmd.Normal("cols", 0, pmd.HalfNormal("sd", 1), dims="col").values


@pytest.mark.filterwarnings("ignore:The `pymc.dims` module", "ignore:PyTensor could not link")
@pytest.mark.parametrize("mean", [correlated_effects, mixture, series, named_dimensions])
@pytest.mark.usefixtures("uncompiled")
def test_the_density_and_its_gradient_are_pymcs_for_other_idioms_and_a_copied_model(mean):
    with pm.Model() as model:
        spectrum = cb.Cepstral(0, pm.TruncatedNormal("theta", 0, 1, lower=-3, shape=1))
        cb.GaussianField("y", spectrum, mu=mean(), observed=FIELDS[0])
    if mean is series:
        model = pm.do(model, {"phi": np.array([0.3])})
    target = as_written(model)
    ours = target.function
    theirs = model.compile_logp(
        mode=pytensor.compile.get_mode("FAST_COMPILE").including("stabilize")
    )
    shapes = {name: np.shape(value) for name, value in model.initial_point().items()}
    rng = np.random.default_rng(0)
    for point in target.start() + rng.normal(0, 0.3, (2, target.size)):
        ends = np.cumsum([np.prod(shape, dtype=int) for shape in shapes.values()])
        parts = zip(shapes.items(), np.split(point, ends[:-1]), strict=True)
        assert ours(point).value == pytest.approx(theirs({n: v.reshape(s) for (n, s), v in parts}))
        direction = rng.normal(size=target.size)
        slope = ref.slope(lambda at: ours(at).value, point, direction)
        assert ours(point).gradient @ direction == pytest.approx(slope, rel=1e-5)
