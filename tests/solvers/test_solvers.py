import numpy as np
import pytest
import reference as ref
from hypothesis import given
from hypothesis import strategies as st
from scipy import signal

import cepstral_bayes as cb
from cepstral_bayes.errors import ApproximationWarning, ConvergenceWarning, InputError
from cepstral_bayes.solvers import algebra, fourier
from cepstral_bayes.solvers.interface import EXACT_KERNELS, ExactSolver, choose_exact
from cepstral_bayes.solvers.lag_sums import lag_sums
from cepstral_bayes.solvers.scatter import window_statistics
from cepstral_bayes.solvers.torus import TorusSolver, torus_frequencies, wrap_correlation
from cepstral_bayes.solvers.window import window_terms

LONG = ref.density(ref.MILD, (0.8, -0.5), 0.5)
METHODS = list(EXACT_KERNELS)


def gappy(shape, share, seed):
    rng = np.random.default_rng(seed)
    field = np.where(rng.random(shape) < share, np.nan, rng.standard_normal(shape))
    field[-1, -1] = 0.5
    return field


@pytest.mark.parametrize("method", METHODS)
@given(st.integers(1, 9), st.integers(1, 9), st.sampled_from([0, 0.1, 0.6]), st.integers(0, 999))
def test_density_matches_dense_algebra_for_any_shape_and_gaps(method, rows, cols, share, seed):
    field, acf = gappy((rows, cols), share, seed), ref.acf(LONG, (rows, cols))
    found = ExactSolver(acf, np.isfinite(field), method).log_density(field)
    assert found == pytest.approx(ref.log_density(field, acf), rel=1e-8)


@given(st.integers(1, 140), st.integers(1, 5), st.booleans(), st.integers(0, 999))
def test_lag_sums_match_direct_correlation(lines, width, transposed, seed):
    shape = (width, lines) if transposed else (lines, width)
    fields = np.random.default_rng(seed).standard_normal((2, *shape))
    left, right = fields, fields[::-1].copy()
    expected = sum(map(signal.correlate2d, left, right))
    np.testing.assert_allclose(lag_sums(left, right), expected, atol=1e-10)


@pytest.mark.parametrize("shape", [(1, 1), (6, 9), (70, 3), (2, 131)])
@pytest.mark.parametrize("share", [0, 0.1])
def test_levinson_gives_the_dense_precisions_lag_sums(shape, share):
    field, acf = gappy(shape, share, 2), np.ascontiguousarray(ref.acf(LONG, shape))
    dense, found = (
        EXACT_KERNELS[name](acf, field[None], np.isfinite(field), True)[1]
        for name in ("dense", "levinson")
    )
    np.testing.assert_allclose(found, dense, atol=1e-8 * dense.max())


@pytest.mark.parametrize("shape", [(2, 3), (125, 12), (1, 60), (40, 9)])
@pytest.mark.parametrize("theta", [ref.STRAW, {(0, 0): 0.0, (3, 0): 0.4, (0, 3): 0.3}])
def test_stopping_levinson_early_loses_nothing(shape, theta):
    field, acf = gappy(shape, 0, 1), ref.acf(ref.density(theta), shape)
    found = ExactSolver(acf, np.isfinite(field), "levinson").log_density(field)
    assert found == pytest.approx(ref.log_density(field, acf), rel=1e-8)


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("shape", [(5, 7), (7, 4)])
def test_conditionals_and_precisions_match_dense_algebra(method, shape, rng):
    field, acf = gappy(shape, 0.2, 3), ref.acf(LONG, shape)
    seen, matrix = np.isfinite(field), ref.covariance(acf)
    solver = ExactSolver(acf, seen, method)
    mean, covariance = ref.conditional(field, matrix)
    precision = np.linalg.inv(matrix[np.ix_(seen.ravel(), seen.ravel())])
    found = solver.condition(field, rng)
    np.testing.assert_allclose(found.mean[~seen], mean, atol=1e-9)
    np.testing.assert_allclose(found.variance[~seen], np.diag(covariance), atol=1e-9)
    np.testing.assert_allclose(found.precision[seen], np.diag(precision), atol=1e-9)
    np.testing.assert_allclose(found.weights[seen], precision @ field[seen], atol=1e-9)
    rows, cols = np.nonzero(seen)
    np.testing.assert_allclose(
        solver.precision_within(rows[None], cols[None])[0], precision, atol=1e-9
    )


def assert_standard_normal(draws):
    """Means and covariances within five standard errors of 0 and I."""
    limit = 5 / np.sqrt(len(draws))
    assert np.abs(draws.mean(axis=0)).max() < limit
    assert np.abs(np.cov(draws.T) - np.eye(draws.shape[1])).max() < np.sqrt(2) * limit


def test_draws_and_whitening(rng):
    field, acf = gappy((3, 4), 0.3, 5), ref.acf(LONG, (3, 4))
    solver, matrix = ExactSolver(acf, np.isfinite(field)), ref.covariance(acf)
    draws = solver.draw(rng, 4000)
    assert_standard_normal(np.linalg.solve(np.linalg.cholesky(matrix), draws.reshape(4000, -1).T).T)
    assert_standard_normal(np.array([solver.whiten(x, rng).ravel() for x in draws[:1500]]))
    mean, covariance = ref.conditional(field, matrix)
    filled = np.array([solver.complete(field, rng)[np.isnan(field)] for _ in range(1500)])
    assert_standard_normal(np.linalg.solve(np.linalg.cholesky(covariance), (filled - mean).T).T)


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("fill", [1.0, np.nan, np.inf, 0.0])
def test_a_covariance_that_cannot_be_factorised_gives_an_infinite_determinant(method, fill):
    assert (
        EXACT_KERNELS[method](
            np.full((5, 7), fill), np.ones((1, 3, 4)), np.ones((3, 4), bool), True
        )[0]
        == np.inf
    )


