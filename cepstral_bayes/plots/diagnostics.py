"""Plots of checks and studies."""

from collections.abc import Collection, Iterable
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
import xarray as xr
from matplotlib.axes import Axes
from matplotlib.ticker import MaxNLocator, NullLocator
from scipy import special

from ..checks import marginal
from ..errors import InputError
from ..spectra.roles import Kind, kinds_in
from .maps import BLUE, DIVERGING, GREEN, ORANGE, AxesLike, literal, one_site, panels
from .spectral import COLOURS

if TYPE_CHECKING:
    from ..studies import Study

_MOST_ROWS = 30


def predictive(
    check: xr.DataTree,
    names: str | Iterable[str] | None = None,
    *,
    site: str | None = None,
    ax: Any = None,
) -> np.ndarray:
    """A panel for each of a predictive check's statistics, or for those in `names`."""
    known = np.asarray(check["check"])[check["p_value"].notnull()].tolist()
    if names is None and ax is not None and np.size(ax) < len(known):
        names = [name for name in known if name not in marginal.NAMES]
    if names is None:
        names = known
    names = [names] if isinstance(names, str) else list(names)
    if unknown := [name for name in names if name not in known]:
        raise InputError(f"There is no check {unknown}; there are {known}.")
    axes = panels(ax, len(names), 3, (4.0, 3.1))
    for name, panel in zip(names, axes, strict=True):
        group = one_site(check[name].to_dataset(), site)
        dims = group["median"].dims
        if name == "variogram":
            _variograms(group, panel)
        elif len(dims) == 2:
            _departures(group, panel)
        elif not dims:
            replicated = group["replicated"].dropna("replicate")
            panel.hist(replicated, bins=25, color=BLUE, alpha=0.4, label="replicates")
            panel.axvline(float(group["observed"].mean()), color="black", label="data")
            panel.set(xlabel=literal(name), yticks=[])
            panel.legend(frameon=False)
        else:
            _envelope(group, panel)
        panel.set_title(literal(f"{name}: p = {float(check['p_value'].sel(check=name)):.2g}"))
    return axes


def _variograms(group: xr.Dataset, ax: Axes) -> None:
    for direction, colour in COLOURS.items():
        along = group.sel(direction=direction)
        ax.fill_between(
            along["distance"], along["lower"], along["upper"], color=colour, alpha=0.12, linewidth=0
        )
        ax.plot(
            along["distance"], along["observed"], "o-", color=colour, markersize=3, label=direction
        )
    ax.set(xlabel="lag (steps)", ylabel="semivariance / variance")
    ax.legend(frameon=False, fontsize=8, ncols=2)


def _envelope(group: xr.Dataset, ax: Axes) -> None:
    """Draw the data's statistic over the 95% envelope of the replicates."""
    lower, upper, observed = (group[name].values.ravel() for name in ("lower", "upper", "observed"))
    dim = group["median"].dims[0]
    x = group[dim].values if group["median"].ndim == 1 else np.arange(len(lower))
    if x.dtype.kind in "OU":
        x = np.array([literal(label) for label in x])
    if len(x) > 3 and x.dtype.kind in "fiu":
        ax.fill_between(
            x, lower, upper, color=BLUE, alpha=0.25, linewidth=0, label="95% of replicates"
        )
        ax.xaxis.set_major_locator(MaxNLocator(6, integer=x.dtype.kind == "i"))
    else:
        ax.vlines(x, lower, upper, color=BLUE, alpha=0.3, linewidth=14, label="95% of replicates")
        ax.margins(x=1.2 / len(x), y=0.25)
        ax.tick_params(axis="x", labelrotation=30 if len(x) > 3 else 0)
    ax.plot(x, observed, "o", color="black", markersize=3, label="data")
    what = {"axis": "residual slope", "row": "mean residual", "col": "mean residual"}
    what |= {"of": "skewness", "among": "ties", "part": "log size of local residuals"}
    ax.set(xlabel=literal(dim) if x.dtype.kind in "fiu" else "", ylabel=what.get(str(dim), ""))
    ax.margins(y=0.25)
    ax.legend(frameon=False, fontsize=8, loc="upper center", ncols=2)


