import numpy as np
import pytensor
import pytensor.tensor as pt
import pytest
import reference as ref

import cepstral_bayes as cb
from cepstral_bayes.errors import InputError
from cepstral_bayes.spectra.serial import decode, encode, parse_spectrum


def matern(reach, smoothness, stretch):
    def at(f1, f2):
        square = (
            8 * smoothness / reach**2
            + stretch * (2 - 2 * np.cos(f1))
            + (2 - 2 * np.cos(f2)) / stretch
        )
        return square ** -(smoothness + 1)

    variance = ref.acf(at, (1, 1), 1024).item()
    return lambda f1, f2: at(f1, f2) / variance


def ridge(f1, f2, strength):
    return strength * pt.cos(f1 + f2)


MILD = cb.Cepstral(1, ref.MILD)
CASES = {
    "composite": (
        cb.AR1((0.9, -0.6)) * MILD + cb.Nugget(0.5),
        ref.density(ref.MILD, (0.9, -0.6), 0.5),
    ),
    "matern": (cb.Matern(12, 0.7, 1.5), matern(12, 0.7, 1.5)),
    "matern times cepstral": (
        cb.Matern(30, 1.5, 0.8) * MILD,
        lambda a, b: matern(30, 1.5, 0.8)(a, b) * ref.density(ref.MILD)(a, b),
    ),
    "two AR1": (
        cb.AR1(0.5) * cb.AR1((-0.7, 0.2)),
        lambda a, b: ref.density({}, (0.5, 0.5))(a, b) * ref.density({}, (-0.7, 0.2))(a, b),
    ),
    "two cepstral": (
        MILD * cb.Cepstral((2, 0), {(2, 0): 0.3}),
        ref.density(ref.MILD | {(2, 0): 0.3}),
    ),
    "symmetric": (
        cb.Cepstral(1, {(1, 1): 0.2}, symmetric=True),
        ref.density({(1, 1): 0.2, (1, -1): 0.2}),
    ),
    "custom": (cb.CustomSpectrum(ridge, strength=0.8), ref.density({(1, 1): 0.4})),
}


@pytest.mark.parametrize(("spectrum", "density"), CASES.values(), ids=CASES)
def test_acf_and_density_match_a_fine_fft(spectrum, density):
    expected, frequencies = ref.acf(density, (12, 9), 1024), np.array([0.0, 0.4, -2.5])
    np.testing.assert_allclose(
        ref.evaluate(spectrum.acf((11, 8))), expected, atol=1e-8 * expected.max(), rtol=0
    )
    np.testing.assert_allclose(
        ref.evaluate(spectrum.density(frequencies, frequencies)),
        density(frequencies[:, None], frequencies),
        rtol=1e-7,
    )


@pytest.mark.parametrize("rho", [(0.8, 0.3), (0.99999, -0.999), (0.0, 0.5)])
def test_ar1_is_exact_near_a_unit_root(rho):
    expected = np.outer(rho[0] ** np.abs(np.arange(-3, 4)), rho[1] ** np.abs(np.arange(-4, 5)))
    np.testing.assert_allclose(ref.evaluate(cb.AR1(rho).acf((3, 4))), expected, atol=1e-14)


@pytest.mark.parametrize(
    "base", [lambda x: cb.AR1(x[:2]), lambda x: cb.Matern(10 * x[0], x[1], x[2])]
)
def test_gradients_of_composites(base, rng):
    x = pt.tensor(shape=(9,))
    total = (
        (base(x) * cb.Cepstral(1, x[3:8]) + cb.Nugget(x[8])).acf((3, 2))
        * rng.standard_normal((7, 5))
    ).sum()
    both = pytensor.function([x], [total, pt.grad(total, x)], mode="FAST_COMPILE")
    point, direction = rng.uniform(0.2, 0.6, 9), rng.standard_normal(9)
    assert both(point)[1] @ direction == pytest.approx(
        ref.slope(lambda p: both(p)[0], point, direction), rel=1e-6
    )


def test_lags():
    assert len(cb.Cepstral((1, 3)).lags) == 11
    assert cb.Cepstral(lags=[(-1, 2), (0, 1)]).lags.tolist() == [[0, 0], [0, 1], [1, -2]]
    assert cb.Cepstral(1, symmetric=True).lags.tolist() == [[0, 0], [0, 1], [1, 0], [1, 1]]
    separable = ref.evaluate(cb.Cepstral(2, [0.1, 0.3, -0.2, 0.4, 0.1], separable=True).acf(4))
    assert np.linalg.matrix_rank(separable, tol=1e-12) == 1


@pytest.mark.parametrize(
    ("build", "message"),
    [
        (lambda: cb.Cepstral(2, np.zeros(5)), "wrong length.*13"),
        (lambda: cb.Cepstral(1, {(2, 0): 1}), "names lags"),
        (lambda: cb.Cepstral(1, {(1, 0): 1, (-1, 0): 1}), "mirror"),
        (lambda: cb.Cepstral(50), "limit is 20"),
        (lambda: cb.AR1((1.0, 0.2)), "between -1 and 1"),
        (lambda: cb.Nugget(-1), "not negative"),
        (lambda: cb.Matern(0), "above zero"),
        (lambda: cb.AR1().acf(2), "has no value"),
        (lambda: cb.Prior("Gauss"), "not a continuous PyMC"),
        (lambda: cb.Prior("Normal", sd=1), "no parameter 'sd'"),
        (lambda: parse_spectrum("__import__('os').getcwd()"), "Cannot read"),
        (lambda: parse_spectrum("AR2()"), "AR2 is unknown"),
    ],
)
def test_bad_input_is_named(build, message):
    with pytest.raises(InputError, match=message):
        build()


@pytest.mark.parametrize(
    "spectrum",
    [
        CASES["composite"][0],
        cb.Matern(anisotropy=1) * cb.Cepstral((1, 3), prior_scale="learned", symmetric=True),
        cb.Cepstral(lags=[(2, -1)], theta=cb.Prior("Normal", mu=[0, 1], sigma=2)),
    ],
)
def test_spectra_survive_text_and_json(spectrum):
    assert repr(parse_spectrum(repr(spectrum))) == repr(decode(encode(spectrum))) == repr(spectrum)
