"""Independent references: plain FFTs and dense linear algebra, sharing no code with the package."""

import numpy as np
from scipy import stats

STRAW = {
    **{(0, 0): -0.871, (0, 1): 0.144, (0, 2): -0.015},
    **{(1, -2): -0.028, (1, -1): 0.067, (1, 0): 0.383, (1, 1): -0.017, (1, 2): -0.055},
    **{(2, -2): 0.009, (2, -1): 0.132, (2, 0): 0.271, (2, 1): 0.001, (2, 2): -0.003},
}
STRAW_BETA = np.array([7.646, -0.035, -0.059])
MILD = {(0, 0): -0.3, (0, 1): 0.2, (1, -1): -0.1, (1, 0): 0.4, (1, 1): 0.15}


def evaluate(tensor):
    return tensor.eval(mode="FAST_COMPILE")


def density(theta, rho=(0, 0), nugget=0.0):
    """AR1 x AR1 x cepstral + white noise, as a function of two frequencies."""

    def at(f1, f2):
        log = sum(
            (2 - ((i, j) == (0, 0))) * v * np.cos(i * f1 + j * f2) for (i, j), v in theta.items()
        )
        ar = [
            (1 - r**2) / (1 - 2 * r * np.cos(f) + r**2) for r, f in zip(rho, (f1, f2), strict=True)
        ]
        return np.exp(log) * ar[0] * ar[1] + nugget**2

    return at


def acf(spectrum, shape, mesh=256):
    """At every lag of a grid."""
    f = 2 * np.pi * np.arange(mesh) / mesh
    whole = np.fft.ifft2(spectrum(f[:, None], f[None, :])).real
    return whole[np.ix_(*(np.arange(1 - n, n) for n in shape))]


def covariance(lags):
    rows, cols = ((n + 1) // 2 for n in lags.shape)
    i, j = np.indices((rows, cols)).reshape(2, -1)
    return lags[rows - 1 + i[:, None] - i, cols - 1 + j[:, None] - j]


def log_density(residual, lags):
    seen = np.isfinite(residual).ravel()
    matrix = covariance(lags)[np.ix_(seen, seen)]
    return stats.multivariate_normal(
        cov=stats.Covariance.from_cholesky(np.linalg.cholesky(matrix))
    ).logpdf(residual.ravel()[seen])


def conditional(residual, matrix):
    """The mean and covariance of the NaN cells given the rest."""
    seen = np.isfinite(residual).ravel()
    weights = np.linalg.solve(matrix[np.ix_(seen, seen)], matrix[np.ix_(seen, ~seen)]).T
    return weights @ residual.ravel()[seen], matrix[np.ix_(~seen, ~seen)] - weights @ matrix[
        np.ix_(seen, ~seen)
    ]


def simulate(spectrum, shape, rng, noise=None):
    """A field filtered on a torus so much larger than the grid that it does not wrap."""
    torus = [n + 96 for n in shape]
    f1, f2 = (2 * np.pi * np.fft.fftfreq(n) for n in torus)
    white = rng.standard_normal(torus) if noise is None else noise(torus)
    return np.fft.ifft2(np.fft.fft2(white) * np.sqrt(spectrum(f1[:, None], f2))).real[
        : shape[0], : shape[1]
    ]


def slope(function, point, direction, step=1e-5):
    return (function(point + step * direction) - function(point - step * direction)) / (2 * step)
