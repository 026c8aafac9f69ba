"""The report's sections and verdicts."""

import base64
import io
import logging
import sys
import warnings
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, field
from functools import cached_property
from importlib import resources
from types import ModuleType
from typing import Any

import jinja2
import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import xarray as xr
from matplotlib.axes import Axes
from matplotlib.backends.backend_agg import FigureCanvasAgg
from matplotlib.figure import Figure

from .. import __version__, checks, plots
from ..checks.crossvalidation import cells_left_out
from ..checks.predictive import check_field
from ..classical import Fit
from ..classical.fit import boundary_note
from ..errors import InputError
from ..inference.results import (
    Diagnosis,
    diagnose,
    element_labels,
    elements_of,
    flat,
    parameter_names,
)
from ..model import FieldModel, describe, problem_of
from ..plots.maps import panels
from ..posterior.prediction import predict
from ..spectra.defaults import shrunk_parameters
from . import verdicts
from .layout import arrange
from .varieties import Varieties, columns_text, sed_text, tabulated
from .verdicts import Verdict

_MOST_SITES = 6


def png(figure: Figure) -> bytes:
    """Render the figure as PNG bytes, and close it."""
    image = io.BytesIO()
    figure.set_dpi(100)
    FigureCanvasAgg(figure).print_png(image)  # savefig would draw the figure twice
    plt.close(figure)
    return image.getvalue()


def _image(axes: Any) -> bytes:
    figure = np.ravel(axes)[0].figure
    arrange(figure)
    return png(figure)


@contextmanager
def _jax_left_unloaded() -> Iterator[None]:
    """Hide ArviZ's lazy stand-in for JAX, which Matplotlib's test for JAX arrays would load."""
    stand_in = sys.modules.get("jax")
    if stand_in is None or type(stand_in) is ModuleType:
        yield
        return
    del sys.modules["jax"]
    try:
        yield
    finally:
        sys.modules.setdefault("jax", stand_in)


@dataclass
class Section:
    """One section of the page. Each figure is a description and a PNG in base 64."""

    title: str
    text: str
    figures: list[tuple[str, str]] = field(default_factory=list)
    tables: list[tuple[str, pd.DataFrame]] = field(default_factory=list)
    remarks: dict[str, str] = field(default_factory=dict)  # by the caption of their table

    def draw(self, description: str, axes: Axes | np.ndarray) -> None:
        self.show(description, _image(axes))

    def show(self, description: str, image: bytes) -> None:
        self.figures.append((description, base64.b64encode(image).decode()))


