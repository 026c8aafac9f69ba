"""Bands of a grid's cosine frequencies, within which a smooth spectrum hardly changes."""

from dataclasses import dataclass

import numpy as np
from scipy import fft, special

from ...arrays import Array

# A band is at most this share of its own frequency wide, since spectra peak at zero.
_RELATIVE_WIDTH = 0.4
# The mean of a line sees all frequencies below the first. Where the data allow a unit root, one
# draw in thousands has a peak as narrow as the lowest node.
_LOWEST = 1e-5
_STEP = 4.0  # between those nodes: a longer one makes a step cheaper, and a peak's mass rougher
# On a shorter axis every cosine sees all frequencies.
_SHORTEST = 7
# Below this correlation of neighbours, the spectrum's peak is taken to be at pi.
_ALTERNATING = -0.3


@dataclass(frozen=True)
class AxisBands:
    """The bands along one axis. Their variances are `mixing` @ the spectrum at `nodes`."""

    band: np.ndarray  # of each cosine frequency
    nodes: Array
    mixing: Array
    signs: Array  # these alternate to bring a peak at pi to zero, where the bands are narrow

    @classmethod
    def of(cls, length: int, finest: int, alternating: bool = False) -> "AxisBands":
        """No band is wider than pi / `finest`."""
        band, nodes, mixing = (
            cls._short(length) if length < _SHORTEST else cls._long(length, finest)
        )
        if alternating:
            return cls(band, nodes + np.pi, mixing, np.resize([1.0, -1.0], length))
        return cls(band, nodes, mixing, np.ones(length))

    @staticmethod
    def _short(length: int) -> tuple[np.ndarray, Array, Array]:
        """A band for each cosine, by a quadrature that is graded towards 0 and pi."""
        even = np.arange(-6, 6.1, 0.4)
        shares = special.expit(even + even**3 / 36)
        widths = shares * (1 - shares) * (1 + even**2 / 12)
        waves = np.exp(1j * np.pi * np.outer(np.arange(length), shares))
        mixing = np.abs(fft.dct(waves, axis=0, norm="ortho")) ** 2 * widths
        return np.arange(length), np.pi * shares, mixing / mixing.sum(axis=1, keepdims=True)

    @staticmethod
    def _long(length: int, finest: int) -> tuple[np.ndarray, Array, Array]:
        edges = [0, 1]
        while edges[-1] < length:
            width = min(_RELATIVE_WIDTH * edges[-1], length / finest)
            edges.append(min(length, edges[-1] + max(1, round(width))))
        band = np.repeat(np.arange(len(edges) - 1), np.diff(edges))
        centres = np.pi * np.bincount(band, np.arange(length)) / np.bincount(band) / length
        top = np.pi / length
        low = top * _STEP ** -np.arange(np.ceil(np.log(top / _LOWEST) / np.log(_STEP)), -1, -1)
        nodes = np.r_[low[:-1], centres[1:]]
        mixing = np.eye(len(centres), len(nodes), len(nodes) - len(centres))
        mixing[0] = _fejer_weights(nodes, length)
        return band, nodes, mixing


def _fejer_weights(nodes: Array, length: int) -> Array:
    """Weights on the spectrum at `nodes`, which give the variance of a line's first cosine.

    That variance is `length` times the variance of the line's mean. It is the spectrum's average
    under Fejér's kernel, sin²(length ω / 2) / sin²(ω / 2).
    """
    fine = np.geomspace(nodes[0] / 100, np.pi, 2000)
    mass = (np.sin(length * fine / 2) / np.sin(fine / 2)) ** 2 * fine
    shares = [np.interp(np.log(fine), np.log(nodes), unit) for unit in np.eye(len(nodes))]
    weights = np.array(shares) @ mass / mass.sum()
    # Interpolation overstates a peak's mass by this factor, and the trapezoid rule does not.
    half_step = np.log(_STEP) / 2
    first = np.argmax(nodes > 0.99 * np.pi / length)
    weights[:first] /= (np.sinh(half_step) / half_step) ** 2
    weights[first] += 1 - weights.sum()
    return weights


@dataclass(frozen=True)
class Bands:
    """A grid's bands, laid out (row band, col band): negative column frequencies, then positive."""

    rows: AxisBands
    cols: AxisBands

    @classmethod
    def of(cls, residual: Array, finest: tuple[int, int]) -> "Bands":
        """For a field like this one, which has mean zero and NaN in its gaps."""
        variance = np.nanmean(residual**2)
        axes = []
        for lines, most in zip((residual, residual.T), finest, strict=True):
            products = lines[1:] * lines[:-1]
            covariance = np.nansum(products) / max(np.isfinite(products).sum(), 1)
            axes.append(AxisBands.of(len(lines), most, bool(covariance < _ALTERNATING * variance)))
        return cls(*axes)

    def cosines(self, fields: Array) -> Array:
        """The orthonormal cosine transform of fields (k, rows, cols)."""
        signs = np.outer(self.rows.signs, self.cols.signs)
        return fft.dctn(fields * signs, axes=(1, 2), norm="ortho")

    @property
    def shape(self) -> tuple[int, int]:
        return len(self.rows.mixing), 2 * len(self.cols.mixing)

    @property
    def col_nodes(self) -> Array:
        return np.r_[-self.cols.nodes, self.cols.nodes]

    @property
    def col_mixing(self) -> Array:
        return np.kron(np.eye(2), self.cols.mixing).astype(float)

    def spread(self, variances: Array) -> Array:
        """The bands' variances at each cosine frequency, which cannot tell the signs apart."""
        even = variances.reshape(self.shape[0], 2, -1).mean(axis=1)
        return even[np.ix_(self.rows.band, self.cols.band)]

    def sums(self, values: Array) -> Array:
        """Values at each cosine frequency, summed in each band and split between the signs."""
        return np.hstack([self._total(values) / 2] * 2, dtype=float)

    def power(self, cosines: Array) -> Array:
        """The periodogram's sum in each band, of a field given by its cosine transform.

        Cosines do not leak as Fourier waves do, so they give the power; Fourier waves share it
        between the two diagonal directions.
        """
        rows, cols = cosines.shape
        field = fft.idctn(cosines, norm="ortho")
        waves = np.abs(fft.fft2(field - field.mean(), (2 * rows, 2 * cols))[:rows]) ** 2
        sides = [self._total(waves[:, sign * np.arange(cols)]) + 1e-300 for sign in (-1, 1)]
        return np.hstack([self._total(cosines**2) * side / sum(sides) for side in sides])

    def _total(self, values: Array) -> Array:
        for axis, band in enumerate((self.rows.band, self.cols.band)):
            values = np.add.reduceat(values, np.flatnonzero(np.diff(band, prepend=-1)), axis)
        return values
