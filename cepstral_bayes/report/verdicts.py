"""What a failed check probably means, and how to mend it."""

from collections.abc import Collection
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import xarray as xr

from ..inference.results import Diagnosis, elements_of
from ..posterior.fitted import CELL_FIGURES
from ..regression.labels import some

MISFIT = 0.01
_NAMED = 5
_MOST_SCORES = 12
_FEW_VALUES = 6  # with more, a Gaussian fit of scores serves well enough
# For each family, the one with longer tails that is suggested if the outliers are real.
_FOR_WILD_VALUES = {
    "gaussian": "student_t",
    "poisson": "negative_binomial",
    "zero_inflated_poisson": "negative_binomial",
}


class Verdict(NamedTuple):
    """One finding of the report: whether it is good news, and the sentences that state it."""

    good: bool
    text: str


def _family(name: str) -> str:
    return f'family="{name}" (--family {name})'


def faults_of(idata: xr.DataTree, diagnosis: Diagnosis) -> list[str]:
    """List the reasons why a posterior cannot be relied on. It is empty for a good fit."""
    if idata.attrs.get("method") == "laplace":
        k = idata.attrs["pareto_k"]
        return (
            []
            if idata.attrs["converged"]
            else [f"the Laplace fit's Pareto k is {k:.2f}: sample by NUTS"]
        )
    if idata.attrs.get("interrupted"):
        return ["sampling was interrupted", *diagnosis.faults]
    return diagnosis.faults


def of_sampling(idata: xr.DataTree, diagnosis: Diagnosis) -> Verdict:
    if faults := faults_of(idata, diagnosis):
        return Verdict(
            False, f"The fit has not converged, so do not rely on it: {'; '.join(faults)}."
        )
    if idata.attrs.get("method") == "laplace":
        k = idata.attrs["pareto_k"]
        return Verdict(True, f"The Laplace approximation is reliable (Pareto k {k:.2f}).")
    return Verdict(
        True,
        f"The sampler converged: R-hat at most {diagnosis.r_hat:.3f}, bulk ESS at least "
        f"{diagnosis.ess_bulk:.0f}, {diagnosis.divergences} divergences.",
    )


def of_reml(converged: bool) -> Verdict:
    if converged:
        return Verdict(True, "REML converged.")
    return Verdict(False, "REML did not converge: simplify the model.")


def of_outliers(table: pd.DataFrame, failed: list[str], family: str) -> Verdict:
    """Name the worst outliers and suggest a remedy. `failed` lists the failed predictive checks."""
    if table.empty:
        return Verdict(True, "No plot is further from what the others predict than chance allows.")
    named = []
    for record in table.head(_NAMED).to_dict("records"):
        where = ", ".join(f"{n} {_plain(v)}" for n, v in record.items() if n not in CELL_FIGURES)
        places = np.log10(abs(record["observed"] / (record["expected"] or 1)) + 1e-300)
        by_a_power_of_ten = round(places) != 0 and abs(places - round(places)) < 0.15
        hint = " (a slipped decimal point?)" if by_a_power_of_ten and abs(record["z"]) > 5 else ""
        if abs(record["observed"] + record["expected"]) < 0.3 * abs(record["expected"]):
            hint = " (a wrong sign?)"
        named.append(
            f"{where} is {record['observed']:.4g}, where {record['expected']:.4g} is expected{hint}"
        )
    more = f"; and {len(table) - _NAMED} more" if len(table) > _NAMED else ""
    mend = "Check the records, correct or blank those that are wrong, and fit again."
    if abs(table["z"]).max() > 8 and len(table) <= _NAMED:
        mend += " Do that first: one such value can hide the spatial pattern and fail other checks."
    elif {"skew", "ties", "unequal_variance"} & set(failed):
        mend = "They may only reflect the distribution's fault, so mend that first."
    if family in _FOR_WILD_VALUES:
        mend += f" If they are right, try {_family(_FOR_WILD_VALUES[family])}."
    count = "One plot is" if len(table) == 1 else f"{len(table)} plots are"
    return Verdict(
        False, f"{count} far from what the others predict: {'; '.join(named)}{more}. {mend}"
    )


