"""Exact posteriors of small models, by quadrature on dense likelihoods. NumPy and SciPy only."""

from dataclasses import dataclass
from functools import cache

import numpy as np
import pandas as pd
import reference as ref
from scipy import stats

SHAPE, RHO = (6, 8), (0.5, 0.3)
LOG_DENSITIES = {
    "Normal": lambda x, mu, sigma: stats.norm.logpdf(x, mu, sigma),
    "StudentT": lambda x, nu, mu, sigma: stats.t.logpdf(x, nu, mu, sigma),
    "Cauchy": lambda x, alpha, beta: stats.cauchy.logpdf(x, alpha, beta),
    "Laplace": lambda x, mu, b: stats.laplace.logpdf(x, mu, b),
    "Uniform": lambda x, lower, upper: stats.uniform.logpdf(x, lower, upper - lower),
    "Flat": np.zeros_like,
    "HalfFlat": np.zeros_like,
    "HalfNormal": lambda x, sigma: stats.halfnorm.logpdf(x, 0, sigma),
    "HalfCauchy": lambda x, beta: stats.halfcauchy.logpdf(x, 0, beta),
    "Gamma": lambda x, alpha, beta: stats.gamma.logpdf(x, alpha, scale=1 / beta),
    "InverseGamma": lambda x, alpha, beta: stats.invgamma.logpdf(x, alpha, scale=beta),
    "LogNormal": lambda x, mu, sigma: stats.lognorm.logpdf(x, sigma, scale=np.exp(mu)),
}


@dataclass
class Grid:
    """A log-likelihood in each cell of a grid, whose axes are the parameters."""

    edges: dict[str, np.ndarray]
    log_likelihood: np.ndarray

    def along(self, name, values):
        return values.reshape([-1 if other == name else 1 for other in self.edges])

    def centres(self, name):
        return self.along(name, middles(self.edges[name]))

    def log_prior(self, priors):
        """`priors` holds the name of a distribution and its parameters, for some of the axes."""
        return sum(
            LOG_DENSITIES[kind](self.centres(name), **settings)
            for name, (kind, settings) in priors.items()
        )

    def posterior(self, log_prior, power=1.0):
        """Each cell's probability, with the likelihood raised to a power."""
        logs = log_prior + power * self.log_likelihood
        mass = np.exp(logs - logs.max())
        for name, edges in self.edges.items():
            mass *= self.along(name, np.diff(edges))
        return mass / mass.sum()

    def margin(self, mass, name):
        return mass.sum(axis=tuple(i for i, other in enumerate(self.edges) if other != name))

    def moments(self, mass, name):
        weights, values = self.margin(mass, name), middles(self.edges[name])
        mean = weights @ values
        return mean, np.sqrt(weights @ (values - mean) ** 2)

    def draws(self, mass, count, rng):
        cells = np.unravel_index(rng.choice(mass.size, count, p=mass.ravel()), mass.shape)
        return {
            name: rng.uniform(edges[at], edges[at + 1])
            for (name, edges), at in zip(self.edges.items(), cells, strict=True)
        }

    def sensitivity(self, name, mass, lower, upper):
        """That of Kallioinen and others (2024), from the posteriors at powers 0.99 and 1.01."""
        widths = np.diff(middles(self.edges[name]))
        base = self.margin(mass, name)
        # Their distance depends on the range, and so on how far out a sample reaches.
        below = np.cumsum(base)[:-1]
        reached = (below > 1 / 4000) & (below < 1 - 1 / 4000)

        def distance(other):
            first, second = (np.cumsum(one)[:-1][reached] for one in (base, other))
            return max(
                _jensen_shannon(first, second, widths[reached]),
                _jensen_shannon(1 - first, 1 - second, widths[reached]),
            )

        pairs = zip((lower, upper), (0.99, 1.01), strict=True)
        return np.mean([distance(self.margin(m, name)) / abs(np.log2(a)) for m, a in pairs])


def _jensen_shannon(first, second, widths):
    middle = (first + second) / 2
    divergence = first * np.log2(first / middle) + second * np.log2(second / middle)
    return np.sqrt(max(widths @ divergence, 0) / (widths @ (first + second)))


def middles(edges):
    return (edges[1:] + edges[:-1]) / 2


