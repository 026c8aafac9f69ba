import numpy as np
import pytest
import reference as ref
from scipy import optimize, stats

import cepstral_bayes as cb
from cepstral_bayes.classical import criteria, estimate
from cepstral_bayes.errors import ConvergenceWarning, InputError

WHEAT = cb.datasets.wheat()
CORNER = WHEAT.query("row <= 9 and col <= 10")


def test_the_straw_mle_is_the_papers(trial):
    fit = estimate(
        cb.FieldModel("straw ~ row + col", trial("mercer.wheat.uniformity"), cb.Cepstral(2))
    )
    np.testing.assert_allclose(fit.theta, list(ref.STRAW.values()), atol=0.001)
    np.testing.assert_allclose(fit.beta, ref.STRAW_BETA, atol=0.001)
    assert fit.loglik == pytest.approx(-496.41430, abs=1e-5)
    assert fit.aic == pytest.approx(2 * 16 + 2 * 496.4143, abs=1e-3)
    np.testing.assert_allclose(
        fit.summary("asymptotic")["se"][:13] * np.sqrt(500), [np.sqrt(2), *[1] * 12], rtol=1e-6
    )
    assert "theta[1,-2]" in repr(fit) and "<table" in fit._repr_html_()


@pytest.mark.parametrize(
    ("name", "formula", "variance", "digits", "rho"),
    [
        ("kempton.barley.uniformity", "yield ~ 1", 0.1044, 4, [0.8186, 0.2458]),
        ("stroup.nin", "yield ~ gen", 48.7, 1, [0.4375, 0.6555]),
    ],
)
def test_reml_matches_asreml_to_its_printed_digits(trial, name, formula, variance, digits, rho):
    fit = estimate(cb.FieldModel(formula, trial(name), cb.AR1()), "reml")
    assert round(np.exp(fit.theta.item()), digits) == variance
    # Half a printed digit, and a hair: the barley's maximum, 0.8186504, lies on a rounding edge.
    np.testing.assert_allclose(fit.parameters["rho"], rho, atol=0.5e-4 + 1e-6, rtol=0)


@pytest.mark.parametrize("method", ["ml", "reml"])
def test_group_terms_match_a_dense_fit(method):
    data = CORNER.assign(grain=CORNER["grain"] + 0.4 * np.sin(CORNER["col"] ** 2))
    design, groups, y = (
        np.column_stack([np.ones(90), data["row"]]),
        np.eye(10)[data["col"] - 1],
        data["grain"].values,
    )

    def deviance(p):
        matrix = (
            ref.covariance(ref.acf(ref.density({(0, 0): p[0], (1, 0): p[1]}), (9, 10), 32))
            + p[2] ** 2 * groups @ groups.T
        )
        weighted = np.linalg.solve(matrix, design).T
        residual = y - design @ np.linalg.solve(weighted @ design, weighted @ y)
        extra = np.linalg.slogdet(weighted @ design / (2 * np.pi))[1] * (method == "reml")
        return extra - 2 * stats.multivariate_normal(cov=matrix).logpdf(residual)

    best = optimize.minimize(deviance, [-2, 0, 0.3])
    fit = estimate(cb.FieldModel("grain ~ row + (1|col)", data, cb.Cepstral((1, 0))), method)
    assert fit.loglik == pytest.approx(-best.fun / 2, abs=1e-6)
    np.testing.assert_allclose(fit.summary()["estimate"][:3], best.x, atol=1e-3)
    steps = 1e-3 * np.eye(3)
    hessian = [
        [ref.slope(lambda p, a=a: ref.slope(deviance, p, a, 1), best.x, b, 1) / 2e-6 for a in steps]
        for b in steps
    ]
    np.testing.assert_allclose(
        fit.summary()["se"][:3], np.sqrt(np.diag(np.linalg.inv(hessian))), rtol=0.01
    )


