"""A fill's model: its solves beside dense algebra, and what it learns beside the truth."""

import subprocess
import sys

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import fft, ndimage

import cepstral_bayes as cb
from cepstral_bayes.filling.model import spread
from cepstral_bayes.filling.model.field import LayerField, Sample
from cepstral_bayes.filling.model.fitting import fit
from cepstral_bayes.filling.model.spectrum import POWER, SHEAR, STRETCH, FillSpectrum
from cepstral_bayes.filling.model.torus import Kriging, PaddedGrid
from cepstral_bayes.spectra.integrals import value_of
from cepstral_bayes.spectra.serial import parse_spectrum


def matern(shape, rng, power=1.5, shear=0.0, local_sd=1.0):
    """A corner of a large torus, with the ellipse [[cosh, sinh], [sinh, cosh]] of `shear`."""
    down, across = np.meshgrid(*[2 * np.pi * fft.fftfreq(256)] * 2, indexing="ij")
    form = np.cosh(shear) * (4 - 2 * np.cos(down) - 2 * np.cos(across))
    form += 2 * np.sinh(shear) * np.sin(down) * np.sin(across)
    noise = rng.normal(size=(256, 256))
    noise[: shape[0], : shape[1]] *= local_sd
    return fft.ifft2(fft.fft2(noise) * (0.04 + form) ** (-power / 2)).real[: shape[0], : shape[1]]


def clouds(shape, rng, share=0.25, width=2.5):
    sky = ndimage.gaussian_filter(rng.normal(size=shape), width)
    return sky > np.quantile(sky, 1 - share)


def dense_kriging(kriging, values):
    """The unknown cells' mean and variance, from the covariance K s² K written out."""
    torus = kriging.torus
    kernel = fft.irfft2(np.sqrt(kriging.spectrum.astype(float)), torus.shape)
    rows, cols = np.indices(torus.shape).reshape(2, -1)
    root = kernel[rows[:, None] - rows, cols[:, None] - cols] * kriging.local_sd.ravel()
    covariance, seen = root @ root.T, torus.observed.ravel()
    weights = np.linalg.solve(covariance[np.ix_(seen, seen)], covariance[np.ix_(seen, ~seen)]).T
    explained = np.sum(weights * covariance[np.ix_(~seen, seen)], axis=1)
    return weights @ values[torus.observed], covariance.diagonal()[~seen] - explained


