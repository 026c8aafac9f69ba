"""The ways in which users lay a likelihood over a grid, its years and its gaps."""

from typing import NamedTuple

import numpy as np
import pymc as pm
import pytensor.tensor as pt

SHAPE = (5, 6)


class Layout(NamedTuple):
    writing: str
    leading: tuple[int, ...] = ()
    gaps: str = "scattered"

    def __str__(self):
        axes = {0: "one grid", 1: "years", 2: "two leading axes"}[len(self.leading)]
        return f"{axes}, {self.writing}, gaps {self.gaps}"

    def seen(self, rng):
        """Which values are observed, over (*leading, rows, cols). Each year has its own gaps."""
        seen = rng.random((*self.leading, *SHAPE)) > (0 if self.gaps == "none" else 0.2)
        if self.gaps == "in a whole year":
            seen[rng.integers(len(seen))] = False
        if self.gaps == "in a whole row":
            seen[..., rng.integers(SHAPE[0]), :] = False
        return seen


LAYOUTS = [
    Layout("whole", gaps="none"),
    Layout("masked last"),
    Layout("masked first", gaps="in a whole row"),
    Layout("flat index"),
    Layout("records"),
    Layout("imputed"),
    Layout("whole", (3,), "none"),
    Layout("masked last", (3,)),
    Layout("masked last", (3,), "in a whole year"),
    Layout("flat index", (2,)),
    Layout("records", (3,)),
    Layout("records", (3,), "in a whole year"),
    Layout("axes reversed", (2,)),
    Layout("imputed", (3,)),
    Layout("imputed", (3,), "in a whole year"),
    Layout("masked last", (2, 2)),
]


def observe(layout, family, levels, field, covariate, y, rng):
    """Add the variable `y` to the model in context. The data have NaN in the gaps."""
    seen = ~np.isnan(y)
    eta = levels[..., None, None] + field + covariate
    filled = np.nan_to_num(y).astype(int if family.in_scipy.discrete else float)
    index = ...
    if layout.writing == "whole":
        data = filled
    elif layout.writing == "imputed":
        data = np.ma.masked_array(filled, ~seen)
    elif layout.writing == "masked last":
        index = seen
        data = filled[seen]
    elif layout.writing == "masked first":
        eta = eta[seen]
        data = filled[seen]
    elif layout.writing == "axes reversed":
        eta = eta.T
        index = seen.T
        data = filled.T[seen.T]
    elif layout.writing == "flat index":
        eta = eta.ravel()
        index = pm.Data("index", rng.permutation(np.flatnonzero(seen)))
        data = filled.ravel()[index.get_value()]
    else:
        *years, rows, cols = places = tuple(rng.permutation(np.argwhere(seen)).T)
        eta = levels[tuple(years)] + field[rows, cols] + pt.as_tensor(covariate)[rows, cols]
        data = filled[places]

    def at(parameter):
        return parameter if index is ... else parameter[index]

    distribution, *arguments = family.in_pymc(eta, at)
    distribution("y", *arguments, observed=data)
