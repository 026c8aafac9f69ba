"""Hypotheses about a cepstral factor: separable, symmetric, or some lags zero."""

from collections.abc import Iterable

import numpy as np

from ..arrays import Array
from ..errors import InputError
from .base import Spectrum
from .cepstral import Cepstral

# This is "separable", "symmetric", or the lags whose coefficients are zero.
Hypothesis = str | Iterable[str | Iterable[int]]


def first_cepstral(spectrum: Spectrum) -> tuple[str, Cepstral]:
    """Find the first cepstral factor that has free coefficients besides theta[0, 0].

    Return the name of its coefficients, and the factor.
    """
    for name, theta in spectrum._named_like(Cepstral, "theta").items():
        if theta.parameter.free and len(theta.component.lags) > 1:
            return name, theta.component
    raise InputError(
        f"{spectrum!r} has no free cepstral coefficients to test. Multiply it by Cepstral(1) or "
        "more."
    )


def _zero_lags(part: Cepstral, hypothesis: Hypothesis) -> set[tuple[int, int]]:
    """Return the lags whose coefficients are zero under the hypothesis."""
    lags = {(i, j) for i, j in part.lags.tolist()}
    if isinstance(hypothesis, str):
        if hypothesis not in ("separable", "symmetric"):
            raise InputError(
                f'A hypothesis is "separable", "symmetric" or a list of lags; got {hypothesis!r}.'
            )
        if part._mirror_symmetric and (
            hypothesis == "symmetric" or not any(i and j for i, j in lags)
        ):
            raise InputError(f"{part!r} is {hypothesis} already. Fit one that is not, to test it.")
        return {
            (i, j)
            for i, j in lags
            if i and j and (hypothesis == "separable" or (i, -j) not in lags)
        }
    zero = set(map(part._canonical, hypothesis))
    if not zero or not zero <= lags - {(0, 0)}:
        raise InputError(
            f"Name one or more of the lags {sorted(lags - {(0, 0)})}; got {hypothesis!r}."
        )
    return zero


def constraints(part: Cepstral, hypothesis: Hypothesis) -> Array:
    """Return the matrix R, with orthogonal rows, for which the hypothesis is R theta = 0."""
    zero = _zero_lags(part, hypothesis)
    unit = dict(zip(map(tuple, part.lags.tolist()), np.eye(len(part.lags)), strict=True))
    rows = [unit[lag] for lag in sorted(zero)]
    if isinstance(hypothesis, str) and hypothesis == "symmetric":
        rows += [unit[i, j] - unit[i, -j] for i, j in unit if j < 0 and (i, -j) in unit]
    return np.array(rows)


def restricted(part: Cepstral, hypothesis: Hypothesis) -> Cepstral:
    """Return a cepstral factor with only the coefficients that the hypothesis leaves free."""
    zero = _zero_lags(part, hypothesis)
    kept = [(i, j) for i, j in part.lags.tolist() if (i, j) not in zero]
    return Cepstral(
        lags=kept,
        symmetric=part.symmetric or (isinstance(hypothesis, str) and hypothesis == "symmetric"),
    )
