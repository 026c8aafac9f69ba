"""The spectra that combine with the cepstral one."""

import copy
from collections.abc import Callable, Mapping
from numbers import Real
from typing import Any

import numpy as np
import pytensor.tensor as pt

from ..arrays import Array
from ..errors import InputError
from ..ops.base import Tensor, as_float
from ..ops.frequency import graded_rule
from .base import Component, Domain, Parameter, ParameterValue
from .priors import Prior


def _sine(frequencies: Array | Tensor) -> Array | Tensor:
    return (np if isinstance(frequencies, np.ndarray) else pt).sin(frequencies)


def _half_sine(frequencies: Array | Tensor) -> Array | Tensor:
    """sin(f / 2) ** 2, which unlike 1 - cos f keeps its precision near zero."""
    return _sine(frequencies / 2) ** 2


class AR1(Component):
    """AR1 x AR1, of unit variance: the acf is rho[0] ** |row lag| * rho[1] ** |col lag|.

    Parameters
    ----------
    rho : (float, float), tensor or Prior, optional
        The correlation of neighbours at row lag 1 and at column lag 1, within (-1, 1).
    """

    _autoregressive = _may_peak_at_pi = True

    def __init__(self, rho: ParameterValue = None) -> None:
        self._declare(rho=Parameter(rho, "correlation", "axis", ("row", "col")))

    def _log_factor(self, down: Array | Tensor, across: Array | Tensor) -> Tensor:
        """Return log F, where each axis gives a factor (1 - rho^2) / (1 - 2 rho cos f + rho^2)."""

        def along(rho: Tensor, frequencies: Array | Tensor) -> Tensor:
            return pt.log((1 - rho**2) / ((1 - rho) ** 2 + 4 * rho * _half_sine(frequencies)))

        rho = self._tensor("rho")
        return along(rho[0], down)[:, None] + along(rho[1], across)[None, :]

    def _default_prior(self, name: str, variance: float, earlier: Mapping[str, Tensor]) -> Prior:
        return Prior("TruncatedNormal", mu=0.6, sigma=0.4, lower=-1.0, upper=1.0)


class Matern(Component):
    """The lattice Matern spectrum, of unit variance.

    F is proportional to (k ** 2 + a (2 - 2 cos f1) + (2 - 2 cos f2) / a) ** -(smoothness + 1),
    with k = sqrt(8 smoothness) / range and a the anisotropy. An angle turns that ellipse, which
    adds a term in sin f1 sin f2.

    Parameters
    ----------
    range : float, tensor or Prior, optional
        In cells: the distance at which the correlation falls to about 0.14.
    smoothness : float, tensor or Prior, optional
        0.5 is like the exponential covariance.
    anisotropy : float, tensor or Prior, optional
        The range at row lags over the range at column lags. Pass 1 for an isotropic field.
    angle : float, tensor, Prior or None, optional
        In radians: the axis that `anisotropy` stretches runs cos(angle) rows for sin(angle)
        columns. None frees it. A quarter turn with 1 / anisotropy gives the same ellipse.
    """

    _refinement = 1.0  # scales the number of nodes in the quadrature that normalises F

    def __init__(
        self,
        range: ParameterValue = None,
        smoothness: ParameterValue = None,
        anisotropy: ParameterValue = None,
        angle: ParameterValue = 0.0,
    ) -> None:
        parameters = {
            "range": Parameter(range, "positive"),
            "smoothness": Parameter(smoothness, "positive"),
            "anisotropy": Parameter(anisotropy, "positive"),
        }
        # An ellipse along the axes has no such parameter, and needs half the quadrature.
        self._mirror_symmetric = isinstance(angle, Real) and angle == 0
        if not self._mirror_symmetric:
            parameters["angle"] = Parameter(angle, "real")
        self._declare(**parameters)

    def _declare(self, **parameters: Parameter) -> None:
        super()._declare(**parameters)
        for name, parameter in self._parameters.items():
            if name != "angle" and isinstance(parameter.value, np.ndarray) and parameter.value == 0:
                raise InputError(f"{name} must be above zero.")

    def _arguments(self) -> dict[str, Any]:
        arguments = super()._arguments()
        if "angle" in self._parameters:
            arguments.setdefault("angle", None)
        return arguments

    def _rough_copy(self) -> "Matern":
        twin = copy.copy(self)
        twin._refinement = 1 / 3  # its variance is then good to 0.1%
        return twin

    def _log_shape(self, down: Array | Tensor, across: Array | Tensor) -> Tensor:
        """Return log F(f) - log F(0), which is -(smoothness + 1) log(1 + q).

        With r = range^2 / (2 smoothness), the anisotropy a, and an angle of zero,

            q = r a sin^2(f1 / 2) + (r / a) sin^2(f2 / 2).

        With another angle, of cosine c and sine s,

            q = r (a c^2 + s^2 / a) sin^2(f1 / 2) + r (a s^2 + c^2 / a) sin^2(f2 / 2)
                + r (a - 1 / a) c s sin(f1) sin(f2) / 2.
        """
        smoothness = self._tensor("smoothness")
        stretch = self._tensor("anisotropy")
        reach = self._tensor("range") ** 2 / (2 * smoothness)
        rows = _half_sine(down)
        cols = _half_sine(across)
        if self._mirror_symmetric:
            squared = (reach * stretch * rows)[:, None] + (reach / stretch * cols)[None, :]
        else:
            cos = pt.cos(self._tensor("angle"))
            sin = pt.sin(self._tensor("angle"))
            along = reach * stretch
            beside = reach / stretch
            squared = (
                ((along * cos**2 + beside * sin**2) * rows)[:, None]
                + ((along * sin**2 + beside * cos**2) * cols)[None, :]
                + ((along - beside) * cos * sin / 2 * _sine(down))[:, None] * _sine(across)[None, :]
            )
        return -(smoothness + 1) * pt.log1p(squared)

    def _log_factor(self, down: Array | Tensor, across: Array | Tensor) -> Tensor:
        """Return log F, normalised by quadrature so that the mean of F is 1."""
        nodes, weights = graded_rule(0, False, self._refinement)
        col_nodes = nodes
        col_weights = weights
        if not self._mirror_symmetric:
            col_nodes = np.r_[-nodes, nodes]
            col_weights = np.r_[weights, weights] / 2
        shape = pt.exp(self._log_shape(nodes, col_nodes))
        variance = (shape * np.outer(weights, col_weights)).sum()
        return self._log_shape(down, across) - pt.log(variance)

    def _default_prior(self, name: str, variance: float, earlier: Mapping[str, Tensor]) -> Prior:
        if name == "angle":
            # The same ellipses recur every quarter turn. Wrapped round that period, this prior is
            # within 2% of uniform.
            return Prior("Normal", mu=0.0, sigma=np.pi / 4)
        settings = {"range": (10, 1.2), "smoothness": (0.6, 0.6), "anisotropy": (1, 0.8)}
        median, spread = settings[name]
        return Prior("LogNormal", mu=np.log(median), sigma=spread)