@pytest.mark.parametrize("method", ["whittle", "whittle_discrete"])
@pytest.mark.parametrize("spectrum", [cb.Cepstral(1), cb.AR1()], ids=repr)
def test_whittle_solves_the_papers_equations(method, spectrum):
    fit = estimate(cb.FieldModel("grain ~ col", WHEAT, spectrum), method)
    design = np.column_stack([np.ones(500), WHEAT["col"]])
    sample = cb.classical.sample_acf(
        (WHEAT["grain"].values - design @ fit.beta.values).reshape(20, 25), demean=False
    ).values

    def parts(p):
        density = (
            ref.density(dict(zip(ref.MILD, p, strict=True)))
            if len(p) == 5
            else ref.density({(0, 0): p[2]}, p[:2])
        )
        return ref.acf(lambda a, b: np.log(density(a, b)), (1, 1)).item(), ref.acf(
            lambda a, b: 1 / density(a, b), (20, 25)
        )

    def kl(p):
        return parts(p)[0] + np.sum(sample * parts(p)[1])

    point = fit.summary()["estimate"].values[:-2]
    assert fit.loglik == pytest.approx(-250 * (kl(point) + np.log(2 * np.pi)), abs=1e-4)
    assert max(abs(ref.slope(kl, point, e)) for e in np.eye(len(point))) < 2e-4
    weighted = design.T @ ref.covariance(parts(point)[1])
    np.testing.assert_allclose(
        fit.beta, np.linalg.solve(weighted @ design, weighted @ WHEAT["grain"]), rtol=1e-6
    )


def test_an_unbounded_whittle_criterion_names_the_mend(trial):
    model = cb.FieldModel("yield ~ row + col", trial("kempton.barley.uniformity"), cb.Cepstral(3))
    with pytest.raises(InputError, match=r"unbounded.*tapered"):
        estimate(model, "whittle")
    assert estimate(model, "whittle", acf="tapered").converged


def test_a_fit_that_did_not_converge_says_so(monkeypatch):
    find_mode = criteria.find_mode
    monkeypatch.setattr(criteria, "find_mode", lambda *given: find_mode(*given, enough=1e5))
    with pytest.warns(ConvergenceWarning, match="did not converge"):
        assert "NOT CONVERGED" in repr(estimate(cb.FieldModel("grain ~ 1", WHEAT, cb.Cepstral(1))))


def test_sample_statistics_by_brute_force(rng):
    field = rng.standard_normal((5, 6))
    products = field[1:, :-2] * field[:-1, 2:]
    for kind, expected in [("unbiased", products.mean()), ("biased", products.sum() / 30)]:
        assert cb.classical.sample_acf(field, kind=kind, demean=False).sel(
            row_lag=1, col_lag=-2
        ) == pytest.approx(expected)
    assert cb.classical.periodogram(field).mean() == pytest.approx(field.var())


@pytest.mark.filterwarnings("ignore")
def test_morans_i_matches_esda(rng):
    from esda import Moran
    from libpysal.weights import lat2W, w_subset

    field = ref.simulate(ref.density(ref.MILD), (7, 9), rng)
    field[2, 3:5] = np.nan
    seen = np.flatnonzero(np.isfinite(field))
    theirs = Moran(
        field.ravel()[seen],
        w_subset(lat2W(7, 9), seen.tolist()),
        transformation="B",
        permutations=0,
    )
    np.testing.assert_allclose(
        cb.classical.moran(field)[["I", "z", "p_value"]], [theirs.I, theirs.z_norm, theirs.p_norm]
    )


def test_residuals_are_white_only_under_a_good_model():
    poor, good = (
        estimate(cb.FieldModel("grain ~ 1", WHEAT, cb.Cepstral(p))).residuals() for p in (0, 2)
    )
    assert cb.classical.moran(poor)["p_value"] < 1e-6 < 0.1 < cb.classical.moran(good)["p_value"]
    assert (good**2).mean() == pytest.approx(1, abs=1e-4)


def test_kl_and_pseudo_true_values():
    truth = cb.Cepstral(1, ref.MILD)
    assert cb.classical.kl(truth, truth) == pytest.approx(ref.MILD[0, 0] + 1)
    acf = ref.acf(ref.density({(0, 1): 0.5}), (1, 2))[0]
    # The best AR1 of a series matches its variance and its first autocorrelation.
    found = cb.classical.pseudo_true(cb.AR1(), cb.Cepstral((0, 1), [0, 0.5]))
    np.testing.assert_allclose(found, [0, acf[0] / acf[1], np.log(acf[1])], atol=1e-4)