def _plain(value: object) -> str:
    return f"{value:.15g}" if isinstance(value, float) else str(value)


def failed_checks(check: xr.DataTree) -> list[str]:
    limit = max(MISFIT, 1 / check.attrs["replicates"])
    return np.asarray(check["check"])[check["p_value"] <= limit].tolist()


def _departures(check: xr.DataTree, name: str) -> Any:
    """The data less the replicates' median, in the replicates' sds."""
    group = check[name]
    return (group["observed"] - group["median"]) / (group["replicated"].std("replicate") + 1e-9)


def _above(check: xr.DataTree, name: str) -> bool:
    """Whether the data's furthest departure is upwards."""
    z = _departures(check, name).values.ravel()
    return bool(z[np.nanargmax(np.abs(z))] > 0)


def _response(check: xr.DataTree) -> pd.Series:
    return check["fields"]["observed"].to_series().dropna()


def _discrete_family(check: xr.DataTree) -> str | None:
    """Suggest a family for a response of whole numbers with few values or with zeros, or None."""
    values = _response(check)
    if (values % 1 != 0).any() or values.min() < 0:
        return None
    if values.nunique() == 2 and values.max() == 1:
        return _family("bernoulli")
    if values.nunique() <= _MOST_SCORES:
        return f"{_family('ordinal')} for scores, or {_family('poisson')} for counts"
    return f"{_family('negative_binomial')} for counts" if values.min() == 0 else None


def _skew(check: xr.DataTree, family: str) -> str:
    discrete = _discrete_family(check)
    if _above(check, "skew"):
        if family == "gamma":
            mend = f"log(response) with {_family('student_t')}"
        elif _response(check).min() > 0:
            mend = discrete or f"{_family('gamma')}, or log(response)"
        else:
            mend = discrete or f"sqrt(response) if none is negative, or {_family('student_t')}"
        return (
            "The residuals are skewed to the right, as when effects multiply or values are counts. "
            f"Try {mend}."
        )
    if family == "student_t":
        mend = "I(response**2) if none is negative"
    else:
        mend = discrete or _family("student_t")
    return (
        "The residuals are skewed to the left, as when plots fail or values meet a ceiling. Blank "
        f"the plots that failed for reasons outside the trial, or try {mend}."
    )


def _tails(check: xr.DataTree, family: str) -> str:
    if not _above(check, "tails"):
        mend = _discrete_family(check) or "a term for whatever splits the plots into two kinds"
        return f"The residuals have lighter tails than the model gives them. Try {mend}."
    if family == "student_t":
        mend = "weights= (--weights), if some plots are known to be less precise"
    elif family == "gamma":
        mend = f"log(response) with {_family('student_t')}"
    else:
        mend = _family("student_t")
    return f"The residuals have heavy tails, as when a few plots are damaged. Try {mend}."


def _zeros(check: xr.DataTree, family: str) -> str:
    if _above(check, "zeros") and family != "zero_inflated_poisson":
        return (
            "There are more zeros than the other counts explain, as when some plots were never "
            f"exposed. Try {_family('zero_inflated_poisson')}."
        )
    other = "poisson" if family == "negative_binomial" else "negative_binomial"
    return f"The model misses the number of zeros. Try {_family(other)}, or {_family('ordinal')}."


def _dispersion(check: xr.DataTree, family: str) -> str:
    if not _above(check, "dispersion"):
        return (
            "The counts vary less than the model allows, as when they have a ceiling. Try "
            f"{_family('binomial')} with its trials, or {_family('ordinal')}."
        )
    other = "zero_inflated_poisson" if family == "negative_binomial" else "negative_binomial"
    return f"The counts vary more than the model allows, as when they clump. Try {_family(other)}."


def _ties(check: xr.DataTree) -> str:
    values = _response(check).value_counts()
    discrete = _discrete_family(check)
    mend = f" If the values are as they should be, try {discrete}." if discrete else ""
    return (
        f"More values are tied than rounding explains: {values.iloc[0]} cells are "
        f"{values.index[0]:.6g}. That may be a code for no data, a copied block, or a limit of "
        "measurement: blank the cells that were not measured. A liking for round numbers does it "
        f"too, and little harm.{mend}"
    )


