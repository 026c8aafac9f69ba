"""Fitting a `LayerField` to some patches of a layer.

Each step kriges the data, and data that the model made with the same gaps. The spectrum is right
when the innovations of the two have the same periodogram, which is the likelihood's own equation.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from ...arrays import Array, Image
from .field import PLANE, LayerField, Sample
from .roughness import VarianceEvidence, best_strengths, gap_share, local_sd
from .spectrum import FillSpectrum, Periodogram, scored
from .torus import Kriging

_FEWEST_STEPS = 4
_MOST_STEPS = 14  # each solves for the gaps once more
_SETTLED = 0.3  # in the parameters' sds: a shorter step is the last
# Each step's solves start from the last, and cut their error to this share, or to this floor.
_SHARE = 0.1
_FLOOR = 0.005
# A small image is simulated several times, so that the simulation adds little to its own noise.
_SIMULATED_CELLS = 8000
_MOST_SIMULATIONS = 6
_INDEPENDENT_CELLS = 1000  # the most that the cells count as, against the plane's prior
_CELLS_AS_ONE = 20  # This many cells count as one, because neighbours are alike.
# A field of long range has a slope by chance, which explains about this share of its variance.
_CHANCE_SLOPE = 0.1
_FEWEST_PAIRS = 10  # the fewest pairs of neighbours whose differences may give the unit
# The order p of the cepstral factor, by the least number of observed cells that it needs.
_ORDERS = {10_000: 5, 500: 3, 100: 1, 0: 0}


class LayerFit(NamedTuple):
    """A fitted field, and the size of the fit's last step, which shows whether it settled."""

    field: LayerField
    last_step: float  # in the parameters' sds


class _PatchState:
    """One sample's state during the fit. Each solve starts from the result of the last.

    Fields are in the fit's unit, and cover the whole torus.
    """

    def __init__(
        self, sample: Sample, residual: Array, noise: np.random.Generator, count: int
    ) -> None:
        self.torus = torus = sample.torus()
        self.pattern = torus.extended(sample.pattern)
        self.local_sd = np.sqrt(self.pattern)
        self._field = torus.extended(residual)
        self._terms = [torus.extended(term) for term in sample.terms]
        self._noises = noise.standard_normal((count, *torus.shape), np.float32)
        self._errors = np.zeros_like(self._noises)

    def krige(self, spectrum: FillSpectrum) -> None:
        """Krige the residual, and solve for each simulated noise with the same gaps."""
        self.kriging = Kriging(self.torus, spectrum.on(self.torus), self.local_sd)
        self.mean = self.kriging.solve(self._field, _SHARE, floor=_FLOOR)
        self._field = self.mean.field
        self._simulated = []
        for error, noise in zip(self._errors, self._noises, strict=True):
            solution = self.kriging.solve(error, _SHARE, noise, _FLOOR)
            error[:] = solution.field
            self._simulated.append(solution.innovations)

    def products(self) -> Array:
        """The matrix Z′ Σ⁻¹ Z, of shape (terms + 1, terms + 1).

        Z holds the terms X and then the residual u at the observed cells, and Σ is the covariance
        of those cells. Each entry is the inner product of the innovations of two kriged columns.
        """
        solutions = [self.kriging.solve(term, _SHARE) for term in self._terms]
        self._terms = [solution.field for solution in solutions]
        rows = np.array([kriged.innovations.ravel() for kriged in [*solutions, self.mean]], float)
        return rows @ rows.T

    def subtract(self, change: Array) -> None:
        """Update the kriged residual for a change in β: u ← u − X change."""
        for amount, term in zip(change.tolist(), self._terms, strict=True):
            self._field = self._field - amount * term
        innovations = self.kriging.whitened(self._field)
        self.mean = self.mean._replace(field=self._field, innovations=innovations)

    def loss(self) -> Array:
        """Two sums over the observed cells, whose ratio is `LayerField.loss`.

        The first sums the share of an innovation's variance that gaps hide, found by simulation.
        The second sums `gap_share`.
        """
        observed = self.torus.observed
        hidden = np.mean((np.array(self._simulated) + self._noises)[:, observed] ** 2, axis=0)
        return np.array([hidden.sum(), gap_share(self.kriging)[observed].sum()], float)

    def periodogram(self) -> Periodogram:
        """The periodogram of the mean's innovations, scaled by the newest estimate of s."""
        innovations: Image = self.mean.innovations * self.kriging.local_sd / self.local_sd
        return Periodogram.of(self.torus, innovations, self._simulated)


def _steps(images: Array) -> Array:
    """The differences between adjacent cells of each image, of shape (image, pair)."""
    return np.hstack([np.diff(images, axis=axis).reshape(len(images), -1) for axis in (1, 2)])


class _Start(NamedTuple):
    """The starting value of β, the means and sds of its prior, and the unit of the fit."""

    coefficients: Array
    prior_means: Array
    prior_sds: Array
    unit: float  # the size of differences between neighbours, once the terms are taken out


