"""The cepstral spectrum."""

from collections.abc import Iterable, Mapping, Sequence
from typing import Any, Self

import numpy as np
import pytensor.tensor as pt
from numpy.typing import NDArray
from pytensor.graph.basic import Variable

from ..arrays import Array
from ..data.limits import MAX_ORDER
from ..errors import InputError
from ..ops import cepstrum
from ..ops.base import Tensor
from .base import Component, Parameter, ParameterValue
from .priors import Prior

Lag = tuple[int, int]
DEFAULT_PRIOR_SCALE = 0.5
# A heavier tail predicts no better, and on small trials it makes NUTS diverge.
LEARNED_SCALE = Prior("HalfNormal", sigma=0.1)


class Cepstral(Component):
    """The cepstral spectrum: log F = theta[0, 0] + 2 sum theta[j] cos(j . frequency).

    Parameters
    ----------
    order : int or (int, int)
        The largest (row, col) lag. May be left out when `lags` is given.
    theta : array, tensor, dict or Prior, optional
        Coefficients in the order of `lags`, or a dict from lag to value (the rest are zero).
        The (0, 0) coefficient is a log variance, in the data's units. By default it is centred
        on the data's, and lag j is Normal with sd ``prior_scale / |j|``.
    lags : sequence of (int, int), optional
        Keep only these lags and (0, 0).
    separable : bool
        Keep only lags on the axes, so that the acf is a row acf times a column acf.
    symmetric : bool
        Tie lag (j, -k) to (j, k), so that the field looks the same in a mirror.
    prior_scale : float, Prior or "learned"
        The default prior's sd at lag 1. A learned scale makes a generous order safe.

    Examples
    --------
    >>> Cepstral(1, separable=True).lags.tolist()
    [[0, 0], [0, 1], [1, 0]]
    """

    _carries_scale = True
    _level_sd = 2.0  # the sd of the default prior of theta[0, 0]

    def __init__(
        self,
        order: cepstrum.Pair | None = None,
        theta: ParameterValue | Mapping[Any, float | Tensor] = None,
        *,
        lags: Sequence[Lag] | NDArray[np.int64] | None = None,
        separable: bool = False,
        symmetric: bool = False,
        prior_scale: ParameterValue = DEFAULT_PRIOR_SCALE,
    ) -> None:
        usual_scale = isinstance(prior_scale, float) and prior_scale == DEFAULT_PRIOR_SCALE
        if isinstance(theta, Prior) and not usual_scale:
            raise InputError(
                "prior_scale sets the default prior of theta, so it would do nothing beside a "
                "Prior for theta. Give one or the other."
            )
        self.separable = separable
        self.symmetric = symmetric
        chosen = None if lags is None else {(0, 0), *map(self._canonical, lags)}
        if order is None and chosen is not None:
            order = (max(i for i, _ in chosen), max(abs(j) for _, j in chosen))
        self.order = self._cepstral_order = cepstrum.as_pair(order, "order")
        if max(self.order) > MAX_ORDER:
            raise InputError(
                f"Order {self.order} is too large: the limit is {MAX_ORDER}. For a long range, "
                "multiply a low order by AR1 or Matern."
            )
        full = [(int(i), int(j)) for i, j in cepstrum.lags(self.order)]
        if chosen is not None and not chosen <= set(full):
            raise InputError(f"Lags {sorted(chosen - set(full))} lie outside order {self.order}.")
        self._subset = chosen is not None
        self._lags = [
            (i, j)
            for i, j in full
            if (chosen is None or (i, j) in chosen)
            and not (separable and i and j)
            and not (symmetric and j < 0)
        ]
        self._mirror_symmetric = symmetric or not any(i and j for i, j in self._lags)
        labels = tuple(f"{i},{j}" for i, j in self._lags)
        self._declare(
            prior_scale=Parameter(self._read("prior_scale", prior_scale), "positive", hyper=True),
            theta=Parameter(self._read("theta", theta), "real", "lag", labels),
        )

    @property
    def lags(self) -> NDArray[np.int64]:
        """The (row, col) lag of each coefficient: (0, 0), then one of each mirror pair."""
        return np.array(self._lags)

    @property
    def _uses_scale(self) -> bool:
        """Whether the prior of any coefficient depends on `prior_scale`."""
        return self._parameters["theta"].value is None and len(self._lags) > 1

    def _canonical(self, lag: str | Iterable[int]) -> Lag:
        """Return the lag that names this lag's coefficient.

        Lags j and -j share a coefficient. With `symmetric`, all four choices of signs share one.
        """
        try:
            i, j = (int(n) for n in (lag.split(",") if isinstance(lag, str) else lag))
        except (TypeError, ValueError):
            raise InputError(f"A lag is a (row, col) pair of integers; got {lag!r}.") from None
        return (abs(i), abs(j)) if self.symmetric else max((i, j), (-i, -j))

    def _read(self, name: str, value: Any) -> Any:
        """Turn "learned" into its prior, and a dict from lag to value into a list of values."""
        if name == "prior_scale" and isinstance(value, str) and value == "learned":
            return LEARNED_SCALE
        if not isinstance(value, Mapping):
            return value
        by_lag = {self._canonical(lag): entry for lag, entry in value.items()}
        if len(by_lag) < len(value):
            raise InputError(
                "theta names a lag and its mirror, which are one coefficient. Give one."
            )
        if outside := sorted(by_lag.keys() - set(self._lags)):
            raise InputError(f"theta names lags {outside}, but the model's lags are {self._lags}.")
        return [by_lag.get(lag, 0.0) for lag in self._lags]

    def _changed(self, values: Mapping[str, Any]) -> Self:
        return super()._changed({name: self._read(name, value) for name, value in values.items()})

    def _declare(self, **parameters: Parameter) -> None:
        # The scale belongs to the default prior, and goes when that is replaced.
        scale = parameters["prior_scale"]
        if scale.free and (parameters["theta"].value is not None or len(self._lags) == 1):
            parameters["prior_scale"] = Parameter(DEFAULT_PRIOR_SCALE, "positive", hyper=True)
        super()._declare(**parameters)

    def _grid(self, order: Lag | None = None) -> Tensor:
        """The coefficients at all lags up to `order`, with (0, 0) in the middle."""
        p, q = order or self.order
        placement = np.zeros((2 * p + 1, 2 * q + 1, len(self._lags)))
        for k, (i, j) in enumerate(self._lags):
            for across in {j, -j} if self.symmetric else {j}:
                placement[p + i, q + across, k] = placement[p - i, q - across, k] = 1.0
        flat = pt.dot(placement.reshape(-1, len(self._lags)), self._tensor("theta"))
        return flat.reshape(placement.shape[:2])

    def _log_factor(self, down: Array | Tensor, across: Array | Tensor) -> Tensor:
        return cepstrum.grid_log_spectrum(self._grid(), down, across)

    def _default_prior(self, name: str, variance: float, earlier: Mapping[str, Tensor]) -> Prior:
        """Return the default prior, under which the coefficients are independent and Normal.

        theta[0, 0] has mean log(variance) and sd `_level_sd`. Every other theta[j] has mean 0 and
        sd prior_scale / |j|.
        """
        if name == "prior_scale":
            return LEARNED_SCALE
        distance = np.hypot(*self.lags.T)
        origin = (distance == 0).astype(float)
        scale = earlier["prior_scale"] if len(distance) > 1 else np.zeros(())
        sigma = self._level_sd * origin + scale[..., None] * ((1 - origin) / (distance + origin))
        return Prior("Normal", mu=origin * np.log(variance), sigma=sigma)

    def _arguments(self) -> dict[str, Any]:
        arguments = {"order": self.order[0] if self.order[0] == self.order[1] else self.order}
        arguments |= super()._arguments()
        scale = arguments["prior_scale"]
        usual_scale = not isinstance(scale, Variable) and scale == DEFAULT_PRIOR_SCALE
        if usual_scale or isinstance(arguments.get("theta"), Prior):
            del arguments["prior_scale"]
        flags = {
            "lags": self._subset and self._lags,
            "separable": self.separable,
            "symmetric": self.symmetric,
        }
        return arguments | {name: value for name, value in flags.items() if value}
