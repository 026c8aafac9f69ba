"""The spectrum of a fill, Matern x Cepstral + Nugget, and its fit to a periodogram."""

from typing import NamedTuple

import numpy as np
from scipy import fft

from ...arrays import Array, Image, single
from .torus import PaddedGrid

# A parameter vector starts with these six, on a log scale. The cepstral coefficients follow.
LEVEL, RANGE, POWER, STRETCH, SHEAR, NUGGET = range(6)
# Their priors, for a field whose innovations have about unit variance.
_PRIOR_MEANS = (0.0, np.log(5.0), np.log(1.6), 0.0, 0.0, np.log(0.01))
_PRIOR_SDS = (5.0, 1.2, 0.35, 0.8, 0.8, 3.0)
_CEPSTRAL_SD = 0.3  # at lag 1, and less in proportion at longer lags
# The spectrum's floor, as shares of its value at two frequencies. Single precision could not solve
# a wider range, nor the preconditioner a steeper fall. So a very smooth image is given some noise.
_LEAST_SHARES = {0.0: 1e-8, 0.3: 1e-5}
_FURTHEST = 3.0  # For the same reason, the first six parameters stay within this many prior sds.
_BIN_WIDTH = 0.15  # as a share of the frequency, since spectra peak at zero
_WIDEST_BIN = np.pi / 20
_SCORING_STEPS = 6
_DIFFERENCE = 1e-5  # for the slopes of the log spectrum
_LARGEST_NUDGE = 2.0


def cepstral_lags(order: tuple[int, int]) -> np.ndarray:
    """One of each pair of opposite lags, (lag, axis)."""
    lags = np.indices((order[0] + 1, 2 * order[1] + 1)).reshape(2, -1).T - (0, order[1])
    return lags[order[1] + 1 :]


class FillSpectrum(NamedTuple):
    """The spectrum f of a fill: its parameters, and the lags (lag, 2) of its cepstral factor."""

    parameters: Array
    lags: np.ndarray

    @classmethod
    def at_prior(cls, order: tuple[int, int]) -> "FillSpectrum":
        lags = cepstral_lags(order)
        return cls(np.r_[_PRIOR_MEANS, np.zeros(len(lags))], lags)

    def density(self, down: Array | Image, across: Array | Image) -> Array:
        """f at every pair (λ₁, λ₂) of these frequencies, of shape (down, across).

            f = exp(level + Σ_j θ_j cos(j · λ)) (q / (3 + ρ⁻²))^(−α) + exp(level + nugget) + floor
            q = ρ⁻² + 4 A₁₁ sin²(λ₁ / 2) + 4 A₂₂ sin²(λ₂ / 2) + 2 A₁₂ sin λ₁ sin λ₂

        ρ is the range, α is the power, and θ_j is the cepstral coefficient of lag j. A is the
        matrix of the ellipse, whose determinant is 1. The floor comes from _LEAST_SHARES. The
        result has the precision of the frequencies.
        """
        level, log_range, log_power, stretch, shear, nugget = self.parameters[:6].tolist()
        # The ellipse is the matrix exponential of [[stretch, shear], [shear, -stretch]].
        size = float(np.hypot(stretch, shear)) + 1e-12
        even = float(np.cosh(size))
        odd = float(np.sinh(size)) / size
        inverse_range = float(np.exp(-2 * log_range))
        power = float(np.exp(log_power))
        form = np.outer(2 * odd * shear * np.sin(down), np.sin(across))
        form += (4 * (even + odd * stretch) * np.sin(down / 2) ** 2)[:, None]
        form += 4 * (even - odd * stretch) * np.sin(across / 2) ** 2 + inverse_range
        theta = self.parameters[6:].astype(down.dtype)
        rows = np.outer(down, self.lags[:, 0].astype(down.dtype))
        cols = np.outer(self.lags[:, 1].astype(down.dtype), across)
        cepstral = (np.cos(rows) * theta) @ np.cos(cols) - (np.sin(rows) * theta) @ np.sin(cols)
        # The level is that of the spectrum where q − ρ⁻² is 3, which is a typical value.
        logs = level + cepstral - power * np.log(form / (3 + inverse_range))
        at_zero = level + float(theta.sum()) + power * np.log(3 + inverse_range)
        floors = [
            share * np.exp(at_zero - power * np.log(frequency**2 + inverse_range))
            for frequency, share in _LEAST_SHARES.items()
        ]
        return np.exp(logs) + float(np.exp(level + nugget) + sum(floors))

    def on(self, torus: PaddedGrid) -> Image:
        """f at the frequencies of the torus's real FFT, in single precision."""
        return single(self.density(torus.down, torus.across))

    def nudged_on(self, torus: PaddedGrid, usual: Image, step: Array) -> Image:
        """f on the torus after the parameters move by `step`, to first order in log f.

        The Laplace approximation is good only to that order. `usual` is f before the move. The
        change in log f is limited to ±_LARGEST_NUDGE.
        """
        slope = np.log(self.moved(step / 10).on(torus) / usual) * 10
        return usual * np.exp(np.clip(slope, -_LARGEST_NUDGE, _LARGEST_NUDGE))

    def moved(self, step: Array) -> "FillSpectrum":
        return self._replace(parameters=self.parameters + step)

    def correlations(self, side: int) -> Array:
        """The correlation at every lag of a square torus, of shape (side, side)."""
        acf = fft.irfft2(
            self.density(2 * np.pi * fft.fftfreq(side), 2 * np.pi * fft.rfftfreq(side))
        )
        return acf / acf[0, 0]

    def __str__(self) -> str:
        order = self.lags.max(axis=0, initial=0).tolist()
        both = order[0] if order[0] == order[1] else tuple(order)
        return f"Matern(angle=None) * Cepstral({both}) + Nugget()"


