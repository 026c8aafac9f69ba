"""What is learned of one layer, in a form that fills any patch of it."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any, Protocol

import numpy as np
from scipy import fft, linalg

from ...arrays import Array, Mask
from ...errors import DataWarning, warn
from .borrowing import DetailRegression
from .calibration import calibrate
from .field import PLANE, LayerField, PatchEstimate, Sample
from .fitting import fit
from .in_time import InTime
from .layers import Neighbours
from .patches import Patch

_VAGUE = 10.0  # a coefficient's prior sd, as a multiple of sd(values) / sd(its covariate)
_FADED = 0.05
# What is borrowed counts in full where it leaves this share of the variance, and not at all at 1.
_CLEAR_GAIN = 0.7


class Filler(Protocol):
    """A fitted model of one layer, which can fill any patch of that layer."""

    def __call__(self, patch: Patch, cells: Mask, draws: int, seed: Sequence[int]) -> PatchEstimate:
        """Estimate the patch. The variance is needed only at the `cells`."""


@dataclass(frozen=True)
class FlatFiller:
    """Fills every gap with one value, and a variance of 0."""

    value: float

    def __call__(self, patch: Patch, cells: Mask, draws: int, seed: Sequence[int]) -> PatchEstimate:
        lacking = np.isnan(patch.covariates).any(axis=0)
        return PatchEstimate(np.where(lacking, np.nan, self.value), np.zeros(lacking.shape))


@dataclass(frozen=True)
class TimeFiller:
    """Fills a layer that has almost no data, by kriging in time from the other layers."""

    in_time: InTime

    def __call__(self, patch: Patch, cells: Mask, draws: int, seed: Sequence[int]) -> PatchEstimate:
        return PatchEstimate(*self.in_time(patch.others))


def _independent(terms: Array) -> np.ndarray:
    """The indices of the rows of `terms` (term, cell) that add something to earlier rows.

    A row is dropped if it is constant, or nearly a linear combination of those before it. At most
    one row is kept for every ten cells.
    """
    kept = list[int]()
    centred = terms - terms.mean(axis=1, keepdims=True)
    for i, term in enumerate(centred):
        left = term - centred[kept].T @ linalg.lstsq(centred[kept].T, term)[0] if kept else term
        distinct = left @ left > 1e-6 * term @ term + 1e-20 * terms[i] @ terms[i]
        if distinct and len(kept) < len(term) // 10:
            kept.append(i)
    return np.array(kept, int)


@dataclass(frozen=True)
class TrendTerms:
    """The trend's terms X: a constant, a plane, and the centred covariates that add to them."""

    scene_shape: tuple[int, int]
    slopes: tuple[bool, bool]  # whether the plane may slope along each axis
    used: np.ndarray  # the indices of the covariates that are used
    centres: Array  # their means over the observed cells

    def plane(self, patch: Patch) -> Array:
        """The constant and the two coordinates, (3, rows, cols). Across the scene, each spans ±1.

        A coordinate along which the plane may not slope is 0.
        """
        places = np.indices(patch.values.shape) + np.reshape(patch.corner, (2, 1, 1))
        sides = np.reshape(self.scene_shape, (2, 1, 1))
        centred = ((2 * places + 1) / sides - 1) * np.reshape(self.slopes, (2, 1, 1))
        return np.array([np.ones(patch.values.shape), *centred])

    @classmethod
    def learn(
        cls, scene: Patch, patches: Sequence[Patch], covariates: Sequence[Array], sloping: bool
    ) -> "TrendTerms":
        slopes = sloping, sloping and not scene.wraps
        terms = cls(scene.values.shape, slopes, np.zeros(0, int), np.zeros(0))
        columns = []
        for patch, patch_covariates in zip(patches, covariates, strict=True):
            columns.append(
                np.concatenate([terms.plane(patch), patch_covariates])[:, ~np.isnan(patch.usable)]
            )
        cells = np.hstack(columns)
        used = _independent(cells)
        used = used[used >= PLANE]
        return replace(terms, used=used - PLANE, centres=cells[used].mean(axis=1))

    def sample(self, patch: Patch, covariates: Array, pattern: Array | None = None) -> Sample:
        """The patch as the model sees it. Cells that lack a covariate get a trend of NaN."""
        centred = covariates[self.used] - self.centres[:, None, None]
        terms = np.concatenate([self.plane(patch), centred])
        terms[0, np.isnan(patch.covariates).any(axis=0)] = np.nan
        pattern = np.ones(patch.values.shape) if pattern is None else pattern
        shape = patch.values.shape
        down, across = (
            start > 0 and start + length < side
            for start, length, side in zip(patch.corner, shape, self.scene_shape, strict=True)
        )
        is_tile = shape != self.scene_shape
        return Sample(patch.usable, terms, pattern, patch.wraps, is_tile, (down, across))