class Nugget(Component):
    """White noise.

    Parameters
    ----------
    sigma : float, tensor or Prior, optional
        Its standard deviation, in the data's units.
    """

    _white = _carries_scale = True
    _beside_latent_field = False

    def __init__(self, sigma: ParameterValue = None) -> None:
        self._declare(sigma=Parameter(sigma, "positive"))

    def _log_factor(self, down: Array | Tensor, across: Array | Tensor) -> Tensor:
        return pt.log(self._tensor("sigma") ** 2)[None, None]

    def _default_prior(self, name: str, variance: float, earlier: Mapping[str, Tensor]) -> Prior:
        if self._beside_latent_field:
            # Near 0 the data would pin the latent field, and NUTS would crawl through a funnel.
            return Prior("LogNormal", mu=np.log(0.4 * np.sqrt(variance)), sigma=0.5)
        return Prior("Gamma", alpha=2.0, beta=4.0 / np.sqrt(variance))


class CustomSpectrum(Component):
    """A spectrum of your own, without units: a cepstral factor carries the scale.

    Its acf is a quadrature that resolves sharp peaks at frequencies 0 and pi, and smooth
    features elsewhere. `FieldModel.sample` measures the error against a rule twice as fine.

    Parameters
    ----------
    log_density : callable
        ``log_density(row_frequencies, col_frequencies, **parameters)`` in PyTensor operations.
        The frequencies come as a column and a row. It must be unchanged when both change sign.
    **parameters : float, tensor or Prior
        Scalars.

    Examples
    --------
    >>> def ridge(f1, f2, strength):
    ...     return strength * pt.cos(f1 + f2)
    >>> list(CustomSpectrum(ridge, strength=Prior("Normal", sigma=1)).parameters)
    ['strength']
    """

    _mirror_symmetric = False
    _may_peak_at_pi = True
    _extra_lags = 96

    def __init__(self, log_density: Callable[..., Tensor], **parameters: ParameterValue) -> None:
        if missing := [name for name, value in parameters.items() if value is None]:
            raise InputError(
                f"A custom spectrum has no default priors: give {missing} a value or a Prior."
            )
        self._function = log_density
        self._declare(
            **{name: Parameter(value, _domain(value)) for name, value in parameters.items()}
        )

    def _log_factor(self, down: Array | Tensor, across: Array | Tensor) -> Tensor:
        values = {name: self._tensor(name) for name in self._parameters}
        result = self._function(as_float(down[:, None]), as_float(across[None, :]), **values)
        return pt.broadcast_to(as_float(result), (down.shape[0], across.shape[0]))

    def __repr__(self) -> str:
        name = getattr(self._function, "__name__", "function")
        opening = f"({name}, " if self._parameters else f"({name}"
        return super().__repr__().replace("(", opening, 1)


def _domain(value: ParameterValue) -> Domain:
    """Infer the domain of a custom spectrum's parameter from the name of its prior."""
    positive = ("Gamma", "InverseGamma", "LogNormal", "Exponential", "Weibull")
    name = value.distribution if isinstance(value, Prior) else ""
    return "positive" if name.startswith("Half") or name in positive else "real"