@pytest.mark.parametrize("bad", [np.nan, np.inf])
def test_a_sum_that_is_not_finite_is_noticed(bad):
    ones, seen = np.ones((2, 2)), np.ones((2, 2), bool)
    assert algebra.gaussian_log_density(0.0, bad * ones, ones, seen) == -np.inf
    assert algebra.evidence(np.array([[bad, 0], [0, 1]]), np.ones(1))[0] == np.inf


def test_the_cheaper_solver_is_chosen_and_the_impossible_refused(rng):
    assert choose_exact(np.ones((20, 25), bool)) == "levinson"
    assert choose_exact(rng.random((20, 25)) < 0.2) == "dense"
    with pytest.raises(InputError, match=r"needs about [\d,.]+ GB.*solver=\"auto\""):
        choose_exact(np.ones((2000, 2000), bool), "dense")


def statistics_of(fields, tile):
    return window_statistics(
        fields.shape[1:], lambda jobs: [run(fields[:, *block]) for block, run in jobs], tile
    )


def test_windows_converge_to_the_exact_density_and_add_up_over_tiles(rng):
    fields, spectrum = rng.standard_normal((2, 36, 41)), ref.density(ref.STRAW)
    matrix = ref.covariance(ref.acf(spectrum, (36, 41)))
    flat = fields.reshape(2, -1)
    exact, errors = flat @ np.linalg.solve(matrix, flat.T), []
    for size in (3, 8, 17):
        scatter = statistics_of(fields, 960).scatter(size)
        np.testing.assert_allclose(statistics_of(fields, 16).scatter(size), scatter, atol=1e-8)
        log_det, gram, _ = window_terms(
            np.ascontiguousarray(ref.acf(spectrum, (size, size))), scatter, 36, 41
        )
        errors.append(max(abs(log_det - np.linalg.slogdet(matrix)[1]), np.abs(gram - exact).max()))
    assert errors[0] > 0.1 > errors[1] > 1e-6 > errors[2]


def torus_solver(field, torus, spectrum=LONG, **options):
    down, across = torus_frequencies(torus)
    return TorusSolver(spectrum(down[:, None], across), np.isfinite(field), torus, **options)


def test_a_well_padded_torus_matches_dense_algebra(rng):
    field = gappy((8, 9), 0.3, 2)
    solver, seen = torus_solver(field, (96, 48), tolerance=1e-7), np.isfinite(field)
    matrix = ref.covariance(ref.acf(LONG, (8, 9)))
    np.testing.assert_allclose(
        solver.conditional_mean(field)[~seen], ref.conditional(field, matrix)[0], atol=1e-6
    )
    weights = np.linalg.solve(matrix[np.ix_(seen.ravel(), seen.ravel())], field[seen])
    np.testing.assert_allclose(solver.solve(field[None])[0][seen], weights, atol=1e-6)


def test_torus_conditional_draws(rng):
    field, spectrum = gappy((3, 4), 0.3, 5), ref.density(ref.MILD)
    mean, covariance = ref.conditional(field, ref.covariance(ref.acf(spectrum, (3, 4))))
    solver = torus_solver(field, (12, 12), spectrum)
    filled = np.array([solver.complete(field, rng)[np.isnan(field)] for _ in range(600)])
    assert_standard_normal(np.linalg.solve(np.linalg.cholesky(covariance), (filled - mean).T).T)


def test_the_wrap_is_measured():
    solver = torus_solver(np.ones((20, 20)), (24, 64), ref.density({(0, 0): 0.0}, (0.8, 0.1)))
    expected = (0.8**5 + 0.8**19) / (1 + 0.8**24)
    assert wrap_correlation(solver.density, (24, 64), (20, 20)) == pytest.approx(expected)


def test_an_unconverged_solve_says_so(monkeypatch):
    monkeypatch.setattr(fourier, "MAX_ITERATIONS", 2)
    field = gappy((8, 9), 0.3, 2)
    with pytest.warns(ConvergenceWarning, match="did not converge"):
        torus_solver(field, (48, 48), tolerance=1e-7).conditional_mean(field)


def test_circulant_draws_are_exact_or_say_that_they_are_not():
    acf = ref.acf(ref.density(ref.MILD), (6, 7))
    responses = fourier.circulant_colour(acf, np.eye(acf.size).reshape(-1, *acf.shape)).reshape(
        acf.size, -1
    )
    np.testing.assert_allclose(responses.T @ responses, ref.covariance(acf), atol=1e-10)
    lags = np.hypot(*np.ogrid[-3:4, -3:4])
    with pytest.warns(ApproximationWarning, match="off by"):
        fourier.circulant_colour(np.exp(-((lags / 4) ** 2)), np.zeros((1, 7, 7)))


def test_a_very_smooth_fields_gap_variances_agree_between_solvers_and_extents():
    observed = np.ones((12, 14), bool)
    observed[4:8, 5:9] = False
    spectrum, found = cb.Matern(range=30.0, smoothness=5.0, anisotropy=1.0), []
    for margin, method in [(0, "levinson"), (0, "dense"), (3, "dense")]:
        seen = np.pad(observed, margin)
        acf = ref.evaluate(spectrum.acf((11 + 2 * margin, 13 + 2 * margin)))
        given = ExactSolver(acf, seen, method).condition(np.zeros(seen.shape), None)
        found.append(given.variance[5 + margin, 6 + margin])
    np.testing.assert_allclose(found, found[0], rtol=1e-3)
