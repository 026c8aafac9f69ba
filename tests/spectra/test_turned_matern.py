"""`Matern(angle=...)`, beside a fine mesh and beside fields that were made with it."""

import numpy as np
import pytest
from scipy import fft

import cepstral_bayes as cb
from cepstral_bayes.spectra.integrals import value_of
from cepstral_bayes.spectra.serial import decode, encode, parse_spectrum


def mesh_density(side, reach, smoothness, anisotropy, angle):
    down, across = np.meshgrid(*[2 * np.pi * fft.fftfreq(side)] * 2, indexing="ij")
    turn = np.array([[np.cos(angle), -np.sin(angle)], [np.sin(angle), np.cos(angle)]])
    (a, c), (_, b) = turn @ np.diag([anisotropy, 1 / anisotropy]) @ turn.T
    form = a * (2 - 2 * np.cos(down)) + b * (2 - 2 * np.cos(across))
    form += 2 * c * np.sin(down) * np.sin(across)
    density = (8 * smoothness / reach**2 + form) ** -(smoothness + 1)
    return density / density.mean()


@pytest.mark.parametrize("values", [(6, 0.5, 3, 0.5), (15, 1.5, 6, -np.pi / 4), (4, 1, 0.4, 2.0)])
def test_the_acf_is_that_of_a_fine_mesh(values):
    expected = fft.fftshift(fft.ifft2(mesh_density(1024, *values)).real)[502:523, 502:523]
    np.testing.assert_allclose(value_of(cb.Matern(*values).acf(10)), expected, atol=2e-5)


def test_the_default_has_no_angle_and_a_free_one_is_kept():
    assert repr(cb.Matern()) == "Matern()" and "angle" not in cb.Matern(angle=0).parameters
    turned, level = cb.Matern(5, 1, 1 / 3, np.pi / 2), cb.Matern(5, 1, 3)
    np.testing.assert_allclose(value_of(turned.acf(4)), value_of(level.acf(4)), atol=1e-12)
    for free in (parse_spectrum("Matern(angle=None)"), decode(encode(cb.Matern(angle=None)))):
        assert repr(free) == "Matern(angle=None)" and free.parameters["angle"].free


@pytest.mark.slow
@pytest.mark.parametrize("angle", [0.5, -np.pi / 4])
def test_a_field_model_finds_the_ellipse(rng, angle, tmp_path):
    gain = np.sqrt(mesh_density(256, 6, 1, 3, angle))
    field = fft.ifft2(fft.fft2(rng.normal(size=gain.shape)) * gain).real[:24, :24]
    model = cb.FieldModel("value ~ 1", field, cb.Matern(angle=None))
    model.save(model.sample(500, random_seed=1), tmp_path / "fit.nc")
    draws = cb.load(tmp_path / "fit.nc")[1]["posterior"]
    # This is the same for the ways of writing one ellipse.
    shape = (np.log(draws["anisotropy"]) * np.exp(2j * draws["angle"])).values
    assert abs(shape.mean() - np.log(3) * np.exp(2j * angle)) < 3 * shape.std() < np.log(3)
    estimates = cb.classical.estimate(model, "reml").parameters
    best = np.log(estimates["anisotropy"]) * np.exp(2j * estimates["angle"])
    assert abs(best - shape.mean()) < shape.std()
