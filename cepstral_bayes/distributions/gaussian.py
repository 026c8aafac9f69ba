"""The stationary Gaussian field as a PyMC distribution."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from numpy.typing import ArrayLike
from pymc.distributions.dist_math import check_parameters
from pymc.distributions.distribution import SymbolicRandomVariable, _support_point
from pymc.distributions.shape_utils import rv_size_is_none
from pymc.logprob.abstract import _logprob
from pymc.pytensorf import normalize_rng_param
from pytensor.compile import SharedVariable
from pytensor.graph import graph_replace
from pytensor.graph.basic import Constant, Variable
from pytensor.graph.traversal import ancestors, graph_inputs
from pytensor.raise_op import CheckAndRaise
from pytensor.tensor.elemwise import DimShuffle
from pytensor.tensor.random.utils import normalize_size_param

from ..arrays import Array
from ..data.tables.numbers import usual_no_data
from ..errors import DataWarning, InputError, warn
from ..ops.base import Tensor, as_float
from ..ops.likelihood import (
    CirculantColour,
    Colour,
    FieldDensities,
    IterativeLogDensity,
    LogDensity,
)
from ..ops.series import sides
from ..ops.user_graphs import is_random
from ..ops.whittle import whittle_log_density
from ..solvers.fourier import WIDEST_LEVINSON
from ..solvers.interface import choose_exact
from ..spectra.base import Spectrum, add_priors
from ..spectra.defaults import require_spectrum, takes_scale_from_data
from .coordinates import require_even_grid, without_labels
from .prior_scale import residual_variance

SOLVERS = ("auto", "dense", "levinson", "iterative", "whittle")
_UNSCALED = np.ones((1, 1))


def current_value(tensor: ArrayLike | Tensor) -> Any:
    """A tensor's value now, or None if it depends on anything but data and shapes."""
    if not isinstance(tensor, Variable):
        return np.asarray(tensor)
    known = all(isinstance(leaf, Constant | SharedVariable) for leaf in graph_inputs([tensor]))
    # A generator is a shared variable like any data, but a draw from it is not the value.
    if not known or is_random([tensor]):
        return None
    return tensor.eval(mode="FAST_COMPILE")


def in_model(model: pm.Model, tensors: Sequence[Tensor]) -> list[Tensor]:
    """Rewrite a spectrum's tensors so that they use this model's variables of the same names.

    This is needed because `pm.observe` and `pm.do` copy a model's variables.
    """
    named = model.named_vars
    blockers = [v for v in ancestors(tensors) if v.name in named]
    copied = {
        v: named[v.name] for v in ancestors(tensors, blockers) if named.get(v.name, v) is not v
    }
    return graph_replace(list(tensors), copied) if copied else list(tensors)


class GaussianFieldRV(SymbolicRandomVariable):
    """The random variable behind `GaussianField`: mu + scale * (a field with the given acf)."""

    name = "gaussian_field"
    extended_signature = "[rng],[size],(m,n),(a,b),(p,q)->[rng],(m,n)"
    _print_name = ("GaussianField", "\\operatorname{GaussianField}")

    def __init__(
        self,
        *args: Any,
        solver: str,
        grid: tuple[int, int],
        spectrum: Spectrum | None,
        **kwargs: Any,
    ) -> None:
        # The density needs only the acf. The spectrum is kept for checks and prediction.
        self.solver = solver
        self.grid = grid
        self.spectrum = spectrum
        super().__init__(*args, **kwargs)

    def __eq__(self, other: object) -> bool:
        return super().__eq__(other) is True and self.solver == getattr(other, "solver", None)

    def __hash__(self) -> int:
        return hash((super().__hash__(), self.solver))

    @classmethod
    def rv_op(
        cls,
        mu: Tensor,
        acf: Tensor,
        scale: Tensor = _UNSCALED,
        *,
        size: Tensor = None,
        rng: Tensor = None,
        solver: str = "auto",
        grid: tuple[int, int] = (1, 1),
        spectrum: Spectrum | None = None,
    ) -> Tensor:
        rng = normalize_rng_param(rng)
        size = normalize_size_param(size)
        scale = pt.as_tensor(scale)
        mean = mu.type()
        covariance = acf.type()
        stretch = scale.type()
        length = size if rv_size_is_none(size) else size.type()
        batch = sides(mean)[:-2] if rv_size_is_none(size) else list(length)
        circulant = solver not in ("dense", "levinson") and min(grid) > WIDEST_LEVINSON
        noise_shape = sides(covariance) if circulant else sides(mean)[-2:]
        count = pt.prod(batch) if batch else 1
        next_rng, noise = pt.random.normal(
            size=(count, *noise_shape), rng=rng, return_next_rng=True
        )
        fields = (CirculantColour if circulant else Colour)()(covariance, noise)
        draws = mean + stretch * fields.reshape((*batch, *sides(mean)[-2:]))
        op = cls(
            inputs=[rng, length, mean, covariance, stretch],
            outputs=[next_rng, draws],
            solver=solver,
            grid=grid,
            spectrum=spectrum,
        )
        return op(rng, size, mu, acf, scale)

    def rebuild_rv(self, *args: Any, **kwargs: Any) -> Tensor:
        return self.rv_op(
            *args, **kwargs, solver=self.solver, grid=self.grid, spectrum=self.spectrum
        )


