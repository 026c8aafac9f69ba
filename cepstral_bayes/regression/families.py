"""Distributions of a response given its linear predictor."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import ClassVar, NamedTuple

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
    """What the distribution of a response depends on, besides its linear predictor.

    `trials` and `weights` have a value for each cell, which is 1 if the model has none. The
    parameters are tensors in `Family.observe`, and one draw's numbers in the other methods.
    """

    trials: Array
    weights: Array
    parameters: Mapping[str, Tensor]  # the family's own, and the nugget's sd as "sigma"


class Tails(NamedTuple):
    """P(Y <= y) and P(Y >= y) for each response y. Both include the probability of y itself."""

    at_most: Array
    at_least: Array


@dataclass(frozen=True, repr=False)
class Family:
    """The distribution of a response y, given its linear predictor eta = mean + field.

    In every family but the Gaussian the field is latent, and the cells are independent given eta.
    The Gaussian's field is observed directly, so the solvers compute its likelihood.

    To add a family, write a subclass and list it in `_FAMILIES`, at the end of this file. `Poisson`
    is the shortest example, and `NegativeBinomial` has a parameter. A subclass must define:

    - `name`, which users pass as `family=`, and `link`, unless that is the identity.
    - `observe`, the likelihood as a PyMC variable. Sampling uses this.
    - `log_density` and `tails`, the same distribution in NumPy, for the checks.
    - `moments` and `_draw`, for prediction and for replicated data.

    Each of these methods receives eta, and applies the inverse link itself. The other defaults suit
    counts under a log link, with no parameters. Override them as needed:

    - `default_parameters`, if the family has parameters, and perhaps `add_derived`.
    - `support` and `outside_support`, for other values than whole numbers from 0.
    - `continuous` and `on_link_scale`, for a continuous response. Such a family accepts `weights=`,
      so its methods must use `conditions.weights`.
    - `centre` and `link_sd`, for a discrete response under another link.
    - `suited_to`, `latent_spectrum` and `least_padding`, which few families need.

    A few rules elsewhere go by the family's name. `spectra.defaults.default_spectrum` gives a new
    family the spectrum for counts, which has no nugget, and `sites._read_trials` allows `trials=`
    only for "binomial". Name a new family in the help of `--family` (cli/arguments.py), in the
    docstring of `FieldModel` and in the table of docs/model.md. Its tests belong in
    tests/regression/test_families.py.
    """

    name: ClassVar[str]
    # "identity", "log" or "logit". It tells checks and summaries the scale of the predictor.
    link: ClassVar[str] = "identity"
    continuous: ClassVar[bool] = False
    support: ClassVar[str] = "a whole number from 0"  # ends the message "the response must be ..."
    link_sd: ClassVar[float] = 1.0  # the scale of the default priors, for a discrete response
    # The fewest cells by which the latent field's torus is padded by default. Saved draws depend on
    # this number, so it must never change for an existing family.
    least_padding: ClassVar[int] = 12

    @staticmethod
    def named(name: str) -> "Family":
        """The family of this name. Case, spaces, hyphens and underscores are ignored."""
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
        """Whether each response is impossible in this family. The answer in a gap is ignored."""
        return (response < 0) | (response % 1 > 0)

    def suited_to(self, response: Array) -> "Family":
        """The family after it has learned from the observed values, as `Ordinal` learns scores."""
        return self

    def on_link_scale(self, response: Array) -> Array:
        """A continuous response on the predictor's scale, where it scales the default priors."""
        return response

    def centre(self, response: Array, trials: Array, offset: Array) -> float:
        """A rough intercept for a discrete response, in a model with no other term.

        The intercept's default prior is centred on it. The arrays hold the observed cells. For a
        log link it is log((sum(y) + 1/2) / sum(exp(offset))).
        """
        return float(np.log(response.sum() + 0.5) - special.logsumexp(offset))

    def default_parameters(self, variance: float) -> dict[str, Parameter]:
        """The family's own parameters by name, each with its default prior and its domain.

        They become variables of the model, users can replace their priors through `priors=`, and
        the other methods find their values in `conditions.parameters`. The name "sigma" is taken by
        the nugget. `variance` is that of the residuals on the link's scale, at a weight of 1.
        """
        return {}

    def add_derived(self, parameters: Mapping[str, Tensor]) -> None:
        """Add to the current PyMC model any quantities that users read, such as cutpoints."""

    def latent_spectrum(self, spectrum: Spectrum) -> Spectrum:
        """The part of the model's spectrum that belongs to the latent field: by default, all."""
        return spectrum

    def observe(
        self, name: str, predictor: Tensor, response: Array, conditions: Conditions
    ) -> Tensor:
        """Add the observed variable `name` to the current PyMC model, and return it.

        The predictor, the response, the trials and the weights are vectors over one site's observed
        cells. Wrap the response in `swappable`, or counts in `_counts`, so that other data can
        reuse the compiled model.
        """
        raise NotImplementedError

    def log_density(self, response: Array, predictor: Array, conditions: Conditions) -> Array:
        """log p(y | eta) for each cell, with all constants, so that families can be compared.

        The predictor may have further leading axes, as in (k, rows, cols) for a response of shape
        (rows, cols). The response is NaN in the gaps, where the result is ignored.
        """
        raise NotImplementedError

    def tails(self, response: Array, predictor: Array, conditions: Conditions) -> Tails:
        """P(Y <= y | eta) and P(Y >= y | eta) for each cell. Shapes are as in `log_density`."""
        raise NotImplementedError

    def moments(self, predictor: Array, conditions: Conditions) -> tuple[Array, Array]:
        """E[Y | eta] and Var[Y | eta], each with the predictor's shape."""
        raise NotImplementedError

    def _draw(self, rng: np.random.Generator, predictor: Array, conditions: Conditions) -> Array:
        """One new response, as a float, for each entry of a vector of finite predictors."""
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
    """Whole numbers as the observed data of the PyMC variable `name`."""
    return swappable(response.astype("int64"), f"{name}_data")