def _unequal_variance(check: xr.DataTree, shared_spectrum: bool) -> str:
    group = check["unequal_variance"]
    ratios: Any = np.exp(group["observed"] - group["median"])
    by_site = ratios.median("part").to_series() if "site" in ratios.dims else pd.Series([1.0])
    within = (ratios / ratios.median("part")).to_series()
    if shared_spectrum and by_site.max() / by_site.min() > np.sqrt(within.max() / within.min()):
        return (
            f"The residuals are {by_site.max() / by_site.min():.1f} times as large at "
            f"{by_site.idxmax()} as at {by_site.idxmin()}. Give each site its own spectrum, with "
            "shared_spectrum=False (--per-site)."
        )
    high, low = (" ".join(np.atleast_1d(part)) for part in (within.idxmax(), within.idxmin()))
    return (
        f"The variance is unequal: residuals are {within.max() / within.min():.1f} times as large "
        f"in the {high} part as in the {low}, as when soils, sowings or recorders differ. Give "
        "weights= (--weights) if each plot's precision is known; make the parts sites with their "
        f"own spectra (--site, --per-site); try {_family('gamma')} if the spread follows the mean; "
        "or model the variance with scale= in cb.GaussianField."
    )


def of_checks(check: xr.DataTree, shared_spectrum: bool, family: str = "gaussian") -> list[Verdict]:
    """Give advice for each failed predictive check, or one good verdict if there is none."""
    failed = failed_checks(check)
    advice = {
        "skew": lambda: _skew(check, family),
        "tails": lambda: _tails(check, family),
        "ties": lambda: _ties(check),
        "unequal_variance": lambda: _unequal_variance(check, shared_spectrum),
        "zeros": lambda: _zeros(check, family),
        "dispersion": lambda: _dispersion(check, family),
    }
    texts = [say() for name, say in advice.items() if name in failed]
    # The check for ties allows for rounding, which is all that it sees in scores.
    levels = _response(check).nunique()
    cells = len(_response(check))
    coarse = levels <= _FEW_VALUES and cells > 3 * _FEW_VALUES
    if coarse and "skew" in check.children and (mend := _discrete_family(check)):
        texts = [f"The response has only {levels} different values. Try {mend}."]
    # A wrong distribution fails the spatial checks too, and a richer spectrum would not mend it.
    later = " This may follow from the fault above." if texts else ""
    if "trend" in failed:
        axis = _departures(check, "trend").to_series().abs().idxmax()
        axis = np.atleast_1d(axis)[-1]
        texts.append(f"The data slope along {axis}, as soils do. Add {axis} to the formula.{later}")
    for axis in (axis for axis in ("row", "col") if f"{axis}_means" in failed):
        texts.append(
            f"Whole {axis}s differ more than the field allows, as when they are sown or harvested "
            f"one at a time. Add (1|{axis}) to the formula.{later}"
        )
    if missed := [name for name in failed if name in ("variogram", "acf", "periodogram")]:
        texts.append(
            f"The spectrum misses some of the correlation, by the {' and '.join(missed)}. Use the "
            f"default spectrum; if this is it, try a higher order or row and col effects.{later}"
        )
    good = Verdict(True, "The model reproduces the data in every predictive check.")
    return [Verdict(False, text) for text in texts] or [good]


def of_priors(table: pd.DataFrame, shrunk: Collection[str]) -> Verdict:
    """Judge `power_scale`'s table, without the variables that are `shrunk` on purpose."""
    aside = ""
    if shrunk:
        table = table[~elements_of(table.index, shrunk)]
        aside = " The cepstral coefficients are left out, as they are shrunk on purpose."
    flagged = table["prior"][table["prior"] >= 0.05].sort_values(ascending=False).index
    if flagged.empty:
        return Verdict(True, f"No estimate is sensitive to the priors.{aside}")
    return Verdict(
        False,
        f"The priors matter for {some(flagged)}. If you rely on these, try other priors with "
        f"checks.prior_sweep.{aside}",
    )
