"""The tensors that both surrogates are made of: the bands' variances, and log q given those."""

from collections.abc import Sequence

import numpy as np
import pytensor
import pytensor.tensor as pt
from numpy.typing import ArrayLike

from ...arrays import Array
from ...ops.base import Tensor
from ...spectra import Cepstral, CustomSpectrum, Spectrum
from .bands import Bands
from .correction import SOFTENING, Base, Correction

# The correction's components: more follow the exact likelihood further, and make a step dearer.
_COMPONENTS_A_PARAMETER = 1.25
_SPARE_COMPONENTS = 16
_MOST_COMPONENTS = 200


def varying(value: ArrayLike) -> Tensor:
    """Numbers whose shape may change, so that another grid needs no other graph."""
    return pytensor.shared(np.ascontiguousarray(value, dtype=float), borrow=True)


def _levelled(value: Tensor, reach: Tensor) -> Tensor:
    """The value itself within ±reach. Any excess e beyond that is replaced by tanh(e)."""
    within = pt.maximum(pt.minimum(value, reach), -reach)
    return within + pt.tanh(value - within)


def surrogate_value(
    v: Tensor, base: Base, correction: Correction, spans: Sequence[tuple[int, int]]
) -> Tensor:
    """log q less the log prior, up to a constant, from the vector v of variances.

        -½ Σ (n log v + S / v) + a'z + ½ z'Bz

    n and S are the base's counts and squares, and z = P φ - origin. With r = v / typical, φ holds
    log r and c log(1 + (1 / r - 1 + log r) / c), where c is `SOFTENING`. Note that `ratios` below
    is 1 / r. P has a block for each of the `spans` of v. Each of the correction's two terms levels
    off at its own reach from its mean.
    """
    typical, origin, slopes, curvature, means, reaches, constant, bases = correction
    ratios = typical / v
    logs = -pt.log(ratios)
    excess = SOFTENING * pt.log(1 + (ratios - 1 + logs) / SOFTENING)
    whittle = -0.5 * (base.counts @ logs + (base.squares / typical) @ ratios)
    phi = [pt.concatenate([logs[start:stop], excess[start:stop]]) for start, stop in spans]
    z = pt.concatenate([basis @ part for basis, part in zip(bases, phi, strict=True)]) - origin
    terms = pt.stack([slopes @ z, z @ (curvature @ z) / 2])
    return whittle + _levelled(terms - means, reaches).sum() + constant[0]


def bands_for(spectrum: Spectrum, response: Array) -> Bands:
    parts = spectrum._components
    order = np.max([(3, 3), *(p.order for p in parts if isinstance(p, Cepstral))], axis=0)
    finest = 3 * order + 1
    if any(isinstance(part, CustomSpectrum) for part in parts):
        finest *= 2
    return Bands.of(response - np.nanmean(response), finest)


def band_variances(bands: Bands, spectrum: Spectrum) -> Tensor:
    """The spectrum's mean f over each band, as a vector."""
    density = spectrum._rough().density(varying(bands.rows.nodes), varying(bands.col_nodes))
    return (varying(bands.rows.mixing) @ density @ varying(bands.col_mixing.T)).ravel()


def components_for(parameters: int) -> int:
    return min(int(_COMPONENTS_A_PARAMETER * parameters) + _SPARE_COMPONENTS, _MOST_COMPONENTS)