def _mean_count(predictor: Array) -> Array:
    """exp(eta), capped at the largest mean for which counts can be drawn."""
    return np.exp(np.minimum(predictor, _LARGEST_LOG_MEAN))


class Gaussian(Family):
    """The response is the mean plus the field itself, so nothing is latent."""

    name = "gaussian"
    continuous = True

    def outside_support(self, response: Array, trials: Array) -> Mask:
        return np.isinf(response)


class StudentT(Family):
    """y = eta + t * sigma / sqrt(weight), where t is Student's with nu degrees of freedom.

    This noise takes the place of the nugget, and the rest of the spectrum is latent.
    """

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
    def _scale(conditions: Conditions) -> Array | Tensor:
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
    """y is gamma with mean exp(eta) and shape alpha * weight.

    The coefficient of variation is therefore 1 / sqrt(alpha * weight).
    """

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
        # The prior is centred on the shape a at which log y has half of the residual variance.
        # The variance of log y is trigamma(a), which is roughly 1 / a + 1 / a**2.
        typical = (1 + np.sqrt(1 + 2 * variance)) / variance
        return {"alpha": Parameter(Prior("LogNormal", mu=np.log(typical), sigma=0.8), "positive")}

    @staticmethod
    def _shape(conditions: Conditions) -> Array | Tensor:
        return conditions.parameters["alpha"] * conditions.weights

    def observe(
        self, name: str, predictor: Tensor, response: Array, conditions: Conditions
    ) -> Tensor:
        # With equal weights the shape is one number, so its log-gamma is computed only once.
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
    """y is Poisson with mean exp(eta)."""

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
    """With probability psi, y is Poisson with mean exp(eta). Otherwise it is 0."""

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
    """y is a count with mean mu = exp(eta) and variance mu + mu² / alpha."""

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
    """y counts the successes among its trials, each of probability 1 / (1 + exp(-eta))."""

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
    """The binomial with one trial in each cell."""

    name = "bernoulli"
    support = "0 or 1"

    def observe(
        self, name: str, predictor: Tensor, response: Array, conditions: Conditions
    ) -> Tensor:
        return pm.Bernoulli(name, logit_p=predictor, observed=_counts(name, response))


@dataclass(frozen=True, repr=False)
class Ordinal(Family):
    """Cumulative logits: logit P(y <= scores[k]) = c[k] - eta, for increasing cutpoints c.

    The cutpoints average 0, so that the intercept alone sets the overall level.
    """

    name = "ordinal"
    link = "logit"
    support = "a whole number from 0 (double the scores if some are halves)"
    link_sd = np.pi / np.sqrt(3)  # the sd of the logistic distribution
    least_padding = _PADDING_FOR_TRIALS
    scores: tuple[float, ...] = ()  # the scores that occur in the data, in increasing order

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

    def _cutpoints(self, parameters: Mapping[str, Tensor]) -> Array | Tensor:
        """The cutpoints c, such that c[k + 1] - c[k] = score_width[k] and mean(c) = 0."""
        steps = np.tri(len(self.scores) - 1, len(self.scores) - 2, -1)
        return parameters["score_width"] @ (steps - steps.mean(axis=0)).T

    def add_derived(self, parameters: Mapping[str, Tensor]) -> None:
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
        """E[g(Y)] = g(s[0]) + sum over k of P(Y > s[k]) (g(s[k + 1]) - g(s[k])), for scores s.

        The mean takes g(s) = s, and the variance also needs g(s) = s².
        """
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
