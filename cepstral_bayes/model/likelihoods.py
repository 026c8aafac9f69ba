"""Gaussian likelihoods of one site, each reduced to a log-determinant and a Gram matrix.

The Gram matrix holds the products, under the precision, of `Regression.fields`. Sampling,
integrating the coefficients out, least squares and REML all start from those two.
"""

from typing import Protocol

import numpy as np
import pytensor.tensor as pt
from scipy import fft

from ..ops.base import Tensor
from ..ops.likelihood import Gram, WindowGram
from ..ops.whittle import whittle_terms
from ..solvers.algebra import Array, Mask
from ..solvers.empirical import pair_counts
from ..solvers.interface import choose_exact
from ..solvers.scatter import WindowStatistics
from ..solvers.torus import torus_frequencies
from ..spectra import Spectrum
from ..spectra.priors import swappable


class Likelihood(Protocol):
    name: str

    def terms(self, spectrum: Spectrum) -> tuple[Tensor, Tensor]:
        """The log-determinant and the Gram matrix."""


class Exact:
    def __init__(self, fields: Array, observed: Mask, requested: str, tag: str) -> None:
        self.name, self.requested = choose_exact(observed, requested, len(fields)), requested
        self.shape = observed.shape
        self.fields = swappable(fields, f"{tag}_fields")
        self.observed = swappable(observed, f"{tag}_cells")

    def _outputs(self, spectrum: Spectrum) -> list[Tensor]:
        acf = spectrum.acf((self.shape[0] - 1, self.shape[1] - 1))
        return Gram(self.name, self.requested)(acf, self.fields, self.observed)

    def terms(self, spectrum: Spectrum) -> tuple[Tensor, Tensor]:
        log_det, gram, *_ = self._outputs(spectrum)
        return log_det, gram

    def solved(self, spectrum: Spectrum) -> Tensor:
        """The precision times the fields, which `terms` works out on its way."""
        return self._outputs(spectrum)[3]


class Window:
    name = "window"

    def __init__(self, statistics: WindowStatistics, size: int, tag: str) -> None:
        self.size = size
        self.scatter = swappable(statistics.scatter(size), f"{tag}_scatter")
        self.shape = swappable(np.array(statistics.shape), f"{tag}_shape")

    def terms(self, spectrum: Spectrum) -> tuple[Tensor, Tensor]:
        return WindowGram()(spectrum.acf(self.size - 1), self.scatter, self.shape)[:2]


class Whittle:
    name = "whittle"

    def __init__(self, fields: Array, observed: Mask, tag: str) -> None:
        transform = fft.fft2(fields, norm="ortho").reshape(len(fields), -1)
        self.shape = observed.shape
        self.hartley = swappable(transform.real - transform.imag, f"{tag}_hartley")
        self.overlap = swappable(pair_counts(observed) / observed.sum(), f"{tag}_overlap")
        self.share = swappable(observed.mean(), f"{tag}_share")

    def terms(self, spectrum: Spectrum) -> tuple[Tensor, Tensor]:
        acf = spectrum.acf((self.shape[0] - 1, self.shape[1] - 1))
        log_det, weights = whittle_terms(acf, self.overlap, self.share, self.shape)
        return log_det, (self.hartley * weights.ravel()) @ self.hartley.T


class Torus:
    """The likelihood of fields that are known all over a torus; `periodograms` is their data."""

    name = "torus"

    def __init__(self, count: int, torus: tuple[int, int], tag: str) -> None:
        self.torus, self.count = torus, count
        # A real FFT holds each frequency once, but most stand for their mirror too.
        columns = np.arange(torus[1] // 2 + 1)
        self.repeats = np.where((columns == 0) | (2 * columns == torus[1]), 1.0, 2.0)
        size = (count * (count + 1) // 2, torus[0] * len(columns))
        self.periodograms = swappable(np.zeros(size), f"{tag}_periodograms")

    def products(self, first: np.ndarray, others: np.ndarray) -> Array:
        """Rows of `periodograms`, from orthonormal real FFTs."""
        real = first.real * others.real + first.imag * others.imag
        return (real * self.repeats).reshape(len(others), first.size)

    def terms(self, spectrum: Spectrum) -> tuple[Tensor, Tensor]:
        log_density = spectrum.log_density(*torus_frequencies(self.torus))
        pairs = np.zeros((self.count, self.count), dtype="int64")
        pairs[np.triu_indices(self.count)] = np.arange(self.count * (self.count + 1) // 2)
        gram = pt.dot(self.periodograms, pt.exp(-log_density).ravel())
        return pt.dot(log_density, self.repeats).sum(), gram[np.maximum(pairs, pairs.T)]
