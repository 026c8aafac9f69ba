"""One self-contained HTML page about a fit."""

import base64
import io
import warnings
from collections.abc import Callable
from dataclasses import dataclass, field
from importlib import resources
from typing import Any

import arviz as az
import jinja2
import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import xarray as xr

from .. import __version__, checks, plots
from ..errors import InputError
from ..model import FieldModel
from ..model.results import diagnose, parameter_names
from ..plots.maps import panels

_MISFIT = 0.01
_MOST_SITES = 6


def png(figure: Any) -> bytes:
    """The figure as an image. It is closed afterwards."""
    image = io.BytesIO()
    figure.savefig(image, format="png", dpi=100)
    plt.close(figure)
    return image.getvalue()


@dataclass
class Section:
    title: str
    text: str
    figures: list[tuple[str, str]] = field(default_factory=list)
    tables: list[tuple[str, pd.DataFrame]] = field(default_factory=list)

    def draw(self, description: str, axes: Any) -> None:
        self.figures.append((description, base64.b64encode(png(np.ravel(axes)[0].figure)).decode()))


def summary(model: FieldModel, idata: xr.DataTree) -> pd.DataFrame:
    """ArviZ's summary, without the group effects."""
    names = parameter_names(idata, model._problem.design.effects)
    names = [name for name in names if idata["posterior"][name].size]
    return az.summary(idata["posterior"].to_dataset()[names], ci_prob=0.95, round_to="none")


def overview(model: FieldModel, idata: xr.DataTree) -> Any:
    """The data, the spectrum and the acf."""
    axes = panels(None, 4, 2, (4.6, 3.6))
    plots.field(model, ax=axes[0])
    plots.acf(model, idata, ax=axes[1])
    plots.spectrum(model, idata, ax=axes[2:])
    return axes


def convergence_faults(idata: xr.DataTree) -> list[str]:
    if idata.attrs.get("method") == "laplace":
        fault = f"the Laplace fit's Pareto k is {idata.attrs['pareto_k']:.2f}: sample by NUTS"
        return [] if idata.attrs["converged"] else [fault]
    interrupted = ["sampling was interrupted"] if idata.attrs.get("interrupted") else []
    return interrupted + diagnose(idata)["faults"]