def correlation():
    rows, cols = np.indices(SHAPE).reshape(2, -1)
    return RHO[0] ** abs(rows[:, None] - rows) * RHO[1] ** abs(cols[:, None] - cols)


@cache
def trial():
    """Eight lines in six plots each, with a slope of 1.5 on x, an AR1 field and noise."""
    rng = np.random.default_rng(11)
    rows, cols = np.indices(SHAPE).reshape(2, -1)
    lines, x = rng.permutation(np.arange(48) % 8), rng.normal(size=48)
    field = np.linalg.cholesky(correlation()) @ rng.normal(size=48)
    y = 4 + 1.5 * x + rng.normal(size=8)[lines] + field + rng.normal(0, 1.2, 48)
    return pd.DataFrame({"row": rows, "col": cols, "gen": [f"L{i}" for i in lines], "x": x, "y": y})


def _level(y):
    """The covariance that the intercept's default prior adds."""
    return (2.5 * y.std()) ** 2 * np.ones((len(y), len(y)))


@cache
def trial_grid():
    """y ~ x + (1|gen), with a known field of unit variance and a nugget."""
    table = trial()
    edges = {
        "sd_gen": np.r_[np.linspace(0, 3, 61), np.geomspace(3.1, 60, 30)],
        "sigma": np.linspace(0, 4.5, 91),
        "x": np.unique(np.r_[np.arange(-100, 351) / 100, np.arange(-50, 51) / 500]),
    }
    y, x = (table[name].to_numpy() - table[name].mean() for name in ("y", "x"))
    same_line = table["gen"].to_numpy()[:, None] == table["gen"].to_numpy()
    slopes, noise, layers = middles(edges["x"]), middles(edges["sigma"]) ** 2, []
    for sd in middles(edges["sd_gen"]):
        sizes, vectors = np.linalg.eigh(correlation() + sd**2 * same_line + _level(y))
        variances = sizes + noise[:, None]
        squares = (vectors.T @ (y[:, None] - x[:, None] * slopes)) ** 2
        layers.append(-(np.log(variances).sum(axis=1)[:, None] + 1 / variances @ squares) / 2)
    return Grid(edges, np.array(layers))


def steep_trial():
    """With a slope so far from zero that a narrow prior there makes a second mode."""
    return trial().assign(y=lambda table: table["y"] + 10 * table["x"])


def steep_grid():
    """y ~ x, with independent noise."""
    y, x = (steep_trial()[name].to_numpy() - steep_trial()[name].mean() for name in ("y", "x"))
    near_zero = np.geomspace(1e-4, 1, 200)
    edges = {
        "sigma": np.geomspace(0.5, 40, 300),
        "x": np.r_[-near_zero[::-1], near_zero, np.linspace(1.02, 15, 700)],
    }
    # The centred residuals are orthogonal to the level, which adds only to the determinant.
    variances = middles(edges["sigma"])[:, None] ** 2
    squares = np.sum((y[:, None] - x[:, None] * middles(edges["x"])) ** 2, axis=0)
    log_det = 47 * np.log(variances) + np.log(variances + 48 * _level(y)[0, 0])
    return Grid(edges, -(log_det + squares / variances) / 2)


@cache
def cepstral_grid():
    """y ~ 1, with coefficients at lags (0, 0) and (1, 0). No datum depends on the prior's scale."""
    y = trial()["y"].to_numpy() - trial()["y"].mean()
    edges = {
        "prior_scale": np.r_[0, np.geomspace(0.004, 30, 120)],
        "theta[0,0]": np.linspace(0, 3.5, 71),
        "theta[1,0]": np.unique(np.r_[np.arange(-100, 101) / 100, np.arange(-50, 51) / 1000]),
    }
    found = []
    for theta in middles(edges["theta[1,0]"]):
        unit = ref.covariance(ref.acf(ref.density({(1, 0): theta}), SHAPE, 32))
        covariances = np.exp(middles(edges["theta[0,0]"]))[:, None, None] * unit + _level(y)
        squares = np.linalg.solve(covariances, y[:, None])[..., 0] @ y
        found.append(-(np.linalg.slogdet(covariances)[1] + squares) / 2)
    return Grid(edges, np.transpose(found)[None])
