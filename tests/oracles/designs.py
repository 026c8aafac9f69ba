"""Two hundred trials of ten kinds, made from seeds. Nothing here uses the package."""

import hashlib
from dataclasses import dataclass, field
from itertools import product

import numpy as np
import pandas as pd

EACH_KIND = 20
LOSSES = ("balanced", "plots", "combination")
# Groups with no variance at all are common, and put an estimate on its boundary.
GROUP_SDS = (0.0, 0.4, 0.8, 1.5)


@dataclass
class Trial:
    """`y` has independent errors, and `y_field` an AR1 x AR1 field as well."""

    book: pd.DataFrame
    fixed: list[str]  # terms, such as "water:gen"
    random: list[str]
    tables: list[tuple[str, str | None]]  # the means to compare: a factor, and any `by`
    combination: tuple[str, ...]  # the factors of which one combination may be lost
    nested: dict[str, str] = field(default_factory=dict)  # a fixed factor's parent
    name: str = ""

    @property
    def site(self):
        return "site" if "site" in self.book else None

    def formula(self, response="y"):
        return f"{response} ~ " + " + ".join(["1", *self.fixed, *(f"(1|{t})" for t in self.random)])

    @property
    def digest(self):
        """Tells if a recorded answer is still for this trial."""
        text = self.formula() + self.book.to_csv(
            index=False, float_format="%.4f", lineterminator="\n"
        )
        return hashlib.sha256(text.encode()).hexdigest()[:12]


def labels(stem, count):
    return [f"{stem}{i + 1:02}" for i in range(count)]