@settings(max_examples=15, derandomize=True, deadline=None)
@given(st.integers(1, 14), st.integers(3, 14), st.sampled_from([0, 6]), st.integers(0, 10**6))
def test_the_mean_is_that_of_dense_kriging(rows, cols, padding, seed):
    rng = np.random.default_rng(seed)
    observed = rng.random((rows, cols)) < 0.6
    observed[0, :2] = True, False
    torus = PaddedGrid(observed, (5, padding))
    spectrum = FillSpectrum.at_prior((min(rows // 3, 1), 1))
    spectrum = spectrum.moved(rng.normal(0, 0.3, len(spectrum.parameters)))
    local_sd = np.exp(rng.normal(0, 0.5, torus.shape)).astype("float32")
    kriging = Kriging(torus, spectrum.on(torus), local_sd)
    values = torus.padded(rng.normal(size=observed.shape) * observed)
    found = kriging.solve(values, 1e-6).field
    mean, variance = dense_kriging(kriging, values)
    assert np.max(np.abs(found[~torus.observed] - mean) / np.sqrt(variance)) < 1e-3
    np.testing.assert_array_equal(found[torus.observed], values[torus.observed])


def sd_errors(rng):
    """Beside dense kriging: of pooled sds, of plain ones, and what the pooled ones claim."""
    gaps = clouds((44, 44), rng, 0.45)
    torus = PaddedGrid(~gaps, (6, 6))
    local_sd = np.exp(5 * ndimage.gaussian_filter(rng.normal(size=torus.shape), 3, mode="wrap"))
    kriging = Kriging(torus, FillSpectrum.at_prior((0, 0)).on(torus), local_sd.astype("float32"))
    cells, zero = torus.padded(gaps) > 0, torus.padded(0)
    noises = rng.standard_normal((2, 8, *torus.shape), np.float32)
    errors = [[kriging.solve(zero, 0.01, noise).field[cells] for noise in half] for half in noises]
    halves = np.mean(np.square(errors), axis=1)
    found = spread.pooled(spread.surroundings(torus, kriging.local_sd**2, cells), halves, 16)
    exact = dense_kriging(kriging, zero)[1][cells[~torus.observed]]
    pooled, plain = (np.log(one / exact) / 2 for one in (found.variance, halves.mean(axis=0)))
    return np.sqrt(np.mean(pooled**2)), np.sqrt(np.mean(plain**2)), found.error


@pytest.mark.slow
def test_pooled_sds_are_those_of_dense_kriging_within_their_own_measure(rng):
    pooled, plain, claimed = np.mean([sd_errors(rng) for _ in range(4)], axis=0)
    assert pooled < 0.5 * plain and claimed / 2 < pooled < 2 * claimed


def test_the_spectrum_is_the_one_that_its_attribute_names():
    stretch, shear, smoothness, reach = 0.3, -0.5, 0.8, 6.0
    parameters = [0, np.log(reach), np.log(1 + smoothness), stretch, shear, -30]
    ours = FillSpectrum(np.array(parameters), np.zeros((0, 2), int))
    theirs = cb.Matern(
        reach * np.sqrt(8 * smoothness),
        smoothness,
        np.exp(np.hypot(stretch, shear)),
        np.arctan2(shear, stretch) / 2,
    )
    frequencies = np.linspace(-3, 3, 9)
    found = ours.density(frequencies, frequencies).ravel()
    expected = value_of(theirs.density(frequencies, frequencies)).ravel()
    scale, nugget = np.polyfit(expected, found, 1)
    np.testing.assert_allclose(found, scale * expected + nugget, rtol=1e-6)
    assert 0 < nugget < 0.05 * found.min()
    assert "angle" in parse_spectrum(str(FillSpectrum.at_prior((3, 1)))).parameters


@pytest.mark.parametrize("speckled", [False, True])
def test_the_fit_finds_the_spectrum_and_a_covariates_effect(rng, speckled):
    shape = (110, 120)
    covariate = matern(shape, rng)
    gaps = rng.random(shape) < 0.5 if speckled else clouds(shape, rng, 0.5)
    values = np.where(gaps, np.nan, 7 + 2 * covariate + matern(shape, rng, 1.7, 0.6))
    terms = np.array([np.ones(shape), *np.zeros((2, *shape)), covariate])
    field: LayerField = fit(
        [Sample(values, terms, np.ones(shape), False)], np.array([50.0]), 1
    ).field
    sds = np.linalg.norm(field.spectrum_root, axis=1)
    for place, truth in {POWER: np.log(1.7), STRETCH: 0.0, SHEAR: 0.6}.items():
        assert abs(field.spectrum.parameters[place] - truth) < 4 * sds[place] < 1
    assert abs(field.coefficients[3] - 2) < 4 * np.linalg.norm(field.coefficient_root[3]) < 0.1


def test_the_sd_tells_rough_ground_from_smooth(rng):
    shape = (120, 140)
    rough = np.indices(shape)[1] >= 70
    truth, gaps = matern(shape, rng, local_sd=np.where(rough, 6, 1)), clouds(shape, rng)
    filled = cb.fill(np.where(gaps, np.nan, truth), random_seed=1)
    inside = (abs(filled["mean"] - truth) < 1.96 * filled["sd"]).values
    for side in (gaps & rough, gaps & ~rough):
        assert 0.92 < inside[side].mean() < 0.985
    assert np.median(filled["sd"].values[gaps & rough]) > 4 * np.median(
        filled["sd"].values[gaps & ~rough]
    )
    assert 0.9 < filled.attrs["held_out_coverage"] < 0.98 and filled.attrs["solver_error"] < 1e-3


@pytest.mark.slow
def test_intervals_cover_on_images_too_small_to_know_their_parameters(rng):
    inside = []
    for _ in range(25):
        truth, gaps = matern((9, 10), rng), clouds((9, 10), rng, 0.4, 1.0)
        filled = cb.fill(np.where(gaps, np.nan, truth), random_seed=1)
        inside += list((abs(filled["mean"] - truth) < 1.96 * filled["sd"]).values[gaps])
    assert 0.91 < np.mean(inside) < 0.99


@pytest.mark.parametrize(("shift", "scale"), [(1e6, 1), (0, 1e-12), (-3e20, 1e18)])
def test_units_change_nothing(rng, shift, scale):
    image = np.where(clouds((30, 30), rng), np.nan, matern((30, 30), rng))
    plain, other = (cb.fill(one, random_seed=1) for one in (image, shift + scale * image))
    np.testing.assert_allclose((other["mean"] - shift) / scale, plain["mean"], atol=0.02)
    np.testing.assert_allclose(other["sd"] / scale, plain["sd"], rtol=0.03)


@pytest.mark.parametrize("shape", [(1, 60), (60, 1), (2, 5), (30, 30)])
def test_a_plane_is_filled_with_that_plane(shape):
    plane = np.tensordot([0.3, -0.7], np.indices(shape), 1)
    gaps = np.arange(plane.size).reshape(shape) % 7 == 3
    filled = cb.fill(np.where(gaps, np.nan, plane), random_seed=1)
    np.testing.assert_allclose(filled["mean"], plane, atol=1e-3)


def test_a_fill_imports_nothing_that_compiles():
    script = (
        "import sys, numpy as np, cepstral_bayes as cb, cepstral_bayes.cli.filling;"
        "cb.fill(np.where(np.eye(9), np.nan, np.sin(np.arange(81.0)).reshape(9, 9)));"
        "assert not {'numba', 'pytensor'} & set(sys.modules)"
    )
    subprocess.run([sys.executable, "-c", script], check=True)


@pytest.mark.slow
def test_a_handful_of_cells_gives_wide_intervals(rng):
    inside = []
    for count in (5, 6, 8, 12) * 2:
        truth = ndimage.gaussian_filter(rng.normal(size=(32, 32)), 3)
        gaps = rng.permutation(truth.size).reshape(truth.shape) >= count
        filled = cb.fill(np.where(gaps, np.nan, truth), random_seed=1)
        inside.append((abs(filled["mean"] - truth) < 1.96 * filled["sd"]).values[gaps].mean())
    assert min(inside) > 0.5 and np.mean(inside) > 0.85