class Report:
    """The tables, figures and verdicts of a fit. Each is computed once, for the page and files.

    The methods that take a `Section` fill it in. `html` prints each such method's name and
    docstring on the page, as the section's title and introduction.
    """

    def __init__(
        self,
        model: FieldModel,
        idata: xr.DataTree,
        estimate: Fit | None = None,
        checks: Sequence[str] | None = None,
        places: pd.DataFrame | None = None,
        best: str = "highest",
        own: Sequence[str] | None = None,
    ) -> None:
        """For a point `estimate`, `idata` holds its `plug_in_draws`.

        `checks` names the check varieties. `places` has the file's coordinates of each cell.
        """
        self.model = model
        self.idata = idata
        self.seed = int(idata.attrs["random_seed"])
        self.places = places
        self.field = describe(model).with_draws(idata)
        self.problem = problem_of(model)
        self.estimate = estimate
        self.tables = Varieties(model, idata, estimate, checks, best, own)
        self.diagnosis: Diagnosis | None = None
        self.boundaries: list[str] = []
        if estimate is None:
            for grid in self.field.grids:
                grid.keep_conditionals()
            self.diagnosis = diagnose(idata)
            self.faults = verdicts.faults_of(idata, self.diagnosis)
            self.convergence = verdicts.of_sampling(idata, self.diagnosis)
        else:
            self.faults = [] if estimate.converged else ["its likelihood could still rise"]
            self.convergence = verdicts.of_reml(estimate.converged)
            if note := boundary_note(estimate):
                self.boundaries.append(note)
        # Each section of the page adds its own verdicts to these.
        self.verdicts = [self.convergence, *(Verdict(False, note) for note in self.boundaries)]

    @cached_property
    def summary(self) -> pd.DataFrame:
        """ArviZ's summary, without the group effects."""
        if self.estimate is not None:
            return self.estimate.summary()
        posterior = self.idata["posterior"].to_dataset()
        names = parameter_names(self.idata, self.field.effects)
        names = [name for name in names if posterior[name].size]
        return _summarised(posterior[names])

    @cached_property
    def outliers(self) -> pd.DataFrame:
        table = checks.outliers(self.model, self.idata)
        if self.places is None or table.empty:
            return table
        # Rows and columns may have been numbered afresh, so give the file's own too.
        keys = [name for name in ("site", "row", "col") if name in table]
        return table.merge(self.places.drop_duplicates(keys), "left", keys)

    def varieties(self, section: Section) -> None:
        """Each level's mean under the trial's average conditions, with its 95% interval. Compare
        levels by the difference and its sd: the mean's own sd includes the whole trial's."""
        for (factor, by), table in self.tables.means.items():
            title = f"Adjusted means of {factor}"
            sed = table.attrs["sed"]
            if by:
                title += f" by {by}"
                seds = ", ".join(f"{sed_text(value)} at {key}" for key, value in sed.items())
            else:
                seds = sed_text(sed)
            caption = f"{title}, {self.tables.best} first (average SED {seds})"
            section.tables.append((caption, table))
            section.remarks[caption] = columns_text(table, self.problem)
        if self.tables.heritabilities:
            caption = "Heritability (Cullis)"
            section.tables.insert(0, (caption, pd.DataFrame(self.tables.heritabilities).T))
            section.remarks[caption] = self.tables.heritability_text
        correlated = [group for group in self.problem.regression.groups if group.sites]
        names = [name for group in correlated for name in (group.sd_name, group.correlation_name)]
        if len(between := self.summary[elements_of(self.summary.index, names)]):
            section.tables.insert(
                0, ("Genetic sds and correlations", between.iloc[:, :4].dropna(axis=1, how="all"))
            )

    @cached_property
    @_jax_left_unloaded()
    def overview(self) -> bytes:
        """An image of the data, the spectrum and the acf."""
        axes = panels(None, 4, 2, (4.6, 3.6))
        of_data, of_acf, *of_spectrum = axes
        plots.field(self.model, ax=of_data)
        plots.acf(self.model, self.idata, ax=of_acf)
        plots.spectrum(self.model, self.idata, ax=np.array(of_spectrum))
        if len(sites := self.field.site_names) > 1:
            title = f"At {sites[0]}, the first of {len(sites)} sites"
            of_data.figure.suptitle(title, parse_math=False)
        return _image(axes)

    @cached_property
    def _draws(self) -> int:
        """How many draws the checks use: each costs a factorisation."""
        usual = 400 if self.field.count <= 1000 or not self.field.gaussian else 200
        return max(40, min(grid.budget(usual) for grid in self.field.grids))

    def maps(self, section: Section) -> None:
        """Grey cells are gaps. The data split into a regression mean, spatial signal and noise."""
        # Prediction may widen a field's torus, which the checks must not see.
        exact = not any(grid.draw_solver.torus for grid in self.field.grids)
        fitted = self.field if exact else describe(self.model).with_draws(self.idata)
        predicted = predict(fitted, max_draws=self._draws // 2, random_seed=self.seed)
        sites: list[str | None] = list(self.field.site_names[:_MOST_SITES]) or [None]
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
        """The parameters and their uncertainty. Lags are (row, col), and ranges are in cells."""
        section.show("The data, the autocorrelation and the spectrum", self.overview)
        quantities = checks.quantities(
            self.model, self.idata, max_draws=1 if self.estimate else 400
        )
        if self.estimate:
            readable = pd.DataFrame(
                {"estimate": flat(quantities, quantities)[0]}, element_labels(quantities)
            )
        else:
            readable = _summarised(quantities, kind="stats")
        section.tables += [("The field", readable), ("Parameters", self.summary.iloc[:, :7])]
        treatments = {factor for factor, _ in self.tables.means}
        for factor in self.problem.design.factors:
            if factor not in (*self.problem.sites[0].grid.names, *treatments):
                table = self.tables.table(factor).drop(columns=["difference", "difference_sd"])
                caption = f"Adjusted means of {factor}"
                section.tables.append((caption, table))
                section.remarks[caption] = columns_text(table, self.problem)

    def checks(self, section: Section) -> None:
        """The data beside fields simulated from the fit. A small p marks a missed feature."""
        rng = np.random.default_rng(self.seed)
        check = check_field(self.field, {}, self._draws, rng, progressbar=True, moran=False)
        family = self.problem.family.name
        failed = verdicts.failed_checks(check)
        self.verdicts.append(verdicts.of_outliers(self.outliers, failed, family))
        if len(self.outliers):
            section.tables.append(("Outliers", self.outliers.set_axis(self.outliers.index + 1)))
        self.verdicts += verdicts.of_checks(check, self.field.shared_spectrum, family)
        names = np.asarray(check["check"])[check["p_value"].notnull()].tolist()
        section.draw("Predictive checks", plots.predictive(check, names))
        if self.estimate:
            return
        cells = cells_left_out(self.field, max(100, self._draws), progressbar=True)
        axes = panels(None, 2)
        plots.loo_pit(cells, ax=axes[0])
        plots.influence(cells, ax=axes[1])
        covered = float((abs(cells["pit"] - 0.5) < 0.475).sum() / cells["pit"].count())
        section.draw(f"Leaving out one cell at a time: 95% intervals cover {covered:.1%}", axes)

    def prior_sensitivity(self, section: Section) -> None:
        """How much each estimate moves when the prior or the likelihood gains a little weight."""
        with _unlogged("arviz_stats"):  # the verdict says it better
            table = checks.power_scale(self.model, self.idata, max_draws=1000)
        self.verdicts.append(verdicts.of_priors(table, shrunk_parameters(self.problem.spectrum)))
        section.draw("Power-scaling", plots.power_scale(table))

    @_jax_left_unloaded()
    def html(self, source: str, notes: list[str]) -> str:
        """Render the page. `notes` are the warnings from reading the data and from the fit."""
        sections = []
        parts = [self.maps, self.estimates, self.checks]
        if tabulated(self.problem):
            parts.insert(0, self.varieties)
        if self.estimate is None:
            parts.append(self.prior_sensitivity)
        with warnings.catch_warnings(record=True) as raised:
            warnings.simplefilter("ignore")
            warnings.simplefilter("always", UserWarning)
            for part in parts:
                section = Section(part.__name__.replace("_", " ").capitalize(), part.__doc__ or "")
                sections.append(section)
                try:
                    part(section)
                except (InputError, ValueError, np.linalg.LinAlgError) as error:
                    # A poor or short fit still deserves the rest of its report.
                    text = f"{section.title} could not be completed: {error}"
                    self.verdicts.append(Verdict(False, text))
        said = [*notes, *(str(w.message) for w in raised if "Glyph" not in str(w.message))]
        environment = jinja2.Environment(autoescape=True)
        environment.filters["number"] = _as_text
        template = environment.from_string(
            resources.files(__package__).joinpath("page.html").read_text("utf-8")
        )
        facts = {
            "Data": source,
            "Model": repr(self.model),
            "Method": _method(self.idata.attrs),
            "Seed": self.seed,
        }
        for name, matrix in self.problem.relationship.items():
            if "markers" in matrix.attrs:
                facts[f"Markers of {name}"] = matrix.attrs["markers"]
        notes = [text for text in dict.fromkeys(said) if text not in self.boundaries]
        page = {"facts": facts, "verdicts": self.verdicts, "notes": notes}
        return template.render(
            page, title=self.model.formula, sections=sections, version=__version__
        )


def _summarised(draws: xr.Dataset, kind: str = "all") -> pd.DataFrame:
    import arviz_stats  # slow to import, and REML does without it

    return arviz_stats.summary(draws, kind=kind, ci_prob=0.95, round_to="none")


@contextmanager
def _unlogged(library: str) -> Iterator[None]:
    logger = logging.getLogger(library)
    level = logger.level
    logger.setLevel(logging.ERROR)
    try:
        yield
    finally:
        logger.setLevel(level)


def _as_text(value: object) -> str:
    if isinstance(value, tuple):
        return ", ".join(map(str, value))
    if not isinstance(value, float):
        return str(value)
    if np.isnan(value):
        return ""
    return f"{value:.0f}" if 1000 <= abs(value) < 1e7 else f"{value:.4g}"


def _method(attrs: Mapping[Any, Any]) -> str:
    """Describe the method of the fit in words, from the attributes of its DataTree."""
    if attrs.get("method") == "reml":
        return "REML. Intervals take the variances as known, so they are somewhat narrow"
    solver = f"the {attrs['solver']} solver"
    if attrs.get("method") != "surrogate":
        names = {"nuts": "NUTS", "laplace": "Laplace", "gibbs": "Gibbs sampling"}
        return f"{names[attrs.get('method', 'nuts')]}, with {solver}"
    if attrs["correction"] != "none":
        return f"NUTS on a surrogate, with every draw corrected by its exact value from {solver}"
    return (
        f"NUTS on a surrogate of {solver}, whose error moves no mean by more than "
        f"{attrs['solver_error']:.2g} sd"
    )