def _departures(group: xr.Dataset, ax: Axes) -> None:
    """The data's distance from the replicates, with a cross where it leaves their envelope."""
    spread = group["replicated"].std("replicate")
    z = ((group["observed"] - group["median"]) / spread.where(spread > 1e-12)).values
    image = ax.imshow(z, cmap=DIVERGING, vmin=-4, vmax=4, aspect="auto")
    rows, cols = np.nonzero(
        ((group["observed"] < group["lower"]) | (group["observed"] > group["upper"])).values
        & np.isfinite(z)
    )
    ax.plot(cols, rows, "kx")
    down, across = group["median"].dims
    ax.set_yticks(range(z.shape[0]), map(literal, group[down].values))
    ax.set_xticks(range(z.shape[1]), map(literal, group[across].values))
    ax.set(ylabel=literal(down).replace("_", " "), xlabel=literal(across).replace("_", " "))
    ax.figure.colorbar(image, ax=ax, shrink=0.85, label="data less replicates, in sds")


def loo_pit(cells: xr.Dataset, *, ax: Axes | None = None) -> Axes:
    """How far the PIT values of `checks.loo_cells` are from uniform, with a pointwise 95% band."""
    values = np.sort(cells["pit"].values[cells["pit"].notnull().values])
    axes = panels(ax, 1)[0]
    x = np.linspace(0, 1, 201)
    band = special.ndtri(0.975) * np.sqrt(x * (1 - x) / len(values))
    axes.fill_between(x, -band, band, color=BLUE, alpha=0.2, linewidth=0)
    axes.plot(x, np.searchsorted(values, x, "right") / len(values) - x, color="black")
    axes.set(xlabel="PIT", ylabel="ECDF less uniform", title="Leave-one-out calibration")
    return axes


def _rows(labels: Collection[object], ax: Axes | None, width: float = 5.5) -> Axes:
    """Prepare axes that have one labelled row for each label, from the top down."""
    axes = panels(ax, 1, size=(width, 1.3 + 0.22 * len(labels)))[0]
    axes.set_yticks(range(len(labels)), map(literal, labels), fontsize=8)
    axes.set_ylim(len(labels) - 0.5, -0.5)
    return axes


def comparison(table: pd.DataFrame, *, ax: Axes | None = None) -> Axes:
    """Each model's score below the best, with two standard errors, from `checks.compare`."""
    axes = _rows(table.index, ax)
    axes.errorbar(
        -table["elpd_diff"].abs(), range(len(table)), xerr=2 * table["dse"], fmt="o", color=BLUE
    )
    axes.axvline(0, color="0.4", linewidth=0.6)
    axes.set(xlabel="held-out log score less the best's", title="Model comparison")
    return axes


def _largest(sizes: pd.Series) -> pd.Index:
    """The labels of the `_MOST_ROWS` largest values, in their original order."""
    return sizes.index[sizes.fillna(0).rank(ascending=False, method="first") <= _MOST_ROWS]


def power_scale(table: pd.DataFrame, *, ax: Axes | None = None) -> Axes:
    """Sensitivity to prior and likelihood, from `checks.power_scale`, for up to 30 quantities."""
    table = table.loc[_largest(table["prior"])]
    axes = _rows(table.index, ax)
    for name, colour, marker in [("prior", ORANGE, "o"), ("likelihood", BLUE, "s")]:
        axes.plot(table[name], range(len(table)), marker, color=colour, markersize=4, label=name)
    axes.axvline(0.05, color="0.4", linestyle=":")
    axes.set(xlabel="sensitivity (dotted: ArviZ's threshold)", title="Power-scaling")
    axes.legend(frameon=False)
    return axes


