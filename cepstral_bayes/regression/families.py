"""Distributions of a response given its linear predictor."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any, ClassVar, NamedTuple

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from scipy import special

from ..arrays import Array, Mask
from ..errors import InputError
from ..ops.base import Tensor, as_float
from ..spectra.base import Parameter, Spectrum
from ..spectra.priors import Prior, swappable

_LARGEST_LOG_MEAN = 35.0  # NumPy cannot draw larger counts
_MOST_SCORES = 30
_PADDING_FOR_TRIALS = 20  # yields and scores often have a range as long as a small trial
# Student's t has no variance at nu = 2, so a single draw near there would set a prediction's sd.
_LEAST_NU_FOR_VARIANCE = 3.0
# Values further than so many robust sds from the median do not widen a robust model's priors.
_WINSORISED_AT = 5.0


class Conditions(NamedTuple):
    """What a response depends on, besides its predictor. Arrays, or tensors."""

    trials: Any
    weights: Any
    parameters: Mapping[str, Any]  # the family's own; and `sigma`, the nugget's


class Tails(NamedTuple):
    """Both include the response's own value."""

    at_most: Array
    at_least: Array


@dataclass(frozen=True, repr=False)
class Family:
    """All but the Gaussian have a latent field, and give the methods that raise here."""

    name: ClassVar[str]
    link: ClassVar[str] = "identity"
    continuous: ClassVar[bool] = False
    support: ClassVar[str] = "a whole number from 0"
    link_sd: ClassVar[float] = 1.0  # the scale of the default priors, where the data give none
    # Of the latent field's torus. Saved draws depend on it, so a family's never changes.
    least_padding: ClassVar[int] = 12

    @staticmethod
    def named(name: str) -> "Family":
        plain = str(name).lower().replace("_", "").replace(" ", "").replace("-", "")
        known = {kind.name.replace("_", ""): kind for kind in _FAMILIES} | _OTHER_NAMES
        if plain not in known:
            names = tuple(kind.name for kind in _FAMILIES)
            raise InputError(f"family must be one of {names}; got {name!r}.")
        return known[plain]()

    def __repr__(self) -> str:
        return f"Family(name={self.name!r})"  # part of a fit's fingerprint

    @property
    def gaussian(self) -> bool:
        return isinstance(self, Gaussian)

    def outside_support(self, response: Array, trials: Array) -> Mask:
        return (response < 0) | (response % 1 > 0)

    def suited_to(self, response: Array) -> "Family":
        """The family, with whatever it learns from the observed values."""
        return self

    def on_link_scale(self, response: Array) -> Array:
        """A continuous response, as it sets the scale of the default priors."""
        return response

    def centre(self, response: Array, trials: Array, offset: Array) -> float:
        """A discrete response's intercept in a model with nothing else in it, roughly."""
        return float(np.log(response.sum() + 0.5) - special.logsumexp(offset))

    def default_parameters(self, variance: float) -> dict[str, Parameter]:
        """`variance` is the residuals' on the link's scale, at a weight of 1."""
        return {}

    def add_derived(self, parameters: Mapping[str, Any]) -> None:
        """Add to the model in context what a person reads in place of the parameters."""

    def latent_spectrum(self, spectrum: Spectrum) -> Spectrum:
        return spectrum

    def observe(
        self, name: str, predictor: Tensor, response: Array, conditions: Conditions
    ) -> Tensor:
        """Add the observed variable to the model in context."""
        raise NotImplementedError

    def log_density(self, response: Array, predictor: Array, conditions: Conditions) -> Array:
        raise NotImplementedError

    def tails(self, response: Array, predictor: Array, conditions: Conditions) -> Tails:
        raise NotImplementedError

    def moments(self, predictor: Array, conditions: Conditions) -> tuple[Array, Array]:
        """The response's mean and variance."""
        raise NotImplementedError

    def _draw(self, rng: np.random.Generator, predictor: Array, conditions: Conditions) -> Array:
        raise NotImplementedError

    def draw(self, rng: np.random.Generator, predictor: Array, conditions: Conditions) -> Array:
        """New responses; NaN where the predictor or the number of trials is unknown."""
        known = np.isfinite(predictor + conditions.trials)
        values = np.full(predictor.shape, np.nan)
        at_known = conditions._replace(
            trials=conditions.trials[known], weights=conditions.weights[known]
        )
        values[known] = self._draw(rng, predictor[known], at_known)
        return values