def _fitted(samples: Sequence[Sample], seed: int) -> tuple[LayerField, dict[str, Any]]:
    """Fit and calibrate a field, and return it with the `attrs` that describe it."""
    cells = np.hstack(
        [np.r_[sample.terms, [sample.values]][:, ~np.isnan(sample.values)] for sample in samples]
    )
    sds = cells[PLANE:].std(axis=1)
    field, last_step = fit(samples, _VAGUE * sds[-1] / sds[:-1], seed)
    widening, coverage = calibrate(field, samples, seed)
    attrs = {
        "solver": "torus",
        "spectrum": str(field.spectrum),
        "wrap_correlation": _wrap_correlation(field, samples[0]),
        "r_hat": float(np.hypot(1, last_step)),
        "held_out_coverage": coverage,
        "sd_widening": widening,
    }
    return field._replace(widening=widening), attrs


def _wrap_correlation(field: LayerField, sample: Sample) -> float:
    """The largest correlation that the torus puts between opposite edges, across the padding."""
    torus = sample.torus()
    correlations = fft.irfft2(field.spectrum.on(torus), torus.shape)
    down, across = np.subtract(torus.shape, sample.values.shape)
    edges = [correlations[down + 1, 0] if down else 0, correlations[0, across + 1] if across else 0]
    return float(np.max(np.abs(edges)) / correlations[0, 0])


@dataclass(frozen=True)
class FieldFiller:
    """Fills a layer from its own cells and any covariates, without the other layers."""

    terms: TrendTerms
    field: LayerField
    attrs: dict[str, Any]

    @classmethod
    def learn(cls, scene: Patch, patches: Sequence[Patch], seed: int) -> "FieldFiller":
        terms = TrendTerms.learn(
            scene, patches, [patch.covariates for patch in patches], sloping=True
        )
        if unused := [i + 1 for i in range(len(scene.covariates)) if i not in terms.used]:
            warn(
                f"Covariates {unused}, counting from 1, are not used: over the observed cells they "
                "are constant, a plane or a sum of the others, or the cells are too few.",
                DataWarning,
            )
        return cls(
            terms,
            *_fitted([terms.sample(sampled, sampled.covariates) for sampled in patches], seed),
        )

    def __call__(self, patch: Patch, cells: Mask, draws: int, seed: Sequence[int]) -> PatchEstimate:
        return self.field.estimate(self.terms.sample(patch, patch.covariates), cells, draws, seed)

    def reach(self) -> int:
        """The distance past which the correlation is below 0.05, up to 256 cells."""
        correlations = self.field.spectrum.correlations(1024)[:257, :257]
        return int(np.argwhere(abs(correlations) > _FADED).max()) + 1


@dataclass(frozen=True)
class BorrowingFiller:
    """Fills a layer with the other layers as covariates, wherever that is surer than without."""

    alone: FieldFiller
    regression: DetailRegression
    terms: TrendTerms
    field: LayerField
    attrs: dict[str, Any]

    @classmethod
    def learn(
        cls,
        scene: Patch,
        patches: Sequence[Patch],
        alone: FieldFiller,
        neighbours: Neighbours,
        seed: int,
    ) -> "BorrowingFiller":
        stacks = [patch.others for patch in patches]
        regression = DetailRegression.learn(neighbours, [patch.usable for patch in patches], stacks)
        borrowed = [regression(stack) for stack in stacks]
        covariates = [
            np.r_[p.covariates, b.covariates] for p, b in zip(patches, borrowed, strict=True)
        ]
        # The other layers carry the trend, and a plane of what is left extrapolates badly.
        terms = TrendTerms.learn(scene, patches, covariates, sloping=False)
        samples = list(map(terms.sample, patches, covariates, [loan.pattern for loan in borrowed]))
        return cls(alone, regression, terms, *_fitted(samples, seed))

    def __call__(self, patch: Patch, cells: Mask, draws: int, seed: Sequence[int]) -> PatchEstimate:
        """Blend, cell by cell, the fill that borrows with the fill of the layer alone.

        With v₀ the variance of the layer alone, the borrowing fill has the variance

            v = optimism · (its field's variance) + lost_share · v₀

        Its weight in both the mean and the variance is (1 − v / v₀) / (1 − _CLEAR_GAIN), clipped to
        lie between 0 and 1.
        """
        covariates, pattern, lost_share = self.regression(patch.others)
        sample = self.terms.sample(patch, np.r_[patch.covariates, covariates], pattern)
        alone = self.alone(patch, cells, draws, seed)
        helped = self.field.estimate(sample, cells, draws, seed)
        variance = self.regression.optimism * helped.variance + lost_share * alone.variance
        share = np.clip((1 - variance / alone.variance) / (1 - _CLEAR_GAIN), 0, 1)
        return PatchEstimate(
            share * helped.mean + (1 - share) * alone.mean,
            share * variance + (1 - share) * alone.variance,
            max(alone.sd_error, helped.sd_error),
            max(alone.solver_error, helped.solver_error),
        )
