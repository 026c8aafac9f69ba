"""The report's sections and verdicts."""

import base64
import io
import warnings
from dataclasses import dataclass, field
from functools import cached_property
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
from ..inference.results import diagnose, parameter_names
from ..model import FieldModel, describe, problem_of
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
        self.show(description, png(np.ravel(axes)[0].figure))

    def show(self, description: str, image: bytes) -> None:
        self.figures.append((description, base64.b64encode(image).decode()))


class Report:
    """What is said of a fit. Each part is worked out once, for the page and for other files."""

    def __init__(self, model: FieldModel, idata: xr.DataTree) -> None:
        self.model, self.idata, self.seed = model, idata, int(idata.attrs["random_seed"])
        self.field, self.problem = describe(model).given(idata), problem_of(model)
        self.diagnosis = diagnose(idata)
        self.faults = ["sampling was interrupted"] * idata.attrs.get("interrupted", 0)
        self.faults += self.diagnosis["faults"]
        good = (
            "The sampler converged: R-hat at most {r_hat:.3f}, bulk ESS at least {ess_bulk:.0f}, "
            "{divergences} divergences."
        ).format(**self.diagnosis)
        if idata.attrs.get("method") == "laplace":
            k = f"{idata.attrs['pareto_k']:.2f}"
            fault = f"the Laplace fit's Pareto k is {k}: sample by NUTS"
            self.faults = [] if idata.attrs["converged"] else [fault]
            good = f"The Laplace approximation is reliable (Pareto k {k})."
        bad = f"The fit has not converged, so do not rely on it: {'; '.join(self.faults)}."
        self.verdicts = [(not self.faults, bad if self.faults else good)]

    @cached_property
    def summary(self) -> pd.DataFrame:
        """ArviZ's summary, without the group effects."""
        posterior = self.idata["posterior"].to_dataset()
        names = parameter_names(self.idata, self.field.effects)
        names = [name for name in names if posterior[name].size]
        return az.summary(posterior[names], ci_prob=0.95, round_to="none")

    @cached_property
    def overview(self) -> bytes:
        """An image of the data, the spectrum and the acf."""
        axes = panels(None, 4, 2, (4.6, 3.6))
        plots.field(self.model, ax=axes[0])
        plots.acf(self.model, self.idata, ax=axes[1])
        plots.spectrum(self.model, self.idata, ax=axes[2:])
        return png(axes[0].figure)

    @cached_property
    def _draws(self) -> int:
        """How many draws the checks use: each costs a factorisation."""
        usual = 400 if self.field.count <= 1000 or not self.field.family.gaussian else 200
        return max(40, min(grid.budget(usual) for grid in self.field.grids))

    def maps(self, section: Section) -> None:
        """Grey cells are gaps. The data split into a regression mean, spatial signal and noise."""
        predicted = self.model.predict(
            self.idata, max_draws=self._draws // 2, random_seed=self.seed
        )
        sites: list[Any] = list(self.field.site_names[:_MOST_SITES]) or [None]
        for site in sites:
            where = f" at {site}" if site else ""
            section.draw(
                f"The data and their parts{where}", plots.decomposition(predicted, site=site)
            )
            if (predicted["sd"] > 0).any():
                section.draw(
                    f"Predictions in the gaps{where}", plots.prediction(predicted, site=site)
                )

    def estimates(self, section: Section) -> None:
        """Posterior means, sds and 95% intervals. Lags are (row, col), and ranges are in cells."""
        model, idata = self.model, self.idata
        section.show("The data, the autocorrelation and the spectrum", self.overview)
        quantities = checks.quantities(model, idata, max_draws=400)
        readable = az.summary(quantities, kind="stats", ci_prob=0.95, round_to="none")
        section.tables += [
            ("The field", readable),
            ("Parameters", self.summary.iloc[:, :7]),
        ]
        for factor in self.problem.design.factors:
            if factor not in self.problem.sites[0].grid.names:
                section.tables.append(
                    (f"Adjusted means of {factor}", model.adjusted_means(idata, factor))
                )

    def checks(self, section: Section) -> None:
        """The data beside fields simulated from the fit. A small p marks a missed feature."""
        found = checks.posterior_predictive(
            self.model, self.idata, replicates=self._draws, random_seed=self.seed
        )
        limit = max(_MISFIT, 1 / found.attrs["replicates"])
        failed = np.asarray(found["check"])[found["p_value"] <= limit].tolist()
        text = (
            f"The model misses these features of the data: {', '.join(failed)}. Try a higher "
            "order, or more terms."
        )
        good = "The model reproduces the data's spatial features in every predictive check."
        self.verdicts.append((not failed, text if failed else good))
        section.draw("Predictive checks", plots.predictive(found))
        cells, axes = (
            checks.loo_cells(self.model, self.idata, max_draws=max(100, self._draws)),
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

    def html(self, source: str, notes: list[str]) -> str:
        """The page. `notes` are what the reader and the sampler had to say."""
        sections = []
        parts = self.maps, self.estimates, self.checks, self.prior_sensitivity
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
                    self.verdicts.append(
                        (False, f"{sections[-1].title} could not be completed: {error}")
                    )
        said = [*notes, *(str(w.message) for w in raised if "Glyph" not in str(w.message))]
        environment = jinja2.Environment(autoescape=True)
        environment.filters["number"] = lambda value: (
            f"{value:.0f}" if 1000 <= abs(value) < 1e7 else f"{value:.4g}"
        )
        template = environment.from_string(
            resources.files(__package__).joinpath("page.html").read_text("utf-8")
        )
        facts = {
            "Data": source,
            "Model": repr(self.model),
            "Method": _method(self.idata.attrs),
            "Seed": self.seed,
        }
        page = {"facts": facts, "verdicts": self.verdicts, "notes": list(dict.fromkeys(said))}
        return template.render(
            page, title=self.model.formula, sections=sections, version=__version__
        )


def _method(attrs: Any) -> str:
    solver = f"the {attrs['solver']} solver"
    if attrs.get("method") != "surrogate":
        return {"nuts": "NUTS", "laplace": "Laplace", "gibbs": "Gibbs sampling"}[
            attrs.get("method", "nuts")
        ] + f", with {solver}"
    if attrs["correction"] != "none":
        return f"NUTS on a surrogate, with every draw weighed by its exact value from {solver}"
    return (
        f"NUTS on a surrogate of {solver}, whose error moves no mean by more than "
        f"{attrs['solver_error']:.2g} sd"
    )