def test_tests_and_selection_find_the_structure(rng):
    theta = {(1, 0): 0.4, (1, 1): 0.2, (1, -1): 0.2}
    model = cb.FieldModel(
        "value ~ 1", ref.simulate(ref.density(theta), (24, 24), rng), cb.Cepstral(1)
    )
    fit = estimate(model)
    for hypothesis, true, df in [
        ("separable", False, 2),
        ("symmetric", True, 1),
        ([(0, 1)], True, 1),
    ]:
        wald, ratio = (
            test(fit, hypothesis).iloc[0] for test in (cb.classical.wald_test, cb.classical.lr_test)
        )
        assert wald["df"] == ratio["df"] == df and (wald["p_value"] > 0.01) == true
        assert wald["statistic"] == pytest.approx(ratio["statistic"], rel=0.15)
    for direction in ("forward", "backward"):
        chosen = cb.classical.select(model, direction)
        assert chosen.fit.theta["lag"].values.tolist() == ["0,0", "1,-1", "1,0", "1,1"]
        assert chosen.steps["bic"].iloc[-1] == pytest.approx(chosen.fit.bic, abs=1e-4)


@pytest.mark.slow
def test_theorem_4_1_the_sandwich_allows_for_the_fourth_cumulant(rng):
    def skewed(shape):
        return rng.exponential(size=shape) - 1  # of excess kurtosis 6

    fit = estimate(
        cb.FieldModel(
            "value ~ 1",
            ref.simulate(ref.density(ref.MILD), (300, 300), rng, skewed),
            cb.Cepstral(1),
        ),
        "whittle",
    )
    np.testing.assert_allclose(
        fit.summary("sandwich")["se"][:5] * 300, [np.sqrt(8), 1, 1, 1, 1], rtol=0.08
    )
    assert fit.summary()["se"].iloc[0] * 300 == pytest.approx(np.sqrt(2), rel=0.02)


@pytest.mark.slow
def test_the_sandwich_mends_the_mean_of_a_wrong_spectrum(rng):
    density = ref.density(ref.MILD)
    fit = estimate(
        cb.FieldModel("value ~ 1", ref.simulate(density, (200, 200), rng), cb.Cepstral(0)),
        "whittle",
    )
    assert fit.summary("sandwich")["se"].iloc[-1] * 200 == pytest.approx(
        np.sqrt(density(0, 0)), rel=0.15
    )
    assert fit.summary()["se"].iloc[-1] * 200 < 0.7 * np.sqrt(density(0, 0))


def test_lemma_4_1_holds_with_a_remainder_of_order_one_over_n():
    first, second = ref.density(ref.MILD), ref.density({(1, 0): -0.3, (0, 1): 0.3})
    limit = cb.classical.kl(cb.Cepstral(1, {(1, 0): -0.3, (0, 1): 0.3}), cb.Cepstral(1, ref.MILD))
    sizes = np.array([8, 16, 32])
    traces = [
        np.trace(np.linalg.solve(*(ref.covariance(ref.acf(f, (n, n))) for f in (second, first))))
        / n**2
        for n in sizes
    ]
    rate = np.polyfit(np.log(sizes), np.log(np.abs(np.array(traces) - limit)), 1)[0]
    assert rate == pytest.approx(-1, abs=0.05)


def test_lemma_4_2_only_the_biased_acf_has_an_edge_bias():
    acf = ref.acf(ref.density(ref.MILD), (6, 8))
    # The columns of a root of the covariance give a quadratic statistic's exact expectation.
    fields = np.linalg.cholesky(ref.covariance(acf)).T.reshape(-1, 6, 8)
    unbiased, biased = (
        sum(cb.classical.sample_acf(x, kind=k, demean=False) for x in fields)
        for k in ("unbiased", "biased")
    )
    np.testing.assert_allclose(unbiased, acf, atol=1e-12)
    np.testing.assert_allclose(
        biased,
        acf * np.outer(1 - abs(biased["row_lag"]) / 6, 1 - abs(biased["col_lag"]) / 8),
        atol=1e-12,
    )
