"""On a large grid, sample the cepstrum of a whole product rather than that of its cepstral factor.

Many cells pin down the product's cepstral coefficients, each to 1 / N. In the factors' own
parameters that is a thin curved ridge; in these it is a round hill.

A learned prior scale may instead pin the factor's coefficients near zero, more tightly than the
data can. So their unit follows the prior's sd as that falls below the data's, and they follow the
other factors only as far as the data, and not the prior, decide them.
"""

from collections.abc import Sequence
from functools import cached_property
from typing import NamedTuple

import numpy as np
import pytensor.tensor as pt
from pytensor.graph import clone_replace

from ..arrays import Array, Cells
from ..distributions.gaussian import in_model
from ..ops.base import Tensor
from ..ops.frequency import graded_rule
from ..ops.tape.function import Function
from ..spectra import Cepstral, Spectrum
from ..spectra.base import Composite
from ..spectra.priors import Standardise, prior_scale_of, swappable
from .layout import PointLayout
from .targets.target import FreeSpectrum, Target

# With fewer cells the priors matter, and their own scales serve better.
_FEWEST_CELLS = 10_000
# A coefficient's variance given n cells is 1 / n, or several times that if there is a nugget.
_VARIANCE_A_CELL = 4.0


class _AffineMap(NamedTuple):
    """A layout's coordinates at `places` are slope * coordinates + offset.

    Both are tensors of the layout's point, and depend on none of the coordinates that are mapped.
    """

    places: Cells
    slope: Tensor
    offset: Tensor
    has_learned_scale: bool


class ProductCoordinates:
    """A point that differs from a layout's only in each free theta."""

    def __init__(self, layout: PointLayout, maps: Sequence[_AffineMap]) -> None:
        self._layout = layout
        self._places = np.concatenate([one.places for one in maps])
        self._slopes = pt.concatenate([one.slope for one in maps])
        self._offsets = pt.concatenate([one.offset for one in maps])
        self.needs_anchor = any(one.has_learned_scale for one in maps)
        self.point = layout.point.type("product_point")
        slopes, offsets = clone_replace([self._slopes, self._offsets], {layout.point: self.point})
        mapped = self.point[self._places]
        self._layout_point = pt.specify_shape(
            mapped.set(slopes * mapped + offsets), layout.point.type.shape
        )
        self.log_jacobian = pt.log(slopes).sum()

    @classmethod
    def of(cls, target: Target, anchor: Array | None = None) -> "ProductCoordinates | None":
        """None where they would not help. `anchor` is a point near the mode."""
        if target.count < _FEWEST_CELLS:
            return None
        layout = target.graph.layout
        spectra = target.graph.free_spectra
        thetas: dict[Tensor, tuple[FreeSpectrum, str]] = {}
        for spectrum in spectra:
            for name in spectrum.copies[0]._named_like(Cepstral, "theta"):
                theta = spectrum.variables.get(name)
                if theta is not None and isinstance(layout.transforms[theta], Standardise):
                    thetas.setdefault(theta, (spectrum, name))
        cells_each = target.count / sum(len(spectrum.copies) for spectrum in spectra)
        mapped = layout.places(thetas.__contains__)
        maps = []
        for spectrum, name in thetas.values():
            if affine := _affine_map(layout, spectrum, name, cells_each, anchor, mapped):
                maps.append(affine)
        return cls(layout, maps) if maps else None

    def substitute(self, tensors: Sequence[Tensor]) -> list[Tensor]:
        """Tensors of the layout's point, as tensors of this one."""
        return clone_replace(list(tensors), {self._layout.point: self._layout_point})

    @cached_property
    def from_layout(self) -> Function:
        """From the layout's point to this one."""
        mapped = self._layout.point[self._places]
        return Function(self._layout.point, mapped.set((mapped - self._offsets) / self._slopes))


def _affine_map(
    layout: PointLayout,
    spectrum: FreeSpectrum,
    name: str,
    cells: float,
    anchor: Array | None,
    mapped: Cells,
) -> _AffineMap | None:
    """The map theta = gain * coordinates - shift, written for the standardised theta.

    It is None if the gain or the shift would depend on any of the `mapped` coordinates.
    """
    theta = spectrum.variables[name]
    *_, prior_mean, prior_sd = theta.owner.inputs
    shifts = pt.stack([_others_cepstrum(copy, name) for copy in spectrum.copies])
    (shift,) = in_model(layout.model, [shifts])
    if np.isin(layout.places_behind([prior_mean, prior_sd, shift]), mapped).any():
        return None
    has_learned_scale = len(layout.places_behind([prior_scale_of(theta)])) > 0
    prior_mean, prior_sd, shift = layout.at_point([prior_mean, prior_sd, shift])
    gain = prior_sd / pt.sqrt(prior_sd**2 + swappable(_VARIANCE_A_CELL / cells, "variance"))
    lags = spectrum.copies[0]._named()[name].component.lags
    shape = (len(spectrum.copies), len(lags))
    if has_learned_scale:
        origin = np.zeros(shape) if anchor is None else Function(layout.point, shift)(anchor)
        share = swappable(float(anchor is not None), "anchored") * gain**2
        shift = pt.switch(lags.any(axis=1), share * (shift - swappable(origin, "origin")), shift)
    slope = gain / prior_sd + np.zeros(shape)
    offset = -(shift + prior_mean) / prior_sd + np.zeros(shape)
    return _AffineMap(layout.places_of(theta), slope.ravel(), offset.ravel(), has_learned_scale)


def _others_cepstrum(spectrum: Spectrum, name: str) -> Tensor:
    """The cepstral coefficients of a product's other factors, at its cepstral factor's lags.

    At lag (j, k) this is the mean of log f(ω₁, ω₂) cos(j ω₁) cos(k ω₂), where f is the product of
    those factors. The quadrature is rough, and gives only the mirror-symmetric part. That is
    enough, because any shift leaves the posterior as it is.
    """
    part = spectrum._named()[name].component
    term = next(term for term in spectrum._terms if any(factor is part for factor in term))
    others = tuple(factor for factor in term if not isinstance(factor, Cepstral))
    if not others:
        return pt.zeros(len(part.lags))
    nodes, weights = graded_rule(0, False)
    down, across = (np.cos(np.outer(lags, nodes)) * weights for lags in part.lags.T)
    return (pt.dot(down, Composite((others,)).log_density(nodes, nodes)) * across).sum(axis=1)
