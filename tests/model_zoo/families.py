"""Likelihoods of a linear predictor `eta`, each written once in PyMC and once in SciPy."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from scipy import special, stats


class Plain:
    """A distribution of SciPy's, with a function from `eta` to its arguments."""

    def __init__(self, distribution, arguments):
        self.distribution = distribution
        self.arguments = arguments
        self.discrete = isinstance(distribution, stats.rv_discrete)

    def log_density(self, y, eta):
        function = self.distribution.logpmf if self.discrete else self.distribution.logpdf
        return function(y, *self.arguments(eta))

    def cdf(self, y, eta):
        return self.distribution.cdf(y, *self.arguments(eta))

    def quantile(self, p, eta):
        return self.distribution.ppf(p, *self.arguments(eta))

    def draw(self, eta, rng):
        return self.quantile(rng.random(eta.shape), eta)


class Limited:
    def __init__(self, base, lower=-np.inf, upper=np.inf):
        self.base = base
        self.lower = lower
        self.upper = upper
        self.discrete = base.discrete


class Censored(Limited):
    @np.errstate(divide="ignore")
    def log_density(self, y, eta):
        at_lower = self.base.cdf(self.lower, eta)
        at_upper = 1 - self.base.cdf(self.upper - self.discrete, eta)
        limits = [y == self.lower, y == self.upper]
        return np.select(limits, np.log([at_lower, at_upper]), self.base.log_density(y, eta))

    def draw(self, eta, rng):
        return np.clip(self.base.draw(eta, rng), self.lower, self.upper)


class Truncated(Limited):
    def _ends(self, eta):
        return self.base.cdf(self.lower - self.discrete, eta), self.base.cdf(self.upper, eta)

    def log_density(self, y, eta):
        low, high = self._ends(eta)
        return self.base.log_density(y, eta) - np.log(high - low)

    def draw(self, eta, rng):
        return self.base.quantile(rng.uniform(*self._ends(eta)), eta)


class Mixed:
    """The first component has the weight `chance(eta)`."""

    def __init__(self, chance, first, second):
        self.chance = chance
        self.first = first
        self.second = second
        self.discrete = first.discrete

    def log_density(self, y, eta):
        chance = self.chance(eta)
        return np.logaddexp(
            np.log(chance) + self.first.log_density(y, eta),
            np.log1p(-chance) + self.second.log_density(y, eta),
        )

    def draw(self, eta, rng):
        is_first = rng.random(eta.shape) < self.chance(eta)
        return np.where(is_first, self.first.draw(eta, rng), self.second.draw(eta, rng))


class Hurdle:
    def __init__(self, chance, positive):
        self.chance = chance
        self.positive = positive
        self.discrete = positive.discrete

    def log_density(self, y, eta):
        chance = self.chance(eta)
        beyond = np.log(chance) + self.positive.log_density(np.where(y == 0, 1, y), eta)
        return np.where(y == 0, np.log1p(-chance), beyond)

    def draw(self, eta, rng):
        return (rng.random(eta.shape) < self.chance(eta)) * self.positive.draw(eta, rng)


class Ordered:
    discrete = True

    def __init__(self, link):
        self.link = link

    def log_density(self, y, eta):
        edges = np.r_[-np.inf, CUTS, np.inf]
        y = y.astype(int)
        return np.log(self.link.cdf(edges[y + 1] - eta) - self.link.cdf(edges[y] - eta))

    def draw(self, eta, rng):
        return np.searchsorted(CUTS, eta + self.link.ppf(rng.random(eta.shape)))


class Family(NamedTuple):
    kind: str
    # Takes `eta`, and a function that indexes a parameter. Returns PyMC's class and its arguments.
    in_pymc: Callable
    in_scipy: object


CUTS = np.array([0.0, 1.0, 2.0])
NORMAL = Plain(stats.norm, lambda eta: (eta, 0.5))
POISSON = Plain(stats.poisson, lambda eta: (np.exp(eta),))
NEGATIVE_BINOMIAL = Plain(stats.nbinom, lambda eta: (4, 4 / (4 + np.exp(eta))))
BINOMIAL = Plain(stats.binom, lambda eta: (12, special.expit(eta - 1)))
GAMMA = Plain(stats.gamma, lambda eta: (5, 0, np.exp(eta) / 5))
LOG_NORMAL = Plain(stats.lognorm, lambda eta: (0.5, 0, np.exp(eta)))
WEIBULL = Plain(stats.weibull_min, lambda eta: (2, 0, np.exp(eta)))
STUDENT = Plain(stats.t, lambda eta: (4, eta, 0.4))
ZERO = Plain(stats.randint, lambda eta: (0 * eta, 1))


