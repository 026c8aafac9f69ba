"""Three covariances of the estimates, on the unconstrained and centred scales."""

from collections.abc import Sequence

import numpy as np
import scipy
from scipy import fft

from ..arrays import Array
from ..errors import InputError
from ..ops.tape.function import Function
from ..posterior.fitted import FittedGrid
from ..sampling.mode import Mode, curvature
from ..solvers import empirical
from ..spectra.integrals import half_plane, log_density_slopes, rule_for
from .criteria import Criterion

KINDS = ("observed", "asymptotic", "sandwich")


def by_kind(
    kind: str, criterion: Criterion, mode: Mode, fixed: Array, grids: Sequence[FittedGrid]
) -> tuple[Array, Array]:
    """The covariance matrices of the covariance parameters and of the fixed coefficients.

    H is minus the criterion's Hessian at the mode, and I is Fisher's information. B is `fixed`, the
    coefficients' covariance if the model is right. V and U come from `_score_variances`, summed
    over the sites.

        kind          parameters    coefficients
        observed      H⁻¹           B
        asymptotic    I⁻¹           B
        sandwich      H⁻¹ V H⁻¹     B U B
    """
    if kind not in KINDS:
        raise InputError(f"se must be one of {KINDS}; got {kind!r}.")
    if kind != "observed" and criterion.problem.design.levels:
        raise InputError(
            f"The {kind} formula is for a stationary field, and group terms are not one. Use "
            'se="observed".'
        )
    if kind == "asymptotic":
        return _inverse(fisher_information(criterion, mode.point)), fixed
    observed = mode.root @ _inverse(curvature(criterion, mode.point, mode.root)) @ mode.root.T
    if kind == "observed":
        return observed, fixed
    by_site = [_score_variances(criterion, mode.point, i, grid) for i, grid in enumerate(grids)]
    scores, coefficient_scores = map(sum, zip(*by_site, strict=True))
    return observed @ scores @ observed, fixed @ coefficient_scores @ fixed


def _inverse(matrix: Array) -> Array:
    """Invert a symmetric matrix. A direction that the data do not inform gets a huge variance."""
    eigenvalues, vectors = np.linalg.eigh(matrix)
    return vectors / np.maximum(eigenvalues, 1e-14 * eigenvalues.max(initial=1e-200)) @ vectors.T


def _slopes(criterion: Criterion, point: Array, index: int, down: Array, across: Array) -> Array:
    """The gradient (parameters, frequencies) of log F at site `index`, on a mesh of frequencies."""
    function = Function(criterion.vector, criterion.spectra[index].log_density(down, across))
    return log_density_slopes(function, point).reshape(len(point), len(down) * len(across))


def fisher_information(criterion: Criterion, point: Array) -> Array:
    """The asymptotic information (parameters, parameters), in the search's coordinates.

    With g(f) for the gradient of log F(f), and n observed cells at a site,

        I = sum over sites of (n / 2) mean over f of g(f) g(f)'
    """
    problem = criterion.problem
    rule = rule_for(problem.spectrum)
    down, across, weights = half_plane(rule, rule)
    total = np.zeros((len(point), len(point)))
    for index, site in enumerate(problem.sites):
        slopes = _slopes(criterion, point, index, down, across)
        count = problem.count if problem.raster else site.observed.sum()
        total += count / 2 * (slopes * weights.ravel()) @ slopes.T
    return total


def excess_kurtosis(white: Array) -> float:
    """Estimate the excess kurtosis of a linear field's innovations from whitened residuals.

    With c for the residuals' sample acf, and c2 for that of their centred squares,

        kurtosis = (sum_h c2(h) - 2 sum_h c(h)²) / c(0)²

    over lags h of up to 2 rows and columns. The result is at least -2. Whitening recovers the
    innovations only up to an all-pass filter, which spreads their kurtosis over neighbouring cells.
    The sum over lags gathers it again.
    """
    rows, cols = (min(2, (n - 1) // 4) for n in white.shape)
    squares = white**2 - np.nanmean(white**2)
    of_squares, plain = (
        empirical.autocovariances(x, (rows, cols), "biased") for x in (squares, white)
    )
    return float(max((of_squares.sum() - 2 * np.sum(plain**2)) / plain[rows, cols] ** 2, -2.0))


def _score_variances(
    criterion: Criterion, point: Array, index: int, grid: FittedGrid
) -> tuple[Array, Array]:
    """The variances of one site's scores: Theorem 4.1's V, and U for the coefficients.

    The periodogram R(f) of the whitened residuals estimates the true spectrum over the fitted one,
    and R² / 2 estimates the square of that ratio. With n observed cells, g(f) for the gradient of
    log F(f), and means over the Fourier frequencies,

        V = (n / 4) (mean(R² g g') + kurtosis mean(R g) mean(R g)')
        U = W' S W

    W (cells, terms) holds the whitened regressors. S is the covariance matrix that the whitened
    residuals' sample acf gives, under a Bartlett window.
    """
    site = criterion.problem.sites[index]
    rng = np.random.default_rng(0)
    if criterion.problem.raster is not None:
        raise InputError(
            "The sandwich needs the residuals of the whole grid, and this one is streamed. Use "
            'se="observed".'
        )
    solver = grid.solver(0)
    white = grid.whitened(0, rng)
    ratio = empirical.periodogram_values(white).ravel()
    count = site.observed.sum()
    slopes = _slopes(criterion, point, index, *(2 * np.pi * fft.fftfreq(n) for n in site.shape))
    first = slopes @ ratio / len(ratio)
    kurtosis = excess_kurtosis(np.where(site.observed, white, np.nan))
    gaussian = (slopes * ratio**2) @ slopes.T / len(ratio)
    spectral = count / 4 * (gaussian + kurtosis * np.outer(first, first))

    # Whitening a regressor's conditional mean equals whitening it among the observed cells.
    complete = grid.solver(0, np.ones(site.shape, bool))
    regressors = criterion.problem.regression.fields(site)[1:]
    whitened = np.array(
        [complete.whiten(solver.conditional_mean(x), rng) for x in regressors]
    ).reshape(-1, *site.shape)
    lags = tuple(min(n - 1, int(n ** (1 / 3) * 1.5)) for n in site.shape)
    window = np.outer(*(1 - np.abs(np.arange(-h, h + 1)) / (h + 1) for h in lags))
    acf = empirical.autocovariances(white, lags, "biased") * window  # type: ignore[arg-type]
    spread = np.array([scipy.signal.fftconvolve(x, acf, "same") for x in whitened]).reshape(
        whitened.shape
    )
    return spectral, np.tensordot(whitened, spread, ((1, 2), (1, 2)))
