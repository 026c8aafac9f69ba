"""Hiding observed cells and filling them again, to learn how far the model's sds can be trusted.

The local variance is learned afresh without them. So their errors show its uncertainty, and the
heavy tails that come with it.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy import ndimage, special

from ...arrays import Array, Mask
from .field import PLANE, LayerField, Sample

_Z_95 = float(special.ndtri(0.975))
_FOLDS = 4  # each hides a quarter of the observed cells
_ENOUGH_CELLS = 12_000  # Once this many have been hidden, no further fold is tried.
_DRAWS = 4
_LARGEST_BLOB = 4.0
_USUAL_LOG = 0.1  # the prior mean of log c, over many images
_LOG_SD = 0.12  # its prior sd: a larger one follows a few hidden cells more closely
_ONE_CELL_SD = 1.0  # the sd of an estimate of log c from one cell
_CELLS_AS_ONE = 8  # This many cells count as one, because neighbours' errors are alike.


class Calibration(NamedTuple):
    """The factor c that widens the sds, and the coverage that was found without it."""

    widening: float  # c is at least 1, because small hidden blobs say little about deep gaps.
    coverage: float  # of the hidden cells, by 95% intervals before they were widened


def _folds(sample: Sample, rng: np.random.Generator) -> list[Mask]:
    """Four masks, each of which hides a quarter of the observed cells.

    The hidden cells form blobs about as deep as the real gaps, if those are small.
    """
    gaps = np.isnan(sample.values)
    depth = np.median(ndimage.distance_transform_edt(gaps)[gaps]) if gaps.any() else np.inf
    width = min(1.5 * (depth - 0.7), _LARGEST_BLOB, max(gaps.shape) / 16)
    sky = ndimage.gaussian_filter(rng.standard_normal(gaps.shape), width)
    # Each fold is the top quarter of a smooth random field. A middle one would be thin contours.
    other = ndimage.gaussian_filter(rng.standard_normal(gaps.shape), width)
    skies = sky, -sky, other, -other
    return [
        (cloudiness > np.quantile(cloudiness[~gaps], 1 - 1 / _FOLDS)) & ~gaps
        for cloudiness in skies
    ]


def _errors(field: LayerField, sample: Sample, hidden: Mask, rng: np.random.Generator) -> Array:
    """Fill the `hidden` cells, and return |value − mean| / sd at each, on a normal's scale."""
    without = sample._replace(values=np.where(hidden, np.nan, sample.values))
    estimate = field.estimate(without, hidden, _DRAWS, rng, roughly=True)
    errors = np.abs(sample.values - estimate.mean)[hidden] / np.sqrt(estimate.variance[hidden])
    # With sds from so few draws, even a right model's errors would follow Student's t.
    degrees_of_freedom = np.clip(0.5 / (estimate.sd_error**2 + 1e-9), _DRAWS, None)
    return errors * _Z_95 / special.stdtrit(degrees_of_freedom, 0.975)


def calibrate(field: LayerField, samples: Sequence[Sample], seed: int) -> Calibration:
    """Find the factor c by which the sds must widen for 95% intervals to cover hidden cells.

    With q the 95% quantile of the n standardised absolute errors,

        log c = t log(q / 1.96) + (1 − t) _USUAL_LOG

    The weight t is that of a normal prior with sd _LOG_SD against n / _CELLS_AS_ONE independent
    cells. Last, c is raised if need be to the ratio of Student's 97.5% quantile to the normal's.
    """
    rng = np.random.default_rng([seed, 1])
    parts = list[Array]()
    for fold in zip(*(_folds(sample, rng) for sample in samples), strict=True):
        parts += [_errors(field, *pair, rng) for pair in zip(samples, fold, strict=True)]
        if sum(map(len, parts)) >= _ENOUGH_CELLS:
            break
    errors = np.concatenate(parts)
    needed = np.log(max(np.quantile(errors, 0.95) / _Z_95, 1e-3))
    trust = 1 / (1 + _ONE_CELL_SD**2 * _CELLS_AS_ONE / len(errors) / _LOG_SD**2)
    widening = np.exp(trust * needed + (1 - trust) * _USUAL_LOG)
    # A variance from very few cells is known only as Student's t allows.
    observed = sum(np.count_nonzero(~np.isnan(sample.values)) for sample in samples)
    least = special.stdtrit(observed - PLANE, 0.975) / _Z_95
    return Calibration(float(max(widening, least)), float(np.mean(errors < _Z_95)))