def _usual(eta):
    return 0.7


def _logit(eta):
    return pt.sigmoid(eta - 1)


def _normal_mixture(eta, at):
    return pm.NormalMixture, [0.7, 0.3], at(eta)[..., None] + [0, 2], [0.4, 0.6]


def _softmax(eta, at):
    return pm.Categorical, pt.special.softmax(at(eta)[..., None] * [0, 1], axis=-1)


def _custom(eta, at):
    def shifted(mu, size):
        return mu + pm.Exponential.dist(2, size=size)

    def variable(name, mu, **options):
        return pm.CustomDist(name, mu, dist=shifted, **options)

    return variable, at(eta)


def _with(distribution, **keywords):
    return lambda *arguments, **options: distribution(*arguments, **keywords, **options)


_PLAIN = {
    "Normal": (lambda eta, at: (pm.Normal, at(eta), 0.5), NORMAL),
    "Normal, by its sd": (
        lambda eta, at: (pm.Normal, 0, at(pt.exp(eta))),
        Plain(stats.norm, lambda eta: (0, np.exp(eta))),
    ),
    "StudentT": (lambda eta, at: (_with(pm.StudentT, mu=at(eta), sigma=0.4), 4), STUDENT),
    "Laplace": (
        lambda eta, at: (pm.Laplace, at(eta), 0.4),
        Plain(stats.laplace, lambda eta: (eta, 0.4)),
    ),
    "SkewNormal": (
        lambda eta, at: (_with(pm.SkewNormal, mu=at(eta), sigma=0.7, alpha=3),),
        Plain(stats.skewnorm, lambda eta: (3, eta, 0.7)),
    ),
    "Gumbel": (
        lambda eta, at: (pm.Gumbel, at(eta), 0.5),
        Plain(stats.gumbel_r, lambda eta: (eta, 0.5)),
    ),
    "LogNormal": (lambda eta, at: (pm.LogNormal, at(eta), 0.5), LOG_NORMAL),
    "Gamma": (lambda eta, at: (pm.Gamma, 5, at(5 / pt.exp(eta))), GAMMA),
    "Exponential": (
        lambda eta, at: (pm.Exponential, at(pt.exp(-eta))),
        Plain(stats.expon, lambda eta: (0, np.exp(eta))),
    ),
    "Weibull": (lambda eta, at: (pm.Weibull, 2, at(pt.exp(eta))), WEIBULL),
    "Wald": (
        lambda eta, at: (pm.Wald, at(pt.exp(eta)), 10),
        Plain(stats.invgauss, lambda eta: (np.exp(eta) / 10, 0, 10)),
    ),
    "Beta": (
        lambda eta, at: (pm.Beta, at(20 * _logit(eta)), at(20 - 20 * _logit(eta))),
        Plain(stats.beta, lambda eta: (20 * special.expit(eta - 1), 20 * special.expit(1 - eta))),
    ),
    "Poisson": (lambda eta, at: (pm.Poisson, at(pt.exp(eta))), POISSON),
    "NegativeBinomial": (
        lambda eta, at: (pm.NegativeBinomial, at(pt.exp(eta)), 4),
        NEGATIVE_BINOMIAL,
    ),
    "Geometric": (
        lambda eta, at: (pm.Geometric, at(pt.sigmoid(-eta))),
        Plain(stats.geom, lambda eta: (special.expit(-eta),)),
    ),
    "Bernoulli": (
        lambda eta, at: (_with(pm.Bernoulli, logit_p=at(eta - 1)),),
        Plain(stats.bernoulli, lambda eta: (special.expit(eta - 1),)),
    ),
    "Binomial": (lambda eta, at: (pm.Binomial, 12, at(_logit(eta))), BINOMIAL),
    "BetaBinomial": (
        lambda eta, at: (_with(pm.BetaBinomial, n=12, alpha=at(pt.exp(eta)), beta=3),),
        Plain(stats.betabinom, lambda eta: (12, np.exp(eta), 3)),
    ),
    "Categorical": (_softmax, Plain(stats.bernoulli, lambda eta: (special.expit(eta),))),
    "OrderedLogistic": (
        lambda eta, at: (_with(pm.OrderedLogistic, compute_p=False), at(eta), CUTS),
        Ordered(stats.logistic),
    ),
    "OrderedProbit": (
        lambda eta, at: (_with(pm.OrderedProbit, compute_p=False), at(eta), CUTS),
        Ordered(stats.norm),
    ),
    "CustomDist": (_custom, Plain(stats.expon, lambda eta: (eta, 0.5))),
}
_CENSORED = {
    "Normal, censored below": (
        lambda eta, at: (pm.Censored, pm.Normal.dist(at(eta), 0.5), 0.8, None),
        Censored(NORMAL, 0.8),
    ),
    "Normal, censored on both sides": (
        lambda eta, at: (pm.Censored, pm.Normal.dist(at(eta), 0.5), 0, 1.5),
        Censored(NORMAL, 0, 1.5),
    ),
    "Weibull, censored above": (
        lambda eta, at: (pm.Censored, pm.Weibull.dist(2, at(pt.exp(eta))), None, 3),
        Censored(WEIBULL, upper=3),
    ),
    "Poisson, censored above": (
        lambda eta, at: (pm.Censored, pm.Poisson.dist(at(pt.exp(eta))), None, 5),
        Censored(POISSON, upper=5),
    ),
}
_TRUNCATED = {
    "TruncatedNormal": (
        lambda eta, at: (_with(pm.TruncatedNormal, lower=0), at(eta), 0.5),
        Truncated(NORMAL, 0),
    ),
    "Gamma, truncated": (
        lambda eta, at: (pm.Truncated, pm.Gamma.dist(5, at(5 / pt.exp(eta))), 0.3, 20),
        Truncated(GAMMA, 0.3, 20),
    ),
    "Poisson, truncated": (
        lambda eta, at: (pm.Truncated, pm.Poisson.dist(at(pt.exp(eta))), 1, None),
        Truncated(POISSON, 1),
    ),
}
_HURDLES = {
    "HurdlePoisson": (
        lambda eta, at: (pm.HurdlePoisson, 0.7, at(pt.exp(eta))),
        Hurdle(_usual, Truncated(POISSON, 1)),
    ),
    "HurdleNegativeBinomial": (
        lambda eta, at: (pm.HurdleNegativeBinomial, 0.7, at(pt.exp(eta)), 4),
        Hurdle(_usual, Truncated(NEGATIVE_BINOMIAL, 1)),
    ),
    "HurdleGamma": (
        lambda eta, at: (pm.HurdleGamma, 0.7, 5, at(5 / pt.exp(eta))),
        Hurdle(_usual, GAMMA),
    ),
    "HurdleLogNormal, field in both parts": (
        lambda eta, at: (pm.HurdleLogNormal, at(pt.sigmoid(eta)), at(eta), 0.5),
        Hurdle(special.expit, LOG_NORMAL),
    ),
}
_ZERO_INFLATED = {
    "ZeroInflatedPoisson": (
        lambda eta, at: (pm.ZeroInflatedPoisson, 0.7, at(pt.exp(eta))),
        Mixed(_usual, POISSON, ZERO),
    ),
    "ZeroInflatedNegativeBinomial": (
        lambda eta, at: (pm.ZeroInflatedNegativeBinomial, 0.7, at(pt.exp(eta)), 4),
        Mixed(_usual, NEGATIVE_BINOMIAL, ZERO),
    ),
    "ZeroInflatedBinomial, field in both parts": (
        lambda eta, at: (pm.ZeroInflatedBinomial, at(pt.sigmoid(eta)), 12, at(_logit(eta))),
        Mixed(special.expit, BINOMIAL, ZERO),
    ),
}
_MIXED = {
    "NormalMixture": (
        _normal_mixture,
        Mixed(
            _usual,
            Plain(stats.norm, lambda eta: (eta, 0.4)),
            Plain(stats.norm, lambda eta: (eta + 2, 0.6)),
        ),
    ),
    "Normal, or a far component without the field": (
        lambda eta, at: (
            pm.Mixture,
            [0.7, 0.3],
            [pm.Normal.dist(at(eta), 0.5), pm.Normal.dist(30, 2)],
        ),
        Mixed(_usual, NORMAL, Plain(stats.norm, lambda eta: (30 + 0 * eta, 2))),
    ),
    "Poisson mixture, field in the weights": (
        lambda eta, at: (
            pm.Mixture,
            pt.stack([at(_logit(eta)), 1 - at(_logit(eta))], axis=-1),
            pm.Poisson.dist([9, 2]),
        ),
        Mixed(
            lambda eta: special.expit(eta - 1),
            Plain(stats.poisson, lambda eta: (9 + 0 * eta,)),
            Plain(stats.poisson, lambda eta: (2 + 0 * eta,)),
        ),
    ),
}
_KINDS = {
    "plain": _PLAIN,
    "censored": _CENSORED,
    "truncated": _TRUNCATED,
    "hurdle": _HURDLES,
    "zero-inflated": _ZERO_INFLATED,
    "mixed": _MIXED,
}
FAMILIES = {
    name: Family(kind, *pair) for kind, group in _KINDS.items() for name, pair in group.items()
}