class FieldParameters(NamedTuple):
    """The tensors on which a `GaussianField` variable depends."""

    mu: Tensor
    acf: Tensor
    scale: Tensor

    @classmethod
    def of(cls, field: Tensor) -> "FieldParameters":
        _rng, _size, mu, acf, scale = field.owner.inputs
        return cls(mu, acf, scale)


class GaussianField(pm.Continuous):
    """A stationary Gaussian field on a grid: the last two axes. Leading axes are replicates.

    Parameters
    ----------
    spectrum : Spectrum
        A parameter that is left out, or is a `Prior`, becomes a variable named after the
        field, such as ``y_theta``. Default priors are scaled to the data's variance about
        the best-fitting `mu`.
    mu : tensor_like
        The mean; it broadcasts against the grid.
    scale : tensor_like, optional
        A positive number for each cell, which multiplies the whole field there, nugget included.
        It broadcasts as `mu` does. Leave the overall variance to either this or the spectrum.
    solver : {"auto", "dense", "levinson", "iterative", "whittle"}
        "iterative" is for large complete grids. "whittle" is an approximate likelihood.
    observed : array or tensor, optional
        NaN marks a gap. Gaps are integrated out, not sampled.

    Examples
    --------
    >>> import cepstral_bayes as cb
    >>> field = cb.GaussianField.dist(cb.AR1(rho=(0.8, 0.3)), mu=1.0, shape=(4, 5))
    >>> pm.draw(field, random_seed=1).shape
    (4, 5)
    """

    rv_type = GaussianFieldRV
    rv_op = GaussianFieldRV.rv_op

    def __new__(
        cls, name: str, spectrum: Spectrum, *args: Any, observed: Any = None, **kwargs: Any
    ) -> Tensor:
        require_spectrum(spectrum)
        mu = args[0] if args else kwargs.get("mu", 0.0)
        scale = kwargs.get("scale")
        require_even_grid(name, kwargs.get("dims"), observed, mu=mu, scale=scale)
        # Data may come later, by `pm.observe`. The fit then verifies this variance like any other.
        left_over = 1.0 if takes_scale_from_data(spectrum) else None
        squared_scale = 1.0
        if observed is not None:
            if not isinstance(observed, Variable):
                # PyMC would impute the NaN cells of an array, but it leaves a tensor alone.
                masked = np.ma.asarray(without_labels(observed), dtype=float)
                _warn_of_a_code(name, masked.compressed())
                observed = pt.constant(masked.filled(np.nan))
            values = current_value(observed)
            if values is not None:
                _check_observed(name, values)
                squared_scale = _mean_square_of_scale(name, values, without_labels(scale))
                if takes_scale_from_data(spectrum):
                    left_over = residual_variance(values, without_labels(mu))
        if any(parameter.free for parameter in spectrum.parameters.values()):
            variance = (left_over or 1.0) / squared_scale
            spectrum = spectrum.with_values(**add_priors(spectrum, variance, f"{name}_"))
        field = super().__new__(cls, name, spectrum, *args, observed=observed, **kwargs)
        field.tag.cepstral_bayes_residual_variance = left_over
        return field

    @classmethod
    def dist(
        cls,
        spectrum: Spectrum,
        mu: ArrayLike | Tensor = 0.0,
        *,
        scale: ArrayLike | Tensor | None = None,
        solver: str = "auto",
        **kwargs: Any,
    ) -> Tensor:
        """The field outside a model, for `pm.logp` and `pm.draw`."""
        require_spectrum(spectrum)
        if solver not in SOLVERS:
            raise InputError(f"solver must be one of {SOLVERS}; got {solver!r}.")
        mu = as_float(without_labels(mu))
        shape = kwargs.get("shape")
        if scale is None:
            scale = pt.constant(_UNSCALED)
        else:
            scale = pt.atleast_2d(as_float(without_labels(scale)))
            _require_fit("scale", scale, shape)
            _require_fit("mu", mu, shape)
            mu = pt.broadcast_arrays(mu, scale)[0]
        if shape is None:
            shape = sides(mu)
        shape = list(shape) if np.iterable(shape) else [shape]
        if len(shape) < 2:
            raise InputError(
                "A field needs a (rows, cols) shape, from shape, dims, observed or mu. "
                "A series is a 1 x N grid: series[None, :]."
            )
        rows, cols = (n if isinstance(n, Variable) else int(n) for n in shape[-2:])
        _require_fit("mu", mu, (rows, cols))
        grid = tuple(int(current_value(n) or 1) for n in (rows, cols))
        mu = pt.broadcast_to(mu, (*sides(mu)[:-2], rows, cols))
        acf = spectrum.acf((rows - 1, cols - 1))
        options = {"solver": solver, "grid": grid, "spectrum": spectrum}
        return super().dist([mu, acf, scale], **options, **kwargs)


