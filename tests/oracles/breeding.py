"""Breeding trials made from seeds, and their means by dense algebra. Nothing here uses the package.

Each design says which columns are a line's own. The oracle never works that out.
"""

from dataclasses import dataclass, field

import numpy as np
import pandas as pd

from .designs import ar1_correlation, labels, laid_out

EACH_KIND = 12


@dataclass
class BreedingTrial:
    book: pd.DataFrame
    fixed: list[str]  # single columns: factors, or covariates if they are numbers
    random: list[str]
    own: list[str]
    # In (0 + new|gen), the column that multiplies the lines' effects.
    loading: str | None = None
    relationship: dict[str, pd.DataFrame] = field(default_factory=dict)
    weights: str | None = None
    has_field: bool = False

    def term(self, name):
        return f"(0 + {self.loading}|gen)" if name == "gen" and self.loading else f"(1|{name})"

    def sd_name(self, name):
        return f"sd_{self.loading}|gen" if name == "gen" and self.loading else f"sd_{name}"

    @property
    def formula(self):
        return "y ~ " + " + ".join(["1", *self.fixed, *map(self.term, self.random)])

    @property
    def constant_columns(self):
        columns = [name for name in (*self.fixed, *self.random) if name != "gen"]
        counts = self.book.dropna(subset="y").groupby("gen")[columns].nunique().max()
        return [name for name in columns if counts[name] == 1]


def in_replicates(rng, lines, reps):
    records = [(rep, gen) for rep in labels("R", reps) for gen in rng.permutation(lines["gen"])]
    return laid_out(records, ["rep", "gen"], 8).merge(lines, on="gen")


def kinship(rng, names):
    copies = rng.binomial(2, 0.4, (len(names), 40)) - 0.8
    return pd.DataFrame(copies @ copies.T / 20, names, names)


def families(rng, variant):
    lines = pd.DataFrame({"gen": labels("G", rng.randint(20, 32))})
    lines["family"] = rng.choice(labels("F", 5), len(lines))
    lines["maturity"] = rng.uniform(80, 120, len(lines)).round()
    fixed, random, own = [
        (["rep"], ["gen", "family"], ["family"]),
        (["rep", "family"], ["gen"], ["family"]),
        (["maturity"], ["gen", "family", "rep"], ["maturity", "family"]),
        (["rep", "family", "gen"], [], ["family"]),
    ][variant]
    return BreedingTrial(in_replicates(rng, lines, 2), fixed, random, own)


def hybrids(rng, variant):
    crosses = [(f"{a}x{b}", a, b) for a in labels("F", 7) for b in labels("M", 5)]
    lines = pd.DataFrame(crosses, columns=["gen", "female", "male"]).sample(26, random_state=rng)
    fixed, random = [
        (["rep"], ["gen", "female", "male"]),
        (["rep", "male"], ["gen", "female"]),
        ([], ["gen", "female", "male", "rep"]),
        (["rep", "female", "male"], ["gen"]),
    ][variant]
    trial = BreedingTrial(in_replicates(rng, lines, 2), fixed, random, ["female", "male"])
    if variant == 2:
        trial.relationship["female"] = kinship(rng, labels("F", 7))
    return trial


def nurseries(rng, variant):
    """Each line is in one nursery. Families, and in some a relationship, reach across them."""
    lines = pd.DataFrame({"gen": labels("G", 30), "family": np.resize(labels("F", 7), 30)})
    lines["nursery"] = np.sort(rng.choice(labels("N", 3), 30))
    book = in_replicates(rng, lines, 2).sort_values("nursery", kind="stable")
    book = laid_out(book.drop(columns=["row", "col"]).to_dict("records"), None, 8)
    fixed, random, own = [
        (["nursery"], ["gen"], []),
        ([], ["gen", "nursery"], []),
        (["nursery", "rep"], ["gen", "family"], ["family"]),
        (["family"], ["gen", "nursery"], ["family"]),
    ][variant]
    trial = BreedingTrial(book, fixed, random, own)
    if variant < 3:
        trial.relationship["gen"] = kinship(rng, labels("G", 34))
    return trial


def fixed_checks(rng, variant):
    checks = labels("C", 3)
    records = [
        (block, gen)
        for block in labels("B", 5)
        for gen in rng.permutation(checks + labels(f"{block}G", 8))
    ]
    book = laid_out(records, ["block", "gen"], 11)
    is_new = ~book["gen"].isin(checks)
    book["new"] = is_new.astype(float)
    book["check"] = book["gen"].mask(is_new, "new")
    book["family"] = book["gen"].mask(is_new, rng.choice(labels("F", 4), len(book)))
    book["damage"] = is_new * rng.uniform(0, 2, len(book)).round(1)
    fixed, random, own, loading = [
        (["check", "block"], ["gen"], ["check"], None),
        (["check"], ["gen", "block"], ["check", "new"], "new"),
        (["check", "damage"], ["gen", "family"], ["check", "family"], None),
        (["new", "damage"], ["gen", "block"], ["new"], None),
    ][variant]
    return BreedingTrial(book, fixed, random, own, loading)


def unsown_lines(rng, variant):
    """A relationship has lines with no plot, and so no family and no second genetic effect."""
    lines = pd.DataFrame({"gen": labels("G", 24), "cross": rng.choice(labels("X", 5), 24)})
    lines["dominance"] = lines["gen"]
    other = ["cross", "dominance"][variant % 2]
    trial = BreedingTrial(in_replicates(rng, lines, 3), ["rep"], ["gen", other], [other])
    trial.relationship["gen"] = kinship(rng, labels("G", 30))
    if variant == 3:
        trial.relationship["dominance"] = kinship(rng, labels("G", 28))
    return trial