class _Page:
    def __init__(
        self, model: FieldModel, idata: xr.DataTree, predicted: xr.Dataset, seed: int
    ) -> None:
        self.model, self.idata, self.predicted, self.seed = model, idata, predicted, seed
        self.verdicts: list[tuple[bool, str]] = []
        found = diagnose(idata)
        if faults := convergence_faults(idata):
            self.verdicts.append(
                (False, f"The fit has not converged, so do not rely on it: {'; '.join(faults)}.")
            )
        elif idata.attrs.get("method") == "laplace":
            self.verdicts.append(
                (
                    True,
                    "The Laplace approximation is reliable (Pareto k "
                    f"{idata.attrs['pareto_k']:.2f}).",
                )
            )
        else:
            figures = (
                f"R-hat at most {found['r_hat']:.3f}, bulk ESS at least {found['ess_bulk']:.0f}, "
                f"{found['divergences']} divergences"
            )
            self.verdicts.append((True, f"The sampler converged: {figures}."))

    def maps(self, section: Section) -> None:
        """Grey cells are gaps. The data split into a regression mean, spatial signal and noise."""
        sites: list[Any] = self.model._problem.site_names[:_MOST_SITES] or [None]
        for site in sites:
            where = f" at {site}" if site else ""
            section.draw(
                f"The data and their parts{where}", plots.decomposition(self.predicted, site=site)
            )
            if (self.predicted["sd"] > 0).any():
                section.draw(
                    f"Predictions in the gaps{where}", plots.prediction(self.predicted, site=site)
                )

    def estimates(self, section: Section) -> None:
        """Posterior means, sds and 95% intervals. Lags are (row, col), and ranges are in cells."""
        model, idata = self.model, self.idata
        section.draw("The data, the autocorrelation and the spectrum", overview(model, idata))
        readable = az.summary(
            checks.quantities(model, idata, max_draws=400),
            kind="stats",
            ci_prob=0.95,
            round_to="none",
        )
        section.tables += [
            ("The field", readable),
            ("Parameters", summary(model, idata).iloc[:, :7]),
        ]
        for factor in model._problem.design.factors:
            if factor not in model._problem.sites[0].grid.names:
                section.tables.append(
                    (f"Adjusted means of {factor}", model.adjusted_means(idata, factor))
                )

    def checks(self, section: Section) -> None:
        """The data beside fields simulated from the fit. A small p marks a missed feature."""
        found = checks.posterior_predictive(self.model, self.idata, random_seed=self.seed)
        limit = max(_MISFIT, 1 / found.attrs["replicates"])
        failed = np.asarray(found["check"])[found["p_value"] <= limit].tolist()
        text = (
            f"The model misses these features of the data: {', '.join(failed)}. Try a higher "
            "order, or more terms."
        )
        self.verdicts.append(
            (
                not failed,
                text
                if failed
                else "The model reproduces the data's spatial features in every predictive check.",
            )
        )
        section.draw("Predictive checks", plots.predictive(found))
        cells, axes = (
            checks.loo_cells(
                self.model, self.idata, max_draws=max(100, 2 * found.attrs["replicates"])
            ),
            panels(None, 2),
        )
        plots.loo_pit(cells, ax=axes[0])
        plots.influence(cells, ax=axes[1])
        covered = float((abs(cells["pit"] - 0.5) < 0.475).sum() / cells["pit"].count())
        section.draw(f"Leaving out one cell at a time: 95% intervals cover {covered:.1%}", axes)

    def prior_sensitivity(self, section: Section) -> None:
        """How much each estimate moves when the prior or the likelihood gains a little weight."""
        table = checks.power_scale(self.model, self.idata, max_draws=1000)
        flagged = table.index[table["prior"] >= 0.05].tolist()
        text = (
            f"The priors matter for {len(flagged)} of {len(table)} estimates: see the last section."
        )
        self.verdicts.append(
            (not flagged, text if flagged else "No estimate is sensitive to the priors.")
        )
        section.draw("Power-scaling", plots.power_scale(table))


def render(
    model: FieldModel,
    idata: xr.DataTree,
    predicted: xr.Dataset,
    source: str,
    notes: list[str],
    seed: int,
) -> str:
    """The page. `notes` are what the reader and the sampler had to say."""
    page, sections = _Page(model, idata, predicted, seed), []
    parts: list[Callable[[Section], None]] = [
        page.maps,
        page.estimates,
        page.checks,
        page.prior_sensitivity,
    ]
    with warnings.catch_warnings(record=True) as raised:
        warnings.simplefilter("ignore")
        warnings.simplefilter("always", UserWarning)
        for part in parts:
            sections.append(
                Section(part.__name__.replace("_", " ").capitalize(), part.__doc__ or "")
            )
            try:
                part(sections[-1])
            except (InputError, ValueError, np.linalg.LinAlgError) as error:
                # A poor or short fit still deserves the rest of its report.
                page.verdicts.append(
                    (False, f"{sections[-1].title} could not be completed: {error}")
                )
    said = [*notes, *(str(w.message) for w in raised if "Glyph" not in str(w.message))]
    environment = jinja2.Environment(autoescape=True)
    environment.filters["number"] = lambda value: (
        f"{value:.0f}" if 1000 <= abs(value) < 1e7 else f"{value:.4g}"
    )
    template = environment.from_string(
        resources.files(__name__).joinpath("page.html").read_text("utf-8")
    )
    facts = {
        "Data": source,
        "Model": repr(model),
        "Solver": idata.attrs["solver"],
        "Seed": idata.attrs["random_seed"],
    }
    return template.render(
        title=model.formula,
        facts=facts,
        verdicts=page.verdicts,
        notes=list(dict.fromkeys(said)),
        sections=sections,
        version=__version__,
    )