def _require_fit(name: str, values: Tensor, shape: Any) -> None:
    """Raise if the last two axes of `values` cannot broadcast to the grid's shape."""
    if not np.iterable(shape) or len(list(shape)) < 2:
        return
    rows, cols = list(shape)[-2:]
    for length, side in zip(values.type.shape[::-1], (cols, rows), strict=False):
        if not isinstance(side, Variable) and length not in (None, 1, side):
            raise InputError(
                f"{name} has shape {values.type.shape}, which does not fit a {rows} x {cols} grid."
            )


def _mean_square_of_scale(name: str, values: Array, scale: ArrayLike | Tensor | None) -> float:
    """Return the mean of scale^2 over the observed cells, or 1 if no scale is known."""
    known = None if scale is None else current_value(scale)
    if known is None:
        return 1.0
    _require_fit("scale", pt.as_tensor(known), values.shape)
    known = np.broadcast_to(known, values.shape)
    seen = ~np.isnan(values)
    if (bad := seen & ~((known > 0) & (known < np.inf))).any():
        raise InputError(
            f"The scale of {name} is not a positive number at {np.argwhere(bad)[:5].tolist()}. "
            "Mend it, or set the data there to NaN."
        )
    return float(np.mean(known[seen] ** 2))


def assumed_variance(field: Tensor) -> float | None:
    """The residual variance that a field's default priors were scaled to, if any were."""
    return getattr(field.tag, "cepstral_bayes_residual_variance", None)


def is_scaled(scale: Tensor) -> bool:
    """Test whether a field's scale can differ from 1."""
    while scale.owner is not None and isinstance(scale.owner.op, DimShuffle):
        scale = scale.owner.inputs[0]
    return not (isinstance(scale, Constant) and np.all(scale.data == 1))


class Unscaled(NamedTuple):
    residual: Tensor  # a field with the spectrum's own covariance
    log_scale: Tensor  # summed over each replicate's observed cells