def _bins(frequencies: Image) -> tuple[Array, Array]:
    """Each bin's frequency, and the matrix (bin, frequency) that sums into the bins."""
    sizes = np.abs(frequencies.astype(float))
    turn = _WIDEST_BIN / _BIN_WIDTH
    relative = np.log(np.clip(sizes, 1e-4, turn) / 1e-4) / _BIN_WIDTH
    labels = np.sign(frequencies) * np.ceil(relative + np.maximum(sizes - turn, 0) / _WIDEST_BIN)
    members = (np.unique(labels)[:, None] == labels).astype(float)
    return members @ frequencies / members.sum(axis=1), members


class Periodogram(NamedTuple):
    """In each bin of frequencies, the sum of squares S and the degrees of freedom n."""

    down: Array
    across: Array
    squares: Array
    counts: Array

    @classmethod
    def of(cls, torus: PaddedGrid, innovations: Image, simulated: list[Image]) -> "Periodogram":
        """Bin the periodogram of the conditional mean's innovations, which gives S.

        n is the mean of the same for the `simulated` innovations, of data that the model made with
        the same gaps. Both have shape (bins down, bins across).
        """
        (down, rows) = _bins(torus.down)
        (across, cols) = _bins(torus.across)
        # A real transform leaves out the mirror image of all columns but the ends.
        twice = (torus.across > 0) & (np.arange(len(torus.across)) < torus.shape[1] / 2)

        def binned(image: Image) -> Array:
            power = np.abs(fft.rfft2(image, norm="ortho")) ** 2
            return rows @ power @ (cols * np.where(twice, 2, 1)).T

        counts = np.mean([binned(simulation) for simulation in simulated], axis=0)
        return cls(down, across, binned(innovations), counts)


class Scoring(NamedTuple):
    """A fitted spectrum, and the uncertainty of its parameters."""

    spectrum: FillSpectrum
    root: Array  # R, such that R R′ is the parameters' covariance


