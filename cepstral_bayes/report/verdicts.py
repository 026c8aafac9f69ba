"""What a failed check probably means, and how to mend it."""

from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import xarray as xr

from ..regression.labels import some

MISFIT = 0.01
_NAMED = 5
_FIGURES = ("observed", "expected", "z", "p_value")


class Verdict(NamedTuple):
    good: bool
    text: str


def of_outliers(table: pd.DataFrame, failed: list[str]) -> Verdict:
    if table.empty:
        return Verdict(True, "No plot is further from what the others predict than chance allows.")
    named = []
    for record in table.head(_NAMED).to_dict("records"):
        where = ", ".join(f"{n} {_plain(v)}" for n, v in record.items() if n not in _FIGURES)
        places = np.log10(abs(record["observed"] / (record["expected"] or 1)) + 1e-300)
        slipped = round(places) and abs(places - round(places)) < 0.15 and abs(record["z"]) > 5
        hint = " (a slipped decimal point?)" if slipped else ""
        if abs(record["observed"] + record["expected"]) < 0.3 * abs(record["expected"]):
            hint = " (a wrong sign?)"
        named.append(
            f"{where} is {record['observed']:.4g}, where {record['expected']:.4g} is expected{hint}"
        )
    more = f"; and {len(table) - _NAMED} more" * (len(table) > _NAMED)
    mend = "Check the records, correct or blank those that are wrong, and fit again."
    if abs(table["z"]).max() > 8 and len(table) <= _NAMED:
        mend += " Do that first: one such value can hide the spatial pattern and fail other checks."
    elif {"skew", "ties", "unequal_variance"} & set(failed):
        mend = "They may only reflect the distribution's fault, so mend that first."
    count = "One plot is" if len(table) == 1 else f"{len(table)} plots are"
    return Verdict(
        False, f"{count} far from what the others predict: {'; '.join(named)}{more}. {mend}"
    )


def _plain(value: Any) -> str:
    return f"{value:.15g}" if isinstance(value, float) else str(value)


def failed_checks(check: xr.DataTree) -> list[str]:
    limit = max(MISFIT, 1 / check.attrs["replicates"])
    return np.asarray(check["check"])[check["p_value"] <= limit].tolist()


def _departures(check: xr.DataTree, name: str) -> pd.Series:
    """The data less the replicates' median, in the replicates' sds."""
    group = check[name]
    return (
        (group["observed"] - group["median"]) / (group["replicated"].std("replicate") + 1e-9)
    ).to_series()


def _skew(check: xr.DataTree) -> str:
    z = _departures(check, "skew")
    if z[z.abs().idxmax()] > 0:
        return (
            "The residuals are skewed to the right, as when effects multiply or values are counts. "
            "Fit log(response) or sqrt(response), or choose a family for counts."
        )
    return (
        "The residuals are skewed to the left, as when plots fail or values meet a ceiling. Blank "
        "the plots that failed for reasons outside the trial, or transform the response."
    )


def _ties(check: xr.DataTree) -> str:
    values = check["fields"]["observed"].to_series().value_counts()
    return (
        f"More values are tied than rounding explains: {values.iloc[0]} cells are "
        f"{values.index[0]:.6g}. That may be a code for no data, a copied block, or a limit of "
        "measurement: blank the cells that were not measured. A liking for round numbers does it "
        "too, and little harm."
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
    high, low = (" ".join(np.atleast_1d(at)) for at in (within.idxmax(), within.idxmin()))
    return (
        f"The variance is unequal: residuals are {within.max() / within.min():.1f} times as large "
        f"in the {high} part as in the {low}, as when soils, sowings or recorders differ. Make the "
        "parts sites with their own spectra (--site, --per-site); or fit log(response), if the "
        "spread follows the mean."
    )


def of_checks(check: xr.DataTree, shared_spectrum: bool) -> list[Verdict]:
    failed = failed_checks(check)
    texts = [_skew(check)] if "skew" in failed else []
    texts += [_ties(check)] if "ties" in failed else []
    texts += [_unequal_variance(check, shared_spectrum)] if "unequal_variance" in failed else []
    # A wrong distribution fails the spatial checks too, and a richer spectrum would not mend it.
    later = " This may follow from the fault above." * bool(texts)
    if "trend" in failed:
        axis = _departures(check, "trend").abs().idxmax()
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


def of_priors(table: pd.DataFrame) -> Verdict:
    """From `power_scale`. Coefficients with a learned scale are shrunk on purpose."""
    aside = ""
    if table.index.str.startswith("prior_scale").any():
        table = table[~table.index.str.match("theta|prior_scale")]
        aside = " The cepstral coefficients are left out, as they are shrunk on purpose."
    flagged = table["prior"][table["prior"] >= 0.05].sort_values(ascending=False).index
    if flagged.empty:
        return Verdict(True, f"No estimate is sensitive to the priors.{aside}")
    return Verdict(
        False,
        f"The priors matter for {some(flagged)}. If you rely on these, try other priors with "
        f"checks.prior_sweep.{aside}",
    )