def unscaled(value: Tensor, mu: Tensor, scale: Tensor) -> Unscaled:
    """Return (value - mu) / scale, and the sum of log(scale) over the observed cells.

    The log-density of `value` is that of the first result, minus the second.
    """
    if not is_scaled(scale):
        return Unscaled(value - mu, as_float(0.0))
    # A gap's NaN would otherwise reach the gradient of the scale.
    gaps = pt.isnan(value)
    scale = pt.switch(gaps, 1.0, scale)
    return Unscaled(pt.switch(gaps, 0.0, value - mu) / scale, pt.log(scale).sum(axis=(-2, -1)))


def _warn_of_a_code(name: str, values: Array) -> None:
    """Warn if the data seem to hold a code for missing values, such as -9999.

    Data that come as a tensor are not checked, because `FieldModel` passes a tensor whose values it
    has already checked.
    """
    if len(codes := values[usual_no_data(values)]):
        warn(
            f"{name} is {codes[0]:.9g} in {len(codes):,} cells, far from its other values, and is "
            "fitted as it is. If that means no data, set those cells to NaN. If it is data, pass "
            "observed=pytensor.tensor.constant(values).",
            DataWarning,
        )


def _check_observed(name: str, values: Array) -> None:
    if np.isinf(values).any():
        cells = np.argwhere(np.isinf(values))[:5].tolist()
        raise InputError(f"{name} is infinite at {cells}. Mend those cells, or set them to NaN.")
    if np.isnan(values).all():
        raise InputError(f"{name} has no observed cell: every value is NaN.")


@_support_point.register(GaussianFieldRV)
def _field_support_point(
    op: GaussianFieldRV, rv: Tensor, rng: Tensor, size: Tensor, mu: Tensor, *_: Tensor
) -> Tensor:
    return mu if rv_size_is_none(size) else pt.broadcast_to(mu, (*size, *sides(mu)[-2:]))


@_logprob.register(GaussianFieldRV)
def _field_logp(
    op: GaussianFieldRV,
    values: Sequence[Tensor],
    rng: Tensor,
    size: Tensor,
    *parameters: Tensor,
    **_: object,
) -> Tensor:
    (value,) = values
    (mu, acf, scale) = parameters
    residual, log_scale = unscaled(value, mu, scale)
    stack = (-1, *sides(residual)[-2:])
    fields = residual.reshape(stack)
    data = current_value(value)
    gaps = np.zeros((1, *op.grid), bool)
    if data is not None:
        gaps = np.isnan(data).reshape(-1, *data.shape[-2:])
    large = op.solver == "auto" and min(op.grid) > WIDEST_LEVINSON and not gaps.any()
    if op.solver == "whittle":
        refusal = 'solver="whittle" needs the same gaps in every replicate. Use "auto".'
        if (gaps != gaps[0]).any():
            raise InputError(refusal)
        observed: Any = ~gaps[0]
        if not isinstance(value, Constant):  # the data may be swapped
            masks = ~pt.isnan(value).reshape(stack)
            observed = CheckAndRaise(InputError, refusal)(masks[0], pt.eq(masks, masks[:1]).all())
        logp = whittle_log_density(acf, fields, observed, op.grid)
    elif op.solver == "iterative" or large:
        refusal = "The iterative solver needs a complete grid. Use FieldModel for gaps."
        if gaps.any():
            raise InputError(refusal)
        if data is not None and not isinstance(value, Constant):
            fields = CheckAndRaise(InputError, refusal)(fields, ~pt.isnan(value).any())
        logp = FieldDensities(*IterativeLogDensity()(acf, fields)).values
    else:
        observed = pt.broadcast_to(~pt.isnan(value), residual.shape).reshape(stack)
        method = choose_exact(~gaps[gaps.sum(axis=(1, 2)).argmax()], op.solver)
        logp = FieldDensities(*LogDensity(method, op.solver)(acf, fields, observed)).values
    logp = logp[0] if residual.ndim == 2 else logp.reshape(sides(residual)[:-2])
    if not is_scaled(scale):
        return logp
    return check_parameters(logp - log_scale, (scale > 0) | pt.isnan(value), msg="scale > 0")