def _counts(name: str, response: np.ndarray) -> Tensor:
    return swappable(response.astype("int64"), f"{name}_data")


def _mean_count(predictor: Array) -> Array:
    return np.exp(np.minimum(predictor, _LARGEST_LOG_MEAN))


class Gaussian(Family):
    name = "gaussian"
    continuous = True

    def outside_support(self, response: Array, trials: Array) -> Mask:
        return np.isinf(response)


class StudentT(Family):
    """The nugget has heavy tails, and the rest of the spectrum is latent."""

    name = "student_t"
    continuous = True
    least_padding = _PADDING_FOR_TRIALS

    def outside_support(self, response: Array, trials: Array) -> Mask:
        return np.isinf(response)

    def on_link_scale(self, response: Array) -> Array:
        lower, median, upper = np.quantile(response, [0.1, 0.5, 0.9])
        reach = _WINSORISED_AT * (upper - lower) / (2 * special.ndtri(0.9))
        return np.clip(response, median - reach, median + reach) if reach else response

    def default_parameters(self, variance: float) -> dict[str, Parameter]:
        # Juarez and Steel (2010, JBES 28:52).
        return {"nu": Parameter(Prior("Gamma", alpha=2.0, beta=0.1), "positive")}

    def latent_spectrum(self, spectrum: Spectrum) -> Spectrum:
        return spectrum._without_noise()

    @staticmethod
    def _scale(conditions: Conditions) -> Any:
        return conditions.parameters["sigma"] * conditions.weights**-0.5

    def observe(
        self, name: str, predictor: Tensor, response: Array, conditions: Conditions
    ) -> Tensor:
        nu = conditions.parameters["nu"]
        observed = swappable(response, f"{name}_data")
        return pm.StudentT(
            name, nu=nu, mu=predictor, sigma=self._scale(conditions), observed=observed
        )

    def log_density(self, response: Array, predictor: Array, conditions: Conditions) -> Array:
        nu = conditions.parameters["nu"]
        scale = self._scale(conditions)
        constant = special.betaln(0.5, nu / 2) + np.log(np.sqrt(nu) * scale)
        return -(nu + 1) / 2 * np.log1p(((response - predictor) / scale) ** 2 / nu) - constant

    def tails(self, response: Array, predictor: Array, conditions: Conditions) -> Tails:
        z = (response - predictor) / self._scale(conditions)
        smaller = special.stdtr(conditions.parameters["nu"], -np.abs(z))
        return Tails(np.where(z < 0, smaller, 1 - smaller), np.where(z < 0, 1 - smaller, smaller))

    def moments(self, predictor: Array, conditions: Conditions) -> tuple[Array, Array]:
        nu = np.maximum(conditions.parameters["nu"], _LEAST_NU_FOR_VARIANCE)
        return predictor, self._scale(conditions) ** 2 * nu / (nu - 2) + 0 * predictor

    def _draw(self, rng: np.random.Generator, predictor: Array, conditions: Conditions) -> Array:
        noise = rng.standard_t(conditions.parameters["nu"], predictor.shape)
        return predictor + self._scale(conditions) * noise


