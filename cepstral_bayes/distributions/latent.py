"""A non-centred latent field, for counts, presence and any other likelihood."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pytensor.compile.ops import ViewOp
from pytensor.graph.basic import Variable
from pytensor.graph.op import Op
from pytensor.raise_op import CheckAndRaise
from pytensor.scalar import Identity

from ..errors import InputError
from ..ops.base import Tensor
from ..ops.cepstrum import Pair, as_pair
from ..ops.frequency import hartley
from ..spectra.base import Spectrum, add_priors
from ..spectra.defaults import require_spectrum, takes_scale_from_data
from ..spectra.roles import Role, with_role
from .coordinates import require_even_grid
from .gaussian import current_value


class LatentFieldInfo(NamedTuple):
    """What is known of a model's `LatentField`."""

    name: str
    white: str  # the name of its free variable
    spectrum: Spectrum
    shape: tuple[int, int]
    torus: tuple[int, int]
    has_default_scale: bool  # whether a default prior takes its variance to be about 1
    signal: Tensor = None  # the field, as the rest of the model uses it


def latent_fields(model: pm.Model) -> list[LatentFieldInfo]:
    """Find each `LatentField` of a model, and the tensor by which the model uses it."""
    fields = []
    for rv in model.free_RVs:
        latent = getattr(rv.tag, "cepstral_bayes_latent", None)
        if latent is None or latent.name not in model.named_vars:
            continue
        # In a copy of a model, the named variable is only a view, which the rest of the model
        # does not use. The field itself is the tensor behind that view.
        signal = model.named_vars[latent.name]
        while signal.owner is not None and _is_view(signal.owner.op):
            signal = signal.owner.inputs[0]
        fields.append(latent._replace(signal=signal))
    return fields


def _is_view(op: Op) -> bool:
    return isinstance(op, ViewOp) or isinstance(getattr(op, "scalar_op", None), Identity)


def latent_torus(
    shape: tuple[int, ...], padding: Pair | None = None, least: int = 12
) -> tuple[int, int]:
    """Return the shape of the padded grid.

    By default a side is padded by its own length, but by at least `least` cells and at most 32. A
    side of length 1 is not padded.
    """
    if padding is None:
        pads = [min(max(n, least), 32) if n > 1 else 0 for n in shape]
    else:
        pads = list(as_pair(padding, "padding"))
    return shape[0] + pads[0], shape[1] + pads[1]


def colour(
    spectrum: Spectrum, white: Tensor, torus: tuple[int, int], shape: tuple[int, ...]
) -> Tensor:
    """Turn standard normal coefficients `white`, of the torus's shape, into a field on the grid.

    The field is H(sqrt(F) white), cropped to `shape`. H is the Hartley transform, and F is the
    spectrum at the torus's Fourier frequencies.
    """
    frequencies = [2 * np.pi * np.fft.fftfreq(n) for n in torus]
    return hartley(white * pt.exp(0.5 * spectrum.log_density(*frequencies)), torus, shape)


def _sides(shape: Sequence[int | Tensor] | None, dims: Sequence[str] | None) -> list[Tensor]:
    """The numbers of rows and of columns, each an integer or a tensor of data."""
    lengths = pm.modelcontext(None).dim_lengths
    named = [] if dims is None else [lengths.get(dim) for dim in dims]
    sides = named
    if shape is not None:
        sides = list(shape) if np.iterable(shape) else []
    sizes = [None if side is None else current_value(side) for side in sides]
    if len(sizes) != 2 or any(size is None or size.ndim or size < 1 or size % 1 for size in sizes):
        raise InputError(
            "A latent field needs shape=(rows, cols), in whole numbers or from data, or two dims "
            "that the model has."
        )
    for dim, length, size in zip(dims or (), named, sizes, strict=False):
        if length is not None and current_value(length) != size:
            raise InputError(
                f"shape has {size} for {dim}, whose length is {current_value(length)}. Give "
                "either shape or dims."
            )
    return sides


def LatentField(
    name: str,
    spectrum: Spectrum,
    *,
    shape: tuple[int, int] | None = None,
    dims: Sequence[str] | None = None,
    padding: Pair | None = None,
) -> Tensor:
    """Add a zero-mean Gaussian field to the model in context, in a form that NUTS samples well.

    The free variable, ``{name}_white``, holds standard normal Fourier coefficients on a padded
    grid. The field wraps round that grid, so this is an approximation: opposite edges gain the
    correlation that the spectrum has at lag ``padding + 1``. Read it off `spectrum.acf`.

    Parameters
    ----------
    name : str
    spectrum : Spectrum
        Parameters that are left out get default priors for a field of variance about 1.
    shape : (int, int), optional
    dims : (str, str), optional
        One of `shape` and `dims` is needed.
    padding : int or (int, int), optional
        Extra rows and columns. By default as many as the grid has, from 12 to 32.

    Returns
    -------
    tensor
        The field on the grid, a `pm.Deterministic`.
    """
    require_spectrum(spectrum)
    sides = _sides(shape, dims)
    require_even_grid(name, dims)
    grid = int(current_value(sides[0])), int(current_value(sides[1]))
    has_default_scale = takes_scale_from_data(spectrum)
    spectrum = spectrum.with_values(**add_priors(spectrum, 1.0, f"{name}_"))
    torus = latent_torus(grid, padding)
    white = with_role(pm.Normal(f"{name}_white", shape=torus), Role.NOISE)
    field = colour(spectrum, white, torus, grid)
    if shape is not None and any(isinstance(side, Variable) for side in sides):
        refusal = f"{name} was built for a grid of {grid}. For other data, build the model afresh."
        field = CheckAndRaise(InputError, refusal)(field, pt.eq(pt.stack(sides), grid).all())
    field = pm.Deterministic(name, field, dims=dims)
    white.tag.cepstral_bayes_latent = LatentFieldInfo(
        field.name, white.name, spectrum, grid, torus, has_default_scale
    )
    return field