def _start(samples: Sequence[Sample], covariate_sds: Array) -> _Start:
    """Start β by least squares, mainly on differences between neighbours.

    The plane is then fitted again to the cells themselves. Under a long range the likelihood says
    little of a plane, and much of what it says is an effect of the torus. So the plane's prior is
    this estimate, with the sds that fewer independent cells would give. A slope that explains the
    share e of the residual variance is also multiplied by e / (e + _CHANCE_SLOPE).
    """
    images = [np.concatenate([sample.terms, [sample.values]]) for sample in samples]
    steps = np.hstack([_steps(image) for image in images])
    cells = np.hstack([image.reshape(len(image), -1) for image in images])
    steps, cells = (part[:, ~np.isnan(part[-1])] for part in (steps, cells))
    count = cells.shape[1]
    spread = cells[-1].std()
    prior_sds = np.r_[1e3 * spread, 2 * spread, 2 * spread, covariate_sds]
    step_size = spread
    if np.count_nonzero(steps[-1]) >= _FEWEST_PAIRS:
        step_size = np.sqrt(np.mean(steps[-1] ** 2))
    gram = steps @ steps.T / step_size**2 + cells @ cells.T / spread**2 / 10
    coefficients = np.linalg.solve(gram[:-1, :-1] + np.diag(prior_sds**-2), gram[:-1, -1])

    left = np.r_[-coefficients, 1] @ cells
    variance = max(left.var(), 1e-12 * spread**2)
    weight = min(_INDEPENDENT_CELLS / count, 1 / _CELLS_AS_ONE) / variance
    plane = cells[:PLANE]
    covariance = np.linalg.inv(weight * plane @ plane.T + np.diag(prior_sds[:PLANE] ** -2))
    coefficients[:PLANE] = covariance @ (weight * plane @ (left + coefficients[:PLANE] @ plane))
    explained = coefficients[1:PLANE] ** 2 * plane[1:].var(axis=1) / variance
    coefficients[1:PLANE] *= explained / (explained + _CHANCE_SLOPE)
    prior_sds[1:PLANE] = np.sqrt(covariance.diagonal())[1:]

    enough_pairs = steps.shape[1] >= max(count / 10, _FEWEST_PAIRS)
    left = np.r_[-coefficients, 1] @ (steps if enough_pairs else cells)
    unit = max(float(np.sqrt(np.mean(left**2) / 2)), 1e-6 * spread)
    return _Start(coefficients, np.r_[coefficients[:PLANE], 0 * covariate_sds], prior_sds, unit)


def fit(samples: Sequence[Sample], covariate_sds: Array, seed: int) -> LayerFit:
    """Fit β, the spectrum f and the windows' strengths ν, by turns until f settles.

    Each step kriges the samples, and then updates β, s and f. For β, whose prior has mean m and
    diagonal precision P, the update is generalised least squares:

        β ← β + (X′ Σ⁻¹ X + P)⁻¹ (X′ Σ⁻¹ (y − Xβ) − P (β − m))

    Here Σ is the covariance of the observed cells. The covariates' coefficients have priors of mean
    0 and sds `covariate_sds`. For the update of f, see `scored`.
    """
    rng = np.random.default_rng(seed)
    coefficients, prior_means, prior_sds, unit = _start(samples, covariate_sds)
    observed = sum(int(np.isfinite(sample.values).sum()) for sample in samples)
    count = int(np.clip(_SIMULATED_CELLS // observed, 1, _MOST_SIMULATIONS))
    patches = [
        _PatchState(
            sample, (sample.values - np.tensordot(coefficients, sample.terms, 1)) / unit, rng, count
        )
        for sample in samples
    ]
    order = next(order for least, order in _ORDERS.items() if observed >= least)
    rows, cols = (min(order, (side - 1) // 2) for side in samples[0].values.shape)
    spectrum = FillSpectrum.at_prior((rows, cols))
    prior_precisions = (unit / prior_sds) ** 2
    for step in range(_MOST_STEPS):
        for patch in patches:
            patch.krige(spectrum)
        if step > 0:  # before that, the spectrum is only a guess
            products = np.sum([patch.products() for patch in patches], axis=0)
            precision = products[:-1, :-1] + np.diag(prior_precisions)
            slope = products[:-1, -1] - prior_precisions * (coefficients - prior_means) / unit
            change = np.linalg.solve(precision, slope)
            coefficients = coefficients + unit * change
            for patch in patches:
                patch.subtract(change)
            loss, level, strengths = _update_local_sds(patches)
        before = spectrum
        spectrum, root = scored(before, [patch.periodogram() for patch in patches])
        moved = np.linalg.solve(root, spectrum.parameters - before.parameters)
        last_step = float(np.sqrt(np.mean(moved**2)))
        if step + 1 >= _FEWEST_STEPS and last_step < _SETTLED:
            break
    coefficient_root = unit * np.linalg.inv(np.linalg.cholesky(precision)).T
    field = LayerField(unit, coefficients, coefficient_root, spectrum, root, loss, level, strengths)
    return LayerFit(field, last_step)


def _update_local_sds(patches: Sequence[_PatchState]) -> tuple[float, float, Array]:
    """Estimate each patch's s anew. Returns the `loss`, `level` and `strengths` of `LayerField`."""
    hidden, share = np.sum([patch.loss() for patch in patches], axis=0)
    loss = float(hidden / max(share, 1e-9))
    evidence = [
        VarianceEvidence.of(patch.kriging, patch.mean, loss, patch.pattern) for patch in patches
    ]
    squares = sum(float(part.squares.sum()) for part in evidence)
    level = max(squares / sum(float(part.counts.sum()) for part in evidence), 1e-12)
    evidence = [part.over(level) for part in evidence]
    strengths = best_strengths(evidence)
    for patch, of_patch in zip(patches, evidence, strict=True):
        patch.local_sd = local_sd(of_patch, strengths)
    return loss, level, strengths