class Gamma(Family):
    """The coefficient of variation is 1 / sqrt(alpha * weight)."""

    name = "gamma"
    link = "log"
    continuous = True
    support = "above 0"
    least_padding = _PADDING_FOR_TRIALS

    def outside_support(self, response: Array, trials: Array) -> Mask:
        return response <= 0

    def on_link_scale(self, response: Array) -> Array:
        return np.log(response)

    def default_parameters(self, variance: float) -> dict[str, Parameter]:
        # The shape whose log has half of the variance, nearly: trigamma(a) is 1 / a + 1 / a**2.
        typical = (1 + np.sqrt(1 + 2 * variance)) / variance
        return {"alpha": Parameter(Prior("LogNormal", mu=np.log(typical), sigma=0.8), "positive")}

    @staticmethod
    def _shape(conditions: Conditions) -> Any:
        return conditions.parameters["alpha"] * conditions.weights

    def observe(
        self, name: str, predictor: Tensor, response: Array, conditions: Conditions
    ) -> Tensor:
        # Equal weights leave one log-gamma for all cells.
        equal = np.ptp(conditions.weights) == 0
        shape = self._shape(
            conditions._replace(weights=conditions.weights[0]) if equal else conditions
        )
        observed = swappable(response, f"{name}_data")
        return pm.Gamma(name, alpha=shape, beta=shape * pt.exp(-predictor), observed=observed)

    def log_density(self, response: Array, predictor: Array, conditions: Conditions) -> Array:
        shape = self._shape(conditions)
        log_ratio = np.log(response) - predictor
        constant = shape * np.log(shape) - special.gammaln(shape) - np.log(response)
        return shape * (log_ratio - np.exp(log_ratio)) + constant

    def tails(self, response: Array, predictor: Array, conditions: Conditions) -> Tails:
        shape = self._shape(conditions)
        scaled = shape * response * np.exp(-predictor)
        return Tails(special.gammainc(shape, scaled), special.gammaincc(shape, scaled))

    def moments(self, predictor: Array, conditions: Conditions) -> tuple[Array, Array]:
        mean = np.exp(predictor)
        return mean, mean**2 / self._shape(conditions)

    def _draw(self, rng: np.random.Generator, predictor: Array, conditions: Conditions) -> Array:
        shape = self._shape(conditions)
        return np.maximum(rng.gamma(shape, np.exp(predictor) / shape), np.finfo(float).tiny)


class Poisson(Family):
    name = "poisson"
    link = "log"

    def observe(
        self, name: str, predictor: Tensor, response: Array, conditions: Conditions
    ) -> Tensor:
        return pm.Poisson(name, mu=pm.math.exp(predictor), observed=_counts(name, response))

    def log_density(self, response: Array, predictor: Array, conditions: Conditions) -> Array:
        return response * predictor - np.exp(predictor) - special.gammaln(response + 1)

    def tails(self, response: Array, predictor: Array, conditions: Conditions) -> Tails:
        mean = np.exp(predictor)
        at_least = np.where(response > 0, special.gammainc(np.maximum(response, 1), mean), 1.0)
        return Tails(special.gammaincc(response + 1, mean), at_least)

    def moments(self, predictor: Array, conditions: Conditions) -> tuple[Array, Array]:
        return np.exp(predictor), np.exp(predictor)

    def _draw(self, rng: np.random.Generator, predictor: Array, conditions: Conditions) -> Array:
        return rng.poisson(_mean_count(predictor)).astype(float)


class ZeroInflatedPoisson(Poisson):
    """A count is Poisson with probability psi, and otherwise 0."""

    name = "zero_inflated_poisson"

    def default_parameters(self, variance: float) -> dict[str, Parameter]:
        return {"psi": Parameter(Prior("Beta", alpha=2.0, beta=1.0), "share")}

    def observe(
        self, name: str, predictor: Tensor, response: Array, conditions: Conditions
    ) -> Tensor:
        psi = conditions.parameters["psi"]
        observed = _counts(name, response)
        return pm.ZeroInflatedPoisson(name, psi=psi, mu=pm.math.exp(predictor), observed=observed)

    def log_density(self, response: Array, predictor: Array, conditions: Conditions) -> Array:
        psi = conditions.parameters["psi"]
        counted = np.log(psi) + super().log_density(response, predictor, conditions)
        return np.where(response == 0, np.logaddexp(np.log1p(-psi), counted), counted)

    def tails(self, response: Array, predictor: Array, conditions: Conditions) -> Tails:
        psi = conditions.parameters["psi"]
        counted = super().tails(response, predictor, conditions)
        at_least = np.where(response > 0, psi * counted.at_least, 1.0)
        return Tails(1 - psi + psi * counted.at_most, at_least)

    def moments(self, predictor: Array, conditions: Conditions) -> tuple[Array, Array]:
        psi = conditions.parameters["psi"]
        rate = np.exp(predictor)
        return psi * rate, psi * rate * (1 + (1 - psi) * rate)

    def _draw(self, rng: np.random.Generator, predictor: Array, conditions: Conditions) -> Array:
        counted = rng.random(predictor.shape) < conditions.parameters["psi"]
        return np.where(counted, super()._draw(rng, predictor, conditions), 0.0)