def _log_spectra(spectrum: FillSpectrum, periodograms: list[Periodogram]) -> Array:
    return np.log(
        np.concatenate([spectrum.density(p.down, p.across) for p in periodograms], axis=None)
    )


def _within_reach(spectrum: FillSpectrum, step: Array) -> Array:
    """The step, clipped so that the first six parameters stay within _FURTHEST prior sds."""
    reach = _FURTHEST * np.array(_PRIOR_SDS)
    offset = spectrum.parameters[:6] - _PRIOR_MEANS
    return np.r_[np.clip(step[:6], -reach - offset, reach - offset), step[6:]]


def scored(start: FillSpectrum, periodograms: list[Periodogram]) -> Scoring:
    """Fisher scoring on Whittle's likelihood, for innovations that `start` whitened.

    With g = f / f_start in each bin, the parameters ψ maximise

        −½ Σ (n log g + S / g) − ½ (ψ − m)′ P (ψ − m)

    where m and P are the mean and the diagonal precision of their prior. With J = ∂ log f / ∂ψ, of
    shape (parameter, bin),

        score = ½ J (S / g − n) − P (ψ − m)
        information = ½ J diag(n) J′ + P

    A step is halved until it improves the fit. The parameters' covariance is the inverse of the
    information.
    """
    squares = np.concatenate([periodogram.squares for periodogram in periodograms], axis=None)
    counts = np.concatenate([periodogram.counts for periodogram in periodograms], axis=None)
    means = np.r_[_PRIOR_MEANS, np.zeros(len(start.lags))]
    precisions = np.r_[_PRIOR_SDS, _CEPSTRAL_SD / np.hypot(*start.lags.T)] ** -2
    first = _log_spectra(start, periodograms)
    cosines = np.hstack([_cosines(start.lags, periodogram) for periodogram in periodograms])

    def deviance(spectrum: FillSpectrum) -> float:
        with np.errstate(all="ignore"):
            logs = _log_spectra(spectrum, periodograms) - first
            misfit = counts @ logs + squares @ np.exp(-logs)
        return float(misfit + precisions @ (spectrum.parameters - means) ** 2)

    spectrum = start
    nudges = _DIFFERENCE * np.eye(6, len(means))
    # Far from the right level, scoring would spoil the shape before it found that.
    if abs(excess := np.log(squares.sum() / counts.sum() + 1e-6)) > 1:
        spectrum = spectrum.moved(_within_reach(spectrum, excess * np.eye(len(means))[LEVEL]))
    for _ in range(_SCORING_STEPS):
        logs = _log_spectra(spectrum, periodograms)
        slopes = np.array([_log_spectra(spectrum.moved(n), periodograms) - logs for n in nudges])
        slopes /= _DIFFERENCE
        # The cepstral factor scales all but the nugget.
        slopes = np.vstack([slopes, cosines * (1 - slopes[NUGGET])])
        score = slopes @ (squares * np.exp(first - logs) - counts) / 2
        score -= precisions * (spectrum.parameters - means)
        information = (slopes * counts) @ slopes.T / 2 + np.diag(precisions)
        step = np.linalg.solve(information, score)
        step /= max(np.abs(step).max(), 1.0)
        step = _within_reach(spectrum, step)
        now = deviance(spectrum)
        for _ in range(8):
            if deviance(spectrum.moved(step)) < now:
                spectrum = spectrum.moved(step)
                break
            step /= 2
        if step @ score < 0.2:
            break
    return Scoring(spectrum, np.linalg.inv(np.linalg.cholesky(information)).T)


def _cosines(lags: np.ndarray, periodogram: Periodogram) -> Array:
    """cos(j · λ) for each lag j and each bin's frequency λ, of shape (lag, bin)."""
    rows = np.outer(lags[:, 0], periodogram.down)
    cols = np.outer(lags[:, 1], periodogram.across)
    return np.cos(rows[:, :, None] + cols[:, None, :]).reshape(len(lags), periodogram.counts.size)
