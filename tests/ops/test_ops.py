import numpy as np
import pymc as pm
import pytensor
import pytensor.tensor as pt
import pytest
import reference as ref
from hypothesis import given
from hypothesis import strategies as st
from scipy import signal, special

import cepstral_bayes as cb
from cepstral_bayes.errors import InputError
from cepstral_bayes.ops import kernels
from cepstral_bayes.ops.cepstrum import coefficient_grid, mesh_acf
from cepstral_bayes.ops.series import MeshAcf
from cepstral_bayes.ops.tape import function
from cepstral_bayes.ops.tape.function import Differentiated


def as_dict(theta, order):
    return dict(zip(map(tuple, cb.ops.lags(order)), theta, strict=True))


def acf_and_gradient(order, method, weights, mode="FAST_COMPILE"):
    theta = pt.tensor(shape=(len(cb.ops.lags(order)),))
    acf = cb.ops.acf(theta, order, [n // 2 for n in weights.shape], method=method)
    return pytensor.function([theta], [acf, pt.grad((acf * weights).sum(), theta)], mode=mode)


@pytest.mark.parametrize("order", [(0, 0), (0, 3), (2, 0), (1, 1), (2, 2), (1, 3)])
def test_mesh_and_recursions_agree_with_each_other_and_the_references(order, rng):
    theta, weights = rng.normal(0, 0.2, len(cb.ops.lags(order))), rng.standard_normal((7, 9))
    mesh, recursion = (acf_and_gradient(order, m, weights)(theta) for m in ("mesh", "recursion"))
    np.testing.assert_allclose(mesh[0], recursion[0], atol=1e-10, rtol=0)
    np.testing.assert_allclose(mesh[1], recursion[1], atol=1e-7, rtol=0)

    def reference(theta):
        return ref.acf(ref.density(as_dict(theta, order)), (4, 5))

    np.testing.assert_allclose(mesh[0], reference(theta), atol=1e-11, rtol=0)
    direction = rng.standard_normal(len(theta))
    assert mesh[1] @ direction == pytest.approx(
        ref.slope(lambda t: np.sum(reference(t) * weights), theta, direction), rel=1e-6
    )


def test_numba_agrees_with_python(rng):
    theta, weights = rng.normal(0, 0.2, 5), rng.standard_normal((5, 5))
    for compiled, plain in zip(
        *(acf_and_gradient(1, "mesh", weights, m)(theta) for m in ("NUMBA", "FAST_COMPILE")),
        strict=True,
    ):
        np.testing.assert_allclose(compiled, plain, rtol=1e-12)


@pytest.mark.parametrize("method", ["mesh", "recursion"])
@pytest.mark.parametrize("size", [0.3, 8.0, 40.0])
def test_bloomfield_series_is_a_bessel_function_however_large(method, size):
    found = ref.evaluate(cb.ops.acf([0.0, size], (0, 1), (0, 30), method=method))[0]
    expected = special.iv(np.arange(-30, 31), 2 * size)
    np.testing.assert_allclose(found, expected, atol=1e-11 * expected.max(), rtol=0)


@pytest.mark.parametrize("method", ["mesh", "recursion"])
def test_overflow_is_nan_and_not_a_wrong_number(method):
    assert np.isnan(ref.evaluate(cb.ops.acf([0.0, 5000.0], (0, 1), 2, method=method))).all()


@given(st.lists(st.floats(-0.5, 0.5), min_size=5, max_size=5))
def test_any_coefficients_give_a_covariance_whose_inverse_is_the_inverse_acf(theta):
    acf, inverse = (ref.evaluate(f(theta, 1, 24)) for f in (cb.ops.acf, cb.ops.inverse_acf))
    assert np.linalg.eigvalsh(ref.covariance(acf[20:29, 20:29])).min() > 0
    np.testing.assert_allclose(
        signal.fftconvolve(acf, inverse)[47:50, 47:50], np.diag([0, 1, 0]), atol=1e-9
    )


def test_log_spectrum_and_moving_averages():
    theta, down, across = list(ref.MILD.values()), np.array([0.3, -2.0]), np.array([0.0, 1.0, 3.0])
    expected = np.log(ref.density(ref.MILD)(down[:, None], across))
    np.testing.assert_allclose(
        ref.evaluate(cb.ops.log_spectrum(theta, 1, down, across)), expected, atol=1e-13
    )
    causal, skew, row, col = map(ref.evaluate, cb.ops.ma_coefficients(theta, 1, 4))
    for found, coefficient in [
        (np.diag(causal), 0.15),
        (np.diag(skew), -0.1),
        (row, 0.4),
        (col, 0.2),
    ]:
        np.testing.assert_allclose(
            found, coefficient ** np.arange(5) / special.factorial(np.arange(5))
        )


def test_the_log_determinant_follows_the_strong_szego_formula():
    def remainder(rows, cols):
        acf = ref.evaluate(cb.ops.acf(list(ref.STRAW.values()), 2, (rows - 1, cols - 1)))
        edges = sum((cols * abs(i) + rows * abs(j)) * v**2 for (i, j), v in ref.STRAW.items())
        return np.linalg.slogdet(ref.covariance(acf))[1] - rows * cols * ref.STRAW[0, 0] - edges

    assert remainder(13, 14) == pytest.approx(remainder(20, 17), abs=1e-8)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (([0.0, 1.0], 1, 2), "wrong length.*5"),
        (([0.0], -1, 2), "whole number"),
        (([0.0], 0, 1.5), "max_lag"),
    ],
)
def test_bad_arguments_are_named(arguments, message):
    with pytest.raises(InputError, match=message):
        cb.ops.acf(*arguments)