class NegativeBinomial(Family):
    name = "negative_binomial"
    link = "log"

    def default_parameters(self, variance: float) -> dict[str, Parameter]:
        return {"alpha": Parameter(Prior("LogNormal", mu=1.5, sigma=1.2), "positive")}

    def observe(
        self, name: str, predictor: Tensor, response: Array, conditions: Conditions
    ) -> Tensor:
        alpha = conditions.parameters["alpha"]
        observed = _counts(name, response)
        return pm.NegativeBinomial(name, mu=pm.math.exp(predictor), alpha=alpha, observed=observed)

    def log_density(self, response: Array, predictor: Array, conditions: Conditions) -> Array:
        alpha = conditions.parameters["alpha"]
        odds = predictor - np.log(alpha)
        total = response + alpha
        ways = -np.log(total) - special.betaln(response + 1, alpha)
        return ways + response * odds - total * np.logaddexp(0, odds)

    def tails(self, response: Array, predictor: Array, conditions: Conditions) -> Tails:
        alpha = conditions.parameters["alpha"]
        odds = predictor - np.log(alpha)
        at_least = special.betainc(np.maximum(response, 1), alpha, special.expit(odds))
        at_most = special.betainc(alpha, response + 1, special.expit(-odds))
        return Tails(at_most, np.where(response > 0, at_least, 1.0))

    def moments(self, predictor: Array, conditions: Conditions) -> tuple[Array, Array]:
        mean = np.exp(predictor)
        return mean, mean + mean**2 / conditions.parameters["alpha"]

    def _draw(self, rng: np.random.Generator, predictor: Array, conditions: Conditions) -> Array:
        alpha = conditions.parameters["alpha"]
        return rng.negative_binomial(alpha, alpha / (alpha + _mean_count(predictor))).astype(float)


class Binomial(Family):
    name = "binomial"
    link = "logit"
    support = "a whole number from 0 to its trials"

    def outside_support(self, response: Array, trials: Array) -> Mask:
        return super().outside_support(response, trials) | (response > trials) | (trials % 1 > 0)

    def centre(self, response: Array, trials: Array, offset: Array) -> float:
        return float(special.logit((response.sum() + 0.5) / (trials.sum() + 1)) - offset.mean())

    def observe(
        self, name: str, predictor: Tensor, response: Array, conditions: Conditions
    ) -> Tensor:
        trials = conditions.trials.astype("int64")
        observed = _counts(name, response)
        return pm.Binomial(name, n=trials, logit_p=predictor, observed=observed)

    def log_density(self, response: Array, predictor: Array, conditions: Conditions) -> Array:
        trials = conditions.trials
        ways = -np.log1p(trials) - special.betaln(response + 1, trials - response + 1)
        return ways + response * predictor - trials * np.logaddexp(0, predictor)

    def tails(self, response: Array, predictor: Array, conditions: Conditions) -> Tails:
        def at_least(successes: Array, odds: Array) -> Array:
            failures = conditions.trials - successes
            chance = special.betainc(np.maximum(successes, 1), failures + 1, special.expit(odds))
            return np.where(successes > 0, chance, 1.0)

        return Tails(
            at_least(conditions.trials - response, -predictor), at_least(response, predictor)
        )

    def moments(self, predictor: Array, conditions: Conditions) -> tuple[Array, Array]:
        chance = special.expit(predictor)
        return conditions.trials * chance, conditions.trials * chance * (1 - chance)

    def _draw(self, rng: np.random.Generator, predictor: Array, conditions: Conditions) -> Array:
        return rng.binomial(conditions.trials.astype("int64"), special.expit(predictor)).astype(
            float
        )


class Bernoulli(Binomial):
    name = "bernoulli"
    support = "0 or 1"

    def observe(
        self, name: str, predictor: Tensor, response: Array, conditions: Conditions
    ) -> Tensor:
        return pm.Bernoulli(name, logit_p=predictor, observed=_counts(name, response))


