"""A trial's mixed model, written out with whole matrices. Nothing here uses the package."""

from itertools import product
from typing import NamedTuple

import numpy as np
import pandas as pd

from .designs import ar1_correlation


class Targets(NamedTuple):
    levels: list[str]
    fixed: np.ndarray
    over_plots: np.ndarray  # the weights of the field
    with_plots: dict[str, np.ndarray]  # correlations, by random term
    among_themselves: dict[str, np.ndarray]


class DenseTrial:
    """`variances` are by random term, with "Residual"; a field has "field" and `rho`."""

    def __init__(self, trial, variances, response="y", rho=(0.0, 0.0)):
        self.trial, self.variances = trial, variances
        self.plots = trial.book.dropna(subset=response).reset_index(drop=True)
        self.y, self.x = self.plots[response].to_numpy(), self.fixed_columns(self.plots)
        self.field = variances.get("field", 0.0) * ar1_correlation(self.plots, rho)
        self.total = self.field + variances["Residual"] * np.eye(len(self.y))
        for term in trial.random:
            self.total += variances[term] * self.same(term, self.plots, self.plots)
        # An orthonormal basis of the columns, so that their rank and coding do not matter.
        basis, sizes, directions = np.linalg.svd(self.x, full_matrices=False)
        used = sizes > 1e-9 * sizes[0]
        self.basis, self.sizes, self.directions = basis[:, used], sizes[used], directions[used]
        self.precision = np.linalg.inv(self.total)
        self.normal = self.basis.T @ self.precision @ self.basis
        self.fitted = np.linalg.solve(self.normal, self.basis.T @ self.precision @ self.y)
        self.residual = self.y - self.basis @ self.fitted

    @staticmethod
    def same(term, first, second):
        alike = [first[f].to_numpy()[:, None] == second[f].to_numpy() for f in term.split(":")]
        return np.all(alike, axis=0)

    def fixed_columns(self, records):
        """One for every combination of levels, whether or not it has plots."""
        columns = [np.ones((len(records), 1))]
        for term in self.trial.fixed:
            factors = [f for f in term.split(":") if f != "stand"]
            slope = records[["stand"]].to_numpy() if "stand" in term else 1.0
            if factors:
                every = pd.DataFrame(product(*map(self.levels, factors)), columns=factors)
                slope = slope * self.same(":".join(factors), records, every)
            columns.append(slope)
        return np.hstack(columns)

    def levels(self, factor):
        return sorted(
            (self.plots if factor in self.fixed_factors else self.trial.book)[factor].unique()
        )

    @property
    def fixed_factors(self):
        return sorted({f for term in self.trial.fixed for f in term.split(":")} - {"stand"})

    @property
    def criterion(self):
        """The restricted log-likelihood, up to a constant."""
        log_dets = np.linalg.slogdet(self.total)[1] + np.linalg.slogdet(self.normal)[1]
        return -0.5 * (log_dets + self.residual @ self.precision @ self.residual)

    def reference_grid(self, held):
        """Every combination of the fixed factors and the sites that agrees with `held`."""
        nested, held = self.trial.nested, dict(held)
        if "kind" in self.fixed_factors and "gen" in held:
            held["kind"] = "check" if held["gen"].startswith("C") else "new"
        factors = [*self.fixed_factors, *(["site"] if self.trial.site else [])]
        free = [f for f in dict.fromkeys(factors) if f not in held]
        grid = pd.DataFrame(product(*map(self.levels, free)), columns=free).assign(
            **held, weight=1.0
        )
        for child, parent in nested.items():
            if child in free and parent in self.fixed_factors:
                grid = grid.merge(self.plots[[parent, child]].drop_duplicates())
                grid["weight"] /= grid.groupby(parent)[child].transform("nunique")
        if "stand" in self.plots:
            grid["stand"] = self.plots["stand"].mean()
        return grid.assign(weight=grid["weight"] / grid["weight"].sum())

    def genetic_terms(self, factor, by):
        """The random terms that a mean includes: by hand, for these designs."""
        if factor in self.fixed_factors:
            return []
        terms = ["gen", "site:gen"] if by != "water" else ["gen", "water:gen"]
        return [term for term in [*terms, by] if term in self.trial.random]

    def predict(self, fixed, with_plots, prior):
        """Universal kriging of targets with these fixed columns and covariances."""
        fixed = fixed @ self.directions.T / self.sizes
        weights = with_plots @ self.precision
        rest = fixed - weights @ self.basis
        mean = fixed @ self.fitted + weights @ self.residual
        return mean, prior - weights @ with_plots.T + rest @ np.linalg.solve(self.normal, rest.T)

    def targets(self, factor, by=None, within=None):
        """What each level's mean is made of, which no variance affects."""
        levels, held = self.levels(factor), {by: within} if by else {}
        grids = [self.reference_grid({factor: level} | held) for level in levels]
        grid = pd.concat(grids, keys=range(len(levels)))
        average = np.eye(len(levels))[:, grid.index.get_level_values(0)] * grid["weight"].to_numpy()
        terms = self.genetic_terms(factor, by)
        return Targets(
            levels,
            average @ self.fixed_columns(grid),
            self.field_weights(grid, average),
            {term: average @ self.same(term, grid, self.plots) for term in terms},
            {term: average @ self.same(term, grid, grid) @ average.T for term in terms},
        )

    def means(self, targets):
        """The means, NaN where not estimable; their covariance; and which pairs can be compared."""
        with_plots = targets.over_plots @ self.field
        prior = with_plots @ targets.over_plots.T
        for term in targets.with_plots:
            with_plots += self.variances[term] * targets.with_plots[term]
            prior += self.variances[term] * targets.among_themselves[term]
        mean, covariance = self.predict(targets.fixed, with_plots, prior)
        beyond = targets.fixed - targets.fixed @ self.directions.T @ self.directions
        comparable = np.abs(beyond[:, None] - beyond).max(axis=2) < 1e-7
        mean = pd.Series(mean, targets.levels).mask(np.abs(beyond).max(axis=1) > 1e-7)
        return mean, covariance, comparable

    def field_weights(self, grid, average):
        if not self.trial.site:
            return np.full((len(average), len(self.y)), 1 / len(self.y))
        here = self.same("site", grid, self.plots)
        return average @ (here / here.sum(axis=1, keepdims=True))

    def effects(self, terms, **held):
        """The varieties' summed effects: predictions, and covariances after and before."""
        plots = self.plots
        for factor, level in held.items():
            plots = plots[plots[factor] == level]
        lines = pd.DataFrame({"gen": sorted(plots["gen"].unique()), **held})
        with_plots = sum(self.variances[t] * self.same(t, lines, self.plots) for t in terms)
        prior = sum(self.variances[t] * self.same(t, lines, lines) for t in terms)
        mean, errors = self.predict(np.zeros((len(lines), self.x.shape[1])), with_plots, prior)
        return pd.Series(mean, lines["gen"]), errors, prior

    def heritability(self, by=None, within=None):
        if by:
            return self.cullis(*self.effects(["gen", f"{by}:gen"], **{by: within}))
        targets = self.targets("gen")
        means, errors, _ = self.means(targets)
        prior = sum(self.variances[t] * among for t, among in targets.among_themselves.items())
        tested = means.index.isin(self.plots["gen"])
        pairs = np.ix_(tested, tested)
        return self.cullis(means[tested], errors[pairs], prior[pairs])

    def cullis(self, effects, errors, prior):
        # A difference between a check and a new line rests on the fixed effect of their kind.
        kinds = effects.index.str.startswith("C") & ("kind" in self.fixed_factors)
        alike = kinds[:, None] == kinds
        centre = np.eye(len(prior)) - alike / alike.sum(axis=1)
        return 1 - np.trace(centre @ errors) / np.trace(centre @ prior)