def test_graphs_of_one_structure_share_a_function_but_not_their_data():
    def build(data, constant=2.0):
        x = pt.dvector()
        return function.Function(x, [(constant * x * pytensor.shared(data)).sum()])

    first, second, third = build(np.ones(2)), build(np.full(2, 3.0)), build(np.ones(2), 5.0)
    assert first._prepared is second._prepared is not third._prepared
    assert [f(np.ones(2))[0] for f in (first, second, third)] == [4, 12, 10]


def test_a_scale_that_underflows_gives_no_density_and_no_exception():
    point = pt.tensor("point", shape=(1,))
    function = Differentiated(point, pm.logp(pm.Normal.dist(0, pt.exp(point[0])), 1.0))
    assert not np.isfinite(function(np.array([-1e4])).value)


@pytest.mark.parametrize("shape", [(1, 1), (1, 6), (7, 1), (5, 4), (45, 3)])
@pytest.mark.parametrize("rho", [(0.6, -0.4), (0.0, 0.7), (1e-60, 0.0)])
def test_the_acf_with_ar1_and_its_slopes_in_rho_match_the_reference(shape, rho):
    grid = ref.evaluate(coefficient_grid(list(ref.MILD.values()), 1))

    def reference(rho):
        return ref.acf(ref.density(ref.MILD, rho), shape)

    acf, *slopes = kernels.mesh_acf(grid, np.array(rho), shape[0] - 1, shape[1] - 1)
    np.testing.assert_allclose(acf, reference(rho), atol=1e-12, rtol=0)
    for found, direction in zip(slopes, np.eye(2), strict=True):
        np.testing.assert_allclose(found, ref.slope(reference, np.array(rho), direction), atol=1e-7)


@given(st.lists(st.integers(1, 9), min_size=4, max_size=4), st.booleans())
def test_correlations_match_scipys(sides, valid):
    rng = np.random.default_rng(sides)
    image, pattern = rng.normal(size=sides[:2]), rng.normal(size=sides[2:])
    offset = (sides[2] - 1, sides[3] - 1)
    expected = signal.correlate2d(image, pattern)
    if valid:
        expected, offset = expected[offset[0] : sides[0], offset[1] : sides[1]], (0, 0)
    found = kernels.correlate(image, pattern, np.array([*expected.shape, *offset]))
    np.testing.assert_allclose(found, expected, atol=1e-12)


@pytest.mark.parametrize("gradient", [False, True])
def test_slopes_in_rho_are_computed_only_for_a_gradient(gradient):
    rho = pt.tensor(shape=(2,))
    acf = mesh_acf(coefficient_grid(list(ref.MILD.values()), 1), (3, 4), rho)
    outputs = [acf, pt.grad(acf.sum(), rho)] if gradient else [acf]
    # The usual rewrites, with no wait for Numba.
    compiled = pytensor.function([rho], outputs, mode=pytensor.compile.Mode("py", "fast_run"))
    ops = [node.op for node in compiled.maker.fgraph.apply_nodes if isinstance(node.op, MeshAcf)]
    assert ops == [MeshAcf(slopes=gradient)]
    expected = ref.acf(ref.density(ref.MILD, (0.6, 0.4)), (4, 5))
    np.testing.assert_allclose(compiled(np.array([0.6, 0.4]))[0], expected, atol=1e-12)