@dataclass(frozen=True, repr=False)
class Ordinal(Family):
    """Cumulative logits. The cutpoints average 0, which leaves the level to the intercept."""

    name = "ordinal"
    link = "logit"
    support = "a whole number from 0 (double the scores if some are halves)"
    link_sd = np.pi / np.sqrt(3)  # the logistic's
    least_padding = _PADDING_FOR_TRIALS
    scores: tuple[float, ...] = ()  # those that occur, in order

    def suited_to(self, response: Array) -> "Family":
        scores = np.unique(response)
        if len(scores) == 2:
            raise InputError(
                f"The response has only the scores {scores[0]:g} and {scores[1]:g}. Code them as 0 "
                'and 1, and use family="bernoulli".'
            )
        if len(scores) > _MOST_SCORES:
            raise InputError(
                f'The response has {len(scores)} different scores, and family="ordinal" takes up '
                f"to {_MOST_SCORES}. Group them, or choose a continuous family."
            )
        return replace(self, scores=tuple(scores.tolist()))

    def centre(self, response: Array, trials: Array, offset: Array) -> float:
        at_most = [np.mean(response <= score) for score in self.scores[:-1]]
        return float(-special.logit(at_most).mean() - offset.mean())

    def default_parameters(self, variance: float) -> dict[str, Parameter]:
        # The cutpoints typically span four sds of the logistic.
        prior = Prior("LogNormal", mu=np.log(4 * self.link_sd / len(self.scores)), sigma=0.8)
        inner = tuple(f"{score:g}" for score in self.scores[1:-1])
        return {"score_width": Parameter(prior, "positive", "inner_score", inner)}

    def _cutpoints(self, parameters: Mapping[str, Any]) -> Any:
        steps = np.tri(len(self.scores) - 1, len(self.scores) - 2, -1)
        return parameters["score_width"] @ (steps - steps.mean(axis=0)).T

    def add_derived(self, parameters: Mapping[str, Any]) -> None:
        between = zip(self.scores, self.scores[1:], strict=False)
        pm.modelcontext(None).add_coord("cutpoint", [f"{a:g}|{b:g}" for a, b in between])
        pm.Deterministic("cutpoints", as_float(self._cutpoints(parameters)), dims="cutpoint")

    def observe(
        self, name: str, predictor: Tensor, response: Array, conditions: Conditions
    ) -> Tensor:
        observed = _counts(name, np.searchsorted(self.scores, response))
        cutpoints = self._cutpoints(conditions.parameters)
        return pm.OrderedLogistic(name, predictor, cutpoints, observed=observed, compute_p=False)

    def _limits(self, response: Array, conditions: Conditions) -> tuple[Array, Array]:
        """The cutpoints below and above each response."""
        edges = np.r_[-np.inf, self._cutpoints(conditions.parameters), np.inf]
        position = np.searchsorted(self.scores, np.nan_to_num(response))
        return edges[position], edges[position + 1]

    def log_density(self, response: Array, predictor: Array, conditions: Conditions) -> Array:
        lower, upper = self._limits(response, conditions)
        ends = special.log_expit(upper - predictor) + special.log_expit(predictor - lower)
        return ends + np.log(-np.expm1(lower - upper))

    def tails(self, response: Array, predictor: Array, conditions: Conditions) -> Tails:
        lower, upper = self._limits(response, conditions)
        return Tails(special.expit(upper - predictor), special.expit(predictor - lower))

    def moments(self, predictor: Array, conditions: Conditions) -> tuple[Array, Array]:
        above = special.expit(predictor[..., None] - self._cutpoints(conditions.parameters))
        scores = np.array(self.scores)
        mean = scores[0] + above @ np.diff(scores)
        return mean, scores[0] ** 2 + above @ np.diff(scores**2) - mean**2

    def _draw(self, rng: np.random.Generator, predictor: Array, conditions: Conditions) -> Array:
        passed = np.searchsorted(self._cutpoints(conditions.parameters), rng.logistic(predictor))
        return np.array(self.scores)[passed]


_FAMILIES = (
    *(Gaussian, StudentT, Gamma),
    *(Poisson, ZeroInflatedPoisson, NegativeBinomial, Bernoulli, Binomial, Ordinal),
)
_OTHER_NAMES = {"normal": Gaussian, "negbin": NegativeBinomial}