KINDS = [families, hybrids, nurseries, fixed_checks, unsown_lines]
NAMES = [f"{kind.__name__}-{number}" for kind in KINDS for number in range(EACH_KIND)]


def make(name):
    """Each formula comes plain, then with weights and lost plots, then with a field as well."""
    kind, number = divmod(NAMES.index(name), EACH_KIND)
    rng = np.random.RandomState([30, kind, number])
    trial = KINDS[kind](rng, number % 4)
    book = trial.book
    book["plants"] = rng.choice([1.0, 2.0, 6.0], len(book)) if number >= 4 else 1.0
    y = 20 + rng.normal(0, 1, len(book)) / np.sqrt(book["plants"])
    for column in [*trial.fixed, *trial.random]:
        codes, levels = pd.factorize(book[column])
        if book[column].dtype.kind == "f":
            y += book[column] / book[column].std()
        else:
            y += rng.normal(0, 1.5, len(levels))[codes]
    if number >= 4:
        trial.weights = "plants"
        y = y.mask(rng.uniform(size=len(book)) < 0.08)
    if number >= 8:
        trial.has_field = True
        y += np.linalg.cholesky(ar1_correlation(book, (0.7, 0.5))) @ rng.normal(0, 1.2, len(book))
    book["y"] = y
    return trial


class DenseBreedingTrial:
    """Universal kriging of each line's mean, at given variances and with these columns its own."""

    def __init__(self, trial, variances, own, rho=(0.0, 0.0)):
        self.trial = trial
        self.own = ["gen", *own]
        self.plots = plots = trial.book.dropna(subset="y")
        self.lines = lines = self._lines()
        self.tested = lines["gen"].isin(plots["gen"]).to_numpy()
        field = variances.get("field", 0.0) * ar1_correlation(plots, rho)
        total = field + np.diag(variances["Residual"] / plots["plants"])
        self.prior = np.zeros((len(lines), len(lines)))  # of the lines' random parts
        with_plots = np.tile(field.mean(axis=0), (len(lines), 1))
        for name in trial.random:
            total += variances[name] * self._covariance(name, plots, plots)
            if name in self.own:
                with_plots += variances[name] * self._covariance(name, lines, plots)
                self.prior += variances[name] * self._covariance(name, lines, lines)
        design, self.fixed = self._fixed_columns()
        precision = np.linalg.inv(total)
        errors = np.linalg.pinv(design.T @ precision @ design, rcond=1e-12, hermitian=True)
        beta = errors @ design.T @ precision @ plots["y"].to_numpy()
        shares = with_plots @ precision
        rest = self.fixed - shares @ design
        mean = rest @ beta + shares @ plots["y"].to_numpy()
        self.covariance = self.prior + field.mean() - shares @ with_plots.T + rest @ errors @ rest.T
        beyond = self.fixed - self.fixed @ np.linalg.pinv(design, rcond=1e-10) @ design
        self.known = np.abs(beyond).max(axis=1) < 1e-7
        table = pd.DataFrame({"mean": mean, "sd": np.sqrt(np.diag(self.covariance))}, lines["gen"])
        self.table = table[self.known]

    def _lines(self):
        """An unsown line is from a cross of its own, and has its own dominance effect."""
        lines = self.trial.book.drop_duplicates("gen")
        related = self.trial.relationship.get("gen", pd.DataFrame()).index
        unsown = [name for name in related if name not in set(lines["gen"])]
        new = pd.DataFrame({name: unsown for name in self.own if name in self.trial.random})
        return pd.concat([lines, new], ignore_index=True) if unsown else lines

    def _covariance(self, name, first, second):
        rows = first[name].to_numpy()
        cols = second[name].to_numpy()
        matrix = (rows[:, None] == cols).astype(float)
        if (given := self.trial.relationship.get(name)) is not None:
            known = given.reindex(index=rows, columns=cols).to_numpy()
            matrix = np.where(np.isnan(known), matrix * np.diag(given).mean(), known)
        if name == "gen" and self.trial.loading:
            matrix = matrix * np.outer(first[self.trial.loading], second[self.trial.loading])
        return matrix

    def _fixed_columns(self):
        """Of the plots, and of the means: a line's own value, or else an average."""
        of_plots = [np.ones((len(self.plots), 1))]
        of_means = [np.ones((len(self.lines), 1))]
        for name in self.trial.fixed:
            values = self.plots[name].to_numpy()
            held = self.lines[name].to_numpy()[:, None]
            if values.dtype.kind == "f":
                of_plots.append((values[:, None] - values.mean()) / values.std())
                average = values.mean() if len(set(values)) > 2 else np.unique(values).mean()
                own = (held - values.mean()) / values.std()
                usual = np.full(own.shape, (average - values.mean()) / values.std())
            else:
                levels = np.unique(values)
                of_plots.append(values[:, None] == levels)
                own = held == levels
                usual = np.full(own.shape, 1 / len(levels))
            of_means.append(own if name in self.own else usual)
        return np.hstack(of_plots), np.hstack(of_means)

    @property
    def sed(self):
        covariance = self.covariance[np.ix_(self.tested, self.tested)]
        differences = np.add.outer(np.diag(covariance), np.diag(covariance)) - 2 * covariance
        return np.sqrt(differences[np.triu_indices(len(covariance), 1)].mean())

    @property
    def heritability(self):
        """Over all contrasts of the tested lines' means that no fixed effect enters."""
        fixed = self.fixed[self.tested]
        free = np.eye(len(fixed)) - fixed @ np.linalg.pinv(fixed, rcond=1e-10)
        after, before = (m[np.ix_(self.tested, self.tested)] for m in (self.covariance, self.prior))
        return 1 - np.trace(free @ after) / np.trace(free @ before)