def laid_out(records, columns, width):
    book = pd.DataFrame(records, columns=columns)
    return book.assign(row=book.index // width + 1, col=book.index % width + 1)


def crossed(*factors):
    """The terms of a * b * c."""
    subsets = [
        [f for f, used in zip(factors, flags[::-1], strict=True) if used]
        for flags in product([False, True], repeat=len(factors))
    ]
    return [":".join(subset) for subset in sorted(subsets[1:], key=len)]


def blocks_of(rng, sown, reps):
    return [(block, gen) for block in labels("B", reps) for gen in rng.permutation(sown)]


def complete_blocks(rng, variant):
    records = blocks_of(rng, labels("G", rng.randint(6, 20)), rng.randint(3, 6))
    book = laid_out(records, ["block", "gen"], 6)
    book["stand"] = rng.normal(50, 4, len(book)).round(1)
    fixed, random = [
        (["block", "gen"], []),
        (["gen"], ["block"]),
        (["block", "gen", "stand"], []),
        (["block"], ["gen"]),
    ][variant]
    return Trial(book, fixed, random, [("gen", None)], ("gen",))


def incomplete_blocks(rng, variant):
    size, blocks = rng.randint(3, 6), rng.randint(4, 7)
    records = [
        (rep, f"B{place // size + 1}", gen)
        for rep in labels("R", rng.randint(3, 5))
        for place, gen in enumerate(rng.permutation(labels("G", size * blocks)))
    ]
    fixed, random = [
        (["rep", "gen"], ["rep:block"]),
        (["gen"], ["rep", "rep:block", "col"]),
        (["rep", "gen", "rep:block"], []),
        (["rep"], ["gen", "rep:block"]),
    ][variant]
    book, nested = laid_out(records, ["rep", "block", "gen"], 2 * size), {"block": "rep"}
    return Trial(book, fixed, random, [("gen", None)], ("rep", "block"), nested)


def split_plot(rng, variant):
    waterings, lines = labels("W", rng.randint(2, 5)), labels("G", rng.randint(3, 8))
    records = [
        (block, water, gen)
        for block in labels("B", rng.randint(3, 6))
        for water in rng.permutation(waterings)
        for gen in rng.permutation(lines)
    ]
    book = laid_out(records, ["block", "water", "gen"], len(lines))
    book["whole"] = "P" + book["row"].astype(str)
    fixed, random = [
        (["block", *crossed("water", "gen")], ["block:water"]),
        (crossed("water", "gen"), ["block", "block:water"]),
        (crossed("water", "gen"), ["whole"]),
        (["block", "water"], ["gen", "water:gen", "block:water"]),
    ][variant]
    tables = [("water", None), ("gen", None), ("gen", "water")]
    if variant != 3:
        tables.append(("water", "gen"))
    return Trial(book, fixed, random, tables, ("water", "gen"))


def split_split_plot(rng, variant):
    waterings, doses, lines = (labels(stem, rng.randint(2, 4)) for stem in "WNG")
    records = [
        (block, water, nitro, gen)
        for block in labels("B", rng.randint(3, 5))
        for water in rng.permutation(waterings)
        for nitro in rng.permutation(doses)
        for gen in rng.permutation(lines)
    ]
    book = laid_out(records, ["block", "water", "nitro", "gen"], len(doses) * len(lines))
    fixed, random = crossed("water", "nitro", "gen"), ["block:water", "block:water:nitro"]
    if variant >= 2:
        fixed.pop()
    (random if variant % 2 else fixed).insert(0, "block")
    tables = [("water", None), ("nitro", None), ("gen", None), ("nitro", "water")]
    return Trial(book, fixed, random, tables, ("water", "nitro", "gen"))


def strip_plot(rng, variant):
    lines, doses, records = labels("G", rng.randint(3, 7)), labels("N", rng.randint(3, 5)), []
    for rep in labels("R", rng.randint(3, 5)):
        records += product([rep], rng.permutation(lines), rng.permutation(doses))
    fixed, random = crossed("gen", "nitro"), ["rep:gen", "rep:nitro"]
    if variant == 3:
        fixed.pop()
    (random if variant % 2 else fixed).insert(0, "rep")
    book = laid_out(records, ["rep", "gen", "nitro"], len(doses))
    tables = [("gen", None), ("nitro", None), ("nitro", "gen")]
    return Trial(book, fixed, random, tables, ("gen", "nitro"))


def factorial(rng, variant):
    treatments = list(product(*(labels(stem, rng.randint(2, 5)) for stem in "NPG")))
    records = [
        (block, *treatments[i])
        for block in labels("B", 3)
        for i in rng.permutation(len(treatments))
    ]
    book = laid_out(records, ["block", "nitro", "phos", "gen"], 8)
    book["stand"] = rng.normal(50, 4, len(book)).round(1)
    fixed, random = [
        (["block", *crossed("nitro", "phos", "gen")], []),
        (["gen", *crossed("nitro", "phos")], ["block"]),
        (["block", "stand", "gen", *crossed("nitro", "phos"), "gen:stand"], []),
        (crossed("nitro", "phos", "gen"), ["block"]),
    ][variant]
    tables = [("nitro", None), ("gen", None), ("phos", "nitro")]
    return Trial(book, fixed, random, tables, ("nitro", "phos"))


def augmented(rng, variant):
    checks, size, records = labels("C", rng.randint(3, 5)), rng.randint(4, 8), []
    for block in labels("B", rng.randint(4, 8)):
        records += [(block, gen) for gen in rng.permutation(checks + labels(f"{block}G", size))]
    book = laid_out(records, ["block", "gen"], len(checks) + size)
    book["kind"] = np.where(book["gen"].isin(checks), "check", "new")
    fixed, random = [
        (["block", "gen"], []),
        (["gen"], ["block"]),
        (["kind", "gen"], ["block", "col"]),
        (["kind"], ["gen", "block"]),
    ][variant]
    tables = [("gen", None), ("kind", None)] if variant == 2 else [("gen", None)]
    return Trial(book, fixed, random, tables, ("block", "kind"), {"gen": "kind"})


def partially_replicated(rng, variant):
    lines = labels("G", rng.randint(35, 60))
    sown = rng.permutation(lines + lines[: len(lines) // 2])
    book = laid_out(sown, ["gen"], 8)
    book["block"] = np.where(book["col"] <= 4, "B1", "B2")
    fixed, random = [
        (["gen"], ["row"]),
        (["block", "gen"], ["row", "col"]),
        ([], ["gen"]),
        (["block"], ["gen", "row"]),
    ][variant]
    return Trial(book, fixed, random, [("gen", None)], ("gen",))


def sites_book(rng, lines, share_sown):
    books = []
    for site in labels("S", rng.randint(3, 5)):
        sown = rng.permutation(lines)[: round(share_sown * len(lines))]
        records = blocks_of(rng, sown, rng.randint(2, 4))
        books.append(laid_out(records, ["block", "gen"], 5).assign(site=site))
    return pd.concat(books, ignore_index=True)


def sites_with_fixed_varieties(rng, variant):
    book = sites_book(rng, labels("G", rng.randint(6, 13)), [1, 1, 0.8, 0.8][variant])
    fixed, random = [
        ([*crossed("site", "gen"), "site:block"], []),
        (crossed("site", "gen"), ["site:block"]),
        (["site", "gen"], ["site:gen", "site:block"]),
        (["gen"], ["site", "site:gen", "site:block"]),
    ][variant]
    tables = [("gen", None)] if variant == 3 else [("gen", None), ("site", None), ("gen", "site")]
    return Trial(book, fixed, random, tables, ("site", "gen"), {"block": "site"})


def sites_with_random_varieties(rng, variant):
    book = sites_book(rng, labels("G", rng.randint(12, 20)), [1, 0.7, 0.7, 0.8][variant])
    fixed, random = [
        (["site"], ["gen", "site:gen", "site:block"]),
        (["site"], ["gen", "site:gen"]),
        (["site", "site:block"], ["gen", "site:gen"]),
        ([], ["gen", "site", "site:gen"]),
    ][variant]
    tables = [("gen", None), ("gen", "site")]
    if fixed:
        tables.append(("site", None))
    return Trial(book, fixed, random, tables, ("site", "gen"), {"block": "site"})


KINDS = [
    *(complete_blocks, incomplete_blocks, split_plot, split_split_plot, strip_plot, factorial),
    *(augmented, partially_replicated, sites_with_fixed_varieties, sites_with_random_varieties),
]
NAMES = [f"{kind.__name__}-{number}" for kind in KINDS for number in range(EACH_KIND)]


def level_codes(book, term):
    return book.groupby(term.split(":")).ngroup().to_numpy()


def ar1_correlation(book, rho):
    """Between every two plots; 0 between sites."""
    row, col = (np.abs(np.subtract.outer(*[book[axis].to_numpy()] * 2)) for axis in ("row", "col"))
    site = level_codes(book, "site") if "site" in book else np.zeros(len(book))
    return rho[0] ** row * rho[1] ** col * (site[:, None] == site)


def make(name):
    kind, number = NAMES.index(name) // EACH_KIND, NAMES.index(name) % EACH_KIND
    # NumPy promises that RandomState's draws never change; recorded answers depend on that.
    rng = np.random.RandomState([kind, number])
    trial = KINDS[kind](rng, number % 4)
    trial.name, book = name, trial.book
    y = 20 + rng.normal(0, 1, len(book))
    for term in [*trial.fixed, *trial.random]:
        if "stand" in term:
            y += 0.1 * (book["stand"].to_numpy() - 50)
            continue
        sd = rng.choice(GROUP_SDS) if term in trial.random and term != "gen" else 1.2
        codes = level_codes(book, term)
        y += rng.normal(0, 1, codes.max() + 1)[codes] * sd
    root = np.linalg.cholesky(ar1_correlation(book, rng.uniform(0.3, 0.95, 2)))
    book["y"], book["y_field"] = y.round(3), (y + 1.5 * root @ rng.normal(0, 1, len(y))).round(3)
    loss, lost = LOSSES[number % 3], np.zeros(len(book), bool)
    if loss == "plots":
        lost = rng.uniform(size=len(book)) < 0.1
    elif loss == "combination":
        codes = level_codes(book, ":".join(trial.combination))
        lost = codes == rng.choice(codes)
    book.loc[lost, ["y", "y_field"]] = np.nan
    return trial