def prior_sweep(sweep: xr.Dataset, *, ax: Axes | None = None) -> Axes:
    """How far each other prior moves the means, from `checks.prior_sweep`: the 30 largest."""
    shifts = sweep["shift"].drop_sel(prior="fitted").to_pandas().T
    shifts = shifts.loc[_largest(shifts.abs().max(axis=1))]
    axes = _rows(shifts.index, ax, 6.5)
    lines = []
    for k, name in enumerate(shifts):
        label = literal(f"{name} ({sweep['method'].sel(prior=name).item()})")
        style: dict[str, Any] = {
            "color": list(COLOURS.values())[k % 4],
            "markersize": 4,
            "label": label,
        }
        lines += axes.plot(shifts[name], range(len(shifts)), "osD^vP"[k % 6], **style)
    axes.axvline(0, color="0.4", linewidth=0.6)
    axes.set(xlabel="shift of the posterior mean, in sds", title="Other priors")
    # Left to itself, a legend omits a name that begins with an underscore.
    axes.legend(lines, [f" {line.get_label()}" for line in lines], fontsize=8)
    return axes


def consistency(study: "Study", *, ax: AxesLike | None = None) -> np.ndarray:
    """A consistency study against N, the root of the number of cells: four axes."""
    results = study.results
    axes = panels(ax, 4, 2)
    size = results["N"].values
    both = ("replicate", "parameter")
    error, spread, coverage, to_mle = axes
    kinds = kinds_in(results)
    for label, kind, colour in [
        ("spectrum", Kind.SPECTRUM, BLUE),
        ("scale (0,0)", Kind.SCALE, ORANGE),
        ("beta", Kind.REGRESSION, GREEN),
    ]:
        chosen = kinds == kind
        if not chosen.any():
            continue
        part = results.isel(parameter=chosen)
        rmse = np.sqrt(((part["mean"] - part["truth"]) ** 2).mean(both))
        error.loglog(size, rmse, "o-", color=colour, label=label)
        if kind != Kind.REGRESSION:
            error.loglog(size, float(part["limit"].mean()) / size, ":", color=colour)
            spread.semilogx(size, part["sd"].mean(both) * size, "o-", color=colour)
            spread.axhline(float(part["limit"].mean()), color=colour, linestyle=":")
        covered = (part["lower"] <= part["truth"]) & (part["truth"] <= part["upper"])
        coverage.semilogx(size, covered.mean(both), "o-", color=colour)
        gap = (part["mean"] - part["mle"]) / part["sd"]
        to_mle.semilogx(size, np.sqrt((gap**2).mean(both)), "o-", color=colour)
    coverage.axhline(0.95, color="0.4", linestyle=":")
    coverage.set_ylim(min(0.8, coverage.get_ylim()[0]), 1.01)
    to_mle.set_ylim(bottom=0)
    error.legend(frameon=False)
    titles = [
        "RMSE of posterior means (dotted: theory)",
        "N x posterior sd",
        "Coverage of 95% intervals",
        "Posterior mean less MLE, in sds",
    ]
    for panel, title in zip(axes, titles, strict=True):
        panel.set(title=title, xlabel="N")
        panel.set_xticks(size, [f"{n:.0f}" for n in size], fontsize=7)
        panel.xaxis.set_minor_locator(NullLocator())
    return axes


def calibration(study: "Study", **options: Any) -> Any:
    """ArviZ's rank plots of a calibration study; `options` go to `az.plot_ecdf_pit`."""
    import arviz as az

    ranks = study.results["pit"].rename(replicate="draw").expand_dims(chain=[0])
    # ArviZ titles each panel with a variable's name, which cannot hold a slash in a DataTree.
    names = ranks["parameter"].values
    titles = [literal(name).replace("/", "\N{DIVISION SLASH}") for name in names]
    by_title = ranks.assign_coords(parameter=titles).to_dataset("parameter")
    tree = xr.DataTree.from_dict({"prior_sbc": by_title})
    options = {"figure_kwargs": {"layout": "constrained"}, **options}
    return az.plot_ecdf_pit(tree, group="prior_sbc", **options)
