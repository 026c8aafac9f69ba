"""Distributions of a response given its linear predictor."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pymc as pm
import scipy
from scipy import special

from ..errors import InputError
from ..ops.base import Tensor
from ..solvers.algebra import Array
from ..spectra.priors import swappable

NAMES = ("gaussian", "poisson", "negative_binomial", "bernoulli", "binomial")


@dataclass(frozen=True)
class Family:
    """Counts use the log link, and presence the logit."""

    name: str

    @classmethod
    def named(cls, name: str) -> "Family":
        plain = str(name).lower().replace("_", "").replace(" ", "").replace("-", "")
        known = {n.replace("_", ""): n for n in NAMES} | {
            "normal": "gaussian",
            "negbin": "negative_binomial",
        }
        if plain not in known:
            raise InputError(f"family must be one of {NAMES}; got {name!r}.")
        return cls(known[plain])

    @property
    def gaussian(self) -> bool:
        return self.name == "gaussian"

    @property
    def logit(self) -> bool:
        return self.name in ("bernoulli", "binomial")

    def observe(
        self, name: str, predictor: Tensor, counts: Array, trials: Array, alpha: Tensor
    ) -> Tensor:
        """Add the observed variable to the model in context."""
        observed = swappable(counts.astype("int64"), f"{name}_data")
        if self.name == "bernoulli":
            return pm.Bernoulli(name, logit_p=predictor, observed=observed)
        if self.name == "binomial":
            return pm.Binomial(name, n=trials.astype("int64"), logit_p=predictor, observed=observed)
        if self.name == "poisson":
            return pm.Poisson(name, mu=pm.math.exp(predictor), observed=observed)
        return pm.NegativeBinomial(name, mu=pm.math.exp(predictor), alpha=alpha, observed=observed)

    def log_probability(
        self, counts: Array, predictor: Array, trials: Array, alpha: Any
    ) -> tuple[Array, Array, Array]:
        """log p(counts), with its slope and minus its curvature in the predictor."""
        if self.name == "poisson":
            mean = np.exp(predictor)
            return counts * predictor - mean - special.gammaln(counts + 1), counts - mean, mean
        if self.logit:
            ways = -np.log1p(trials) - special.betaln(counts + 1, trials - counts + 1)
        else:
            predictor, trials = predictor - np.log(alpha), counts + alpha
            ways = -np.log(trials) - special.betaln(counts + 1, alpha)
        chance = special.expit(predictor)
        value = ways + counts * predictor - trials * np.logaddexp(0, predictor)
        return value, counts - trials * chance, trials * chance * (1 - chance)

    def given(self, predictor: Array, trials: Array, alpha: Any) -> Any:
        """The response's distribution, frozen in SciPy."""
        if self.logit:
            return scipy.stats.binom(trials, special.expit(predictor))
        mean = np.exp(np.minimum(predictor, 35.0))  # NumPy cannot draw larger counts
        if self.name == "poisson":
            return scipy.stats.poisson(mean)
        return scipy.stats.nbinom(alpha, alpha / (alpha + mean))

    def moments(self, predictor: Array, trials: Array, alpha: Any) -> tuple[Array, Array]:
        """The response's mean and variance."""
        if self.logit:
            chance = special.expit(predictor)
            return trials * chance, trials * chance * (1 - chance)
        mean = np.exp(predictor)
        return mean, mean if self.name == "poisson" else mean + mean**2 / alpha

    def draw(self, rng: np.random.Generator, predictor: Array, trials: Array, alpha: Any) -> Array:
        """New responses; NaN where the predictor or the number of trials is unknown."""
        known = np.isfinite(predictor + trials)
        values = np.full(predictor.shape, np.nan)
        values[known] = self.given(predictor[known], trials[known].astype("int64"), alpha).rvs(
            random_state=rng
        )
        return values

    def centre(self, counts: Array, trials: Array, offset: Array) -> float:
        """The intercept of a model with nothing else in it, roughly."""
        if self.logit:
            return float(special.logit((counts.sum() + 0.5) / (trials.sum() + 1)) - offset.mean())
        return float(np.log(counts.sum() + 0.5) - special.logsumexp(offset))
