"""The model that analysts use: a formula, data and a spectrum."""

import os
from collections.abc import Mapping, Sequence
from dataclasses import replace
from functools import cached_property
from typing import Any

import pandas as pd
import pymc as pm
import xarray as xr

from ..errors import CannotHelpError, InputError
from ..inference import fitting
from ..inference.choice import choose, require_suitable
from ..inference.methods.exact import ExactMethod
from ..inference.methods.method import Method
from ..inference.results import record_design, record_evidence, record_how, recorded_evidence, stamp
from ..inference.targets.formula import FormulaTarget
from ..inference.targets.hand_written import HandWrittenTarget
from ..posterior import prediction
from ..posterior.fitted import FittedField
from ..posterior.hand_written.own_models import own_field
from ..posterior.of_extended_model import ExtendedField, Extension
from ..posterior.of_field_model import RegressionField
from ..posterior.sampled_density import record_added_values
from ..posterior.trials import effects
from ..posterior.trials.heritability import heritability_draws
from ..problem.problem import Problem
from ..problem.specification import Specification, build_problem
from ..spectra import Spectrum
from ..spectra.roles import with_role
from . import storage
from .additions import Additions, Original


class FieldModel:
    """A regression with a stationary spatial field.

    Parameters
    ----------
    formula : str
        Such as ``"yield ~ gen + (1|row)"``. Factors, interactions, ``C()``, ``I()``, ``poly()``,
        ``bs()``, NumPy's elementary functions, group terms and ``offset()`` are understood.
        ``(us(site)|gen)`` and ``(fa(site, 2)|gen)`` correlate effects between sites.
    data : DataFrame, 2-D array or xarray object
        An array's response is called ``value``. NaN and absent records are gaps.
    spectrum : Spectrum, optional
        By default ``AR1() * Cepstral(3, prior_scale="learned") + Nugget()``; for counts,
        ``AR1() * Cepstral(1, prior_scale=0.1)``. A summand with no scale gains ``Cepstral(0)``.
    row, col : str, optional
        The coordinate columns. By default they are found under their usual names.
    site : str or list of str, optional
        The columns that separate sites or years, each with its own grid. A site that has no
        observed response or no map is named in a warning, and left out.
    shared_spectrum : bool
        Whether the sites share the spectrum's parameters.
    family : str
        "gaussian"; "student_t", whose nugget has heavy tails; "gamma", "poisson",
        "zero_inflated_poisson" or "negative_binomial", with the log link; or "bernoulli",
        "binomial" or "ordinal", with the logit.
    weights : str, optional
        A column of known precisions, such as the plants in a plot. Each divides the variance of
        its plot's nugget, or without a nugget that of the whole field there. 0 makes a gap.
    trials : str or int, optional
        The binomial's number of trials.
    priors : dict, optional
        A `Prior` by name: a spectrum's parameter (a number fixes it), ``"beta"``, a term,
        ``"sd_gen"`` for ``(1|gen)``, or the family's: ``"nu"``, ``"alpha"``, ``"psi"`` or
        ``"score_width"``.
    relationship : dict, optional
        A labelled matrix for a group's effects, as in ``{"gen": cb.relationship(markers)}``. It may
        be singular, and hold levels that were not sown. Levels that it lacks are independent.
    solver : {"auto", "dense", "levinson", "window", "torus", "whittle"}
        "auto" is exact where that is affordable; the result's `attrs` give any error.
    padding : int or (int, int), optional
        Extra rows and columns of the torus that counts and large gappy grids are laid on.

    Examples
    --------
    >>> import cepstral_bayes as cb
    >>> cb.FieldModel("grain ~ row + col", cb.datasets.wheat(), cb.Cepstral(2))
    FieldModel('grain ~ row + col', 20 x 25 with 0 gaps, Cepstral(2))
    """

    def __init__(
        self,
        formula: str,
        data: Any,
        spectrum: Spectrum | None = None,
        *,
        row: str | None = None,
        col: str | None = None,
        site: str | Sequence[str] | None = None,
        shared_spectrum: bool = True,
        family: str = "gaussian",
        weights: str | None = None,
        trials: str | int | None = None,
        priors: Mapping[str, Any] | None = None,
        relationship: Mapping[str, pd.DataFrame] | None = None,
        solver: str = "auto",
        padding: int | tuple[int, int] | None = None,
    ) -> None:
        specification = Specification(
            formula=formula,
            row=row,
            col=col,
            site=site,
            shared_spectrum=shared_spectrum,
            family=family,
            trials=trials,
            solver=solver,
            padding=padding,
            weights=weights,
        )
        relationship = {} if relationship is None else relationship
        self._adopt(*build_problem(specification, data, spectrum, priors or {}, relationship))

    def _adopt(self, specification: Specification, table: pd.DataFrame, problem: Problem) -> None:
        self._specification = specification
        self._table = table
        self._problem = problem
        self._original: Original | None = None  # once `pymc` is built
        # What had been added to `pymc` when a fit was saved. It is code, which no file holds.
        self._unsaved: Sequence[str] = ()
        require_suitable(self._target())

    def _target(self) -> FormulaTarget:
        return FormulaTarget(self._problem, self._specification.solver)

    def _changes(self) -> list[str]:
        """The variables of `pymc` that the user added or restarted. Refuses other changes."""
        if "pymc" not in vars(self):
            return []
        original = self._original
        if original is None or original.model is not self.pymc or original.swapped:
            raise InputError(
                "This model's `pymc`, or its data, were swapped, but its priors and checks belong "
                "to the old ones. Build a new FieldModel, or call pm.sample(model=model.pymc)."
            )
        return [*original.added, *original.restarted]

    def _evidence(self) -> list[str]:
        """The potentials and observed variables that the user added."""
        return self._original.evidence if self._changes() and self._original else []

    def _additions(self) -> Additions | None:
        return Additions.of(self._original) if self._changes() and self._original else None

    def _require_whole(self) -> None:
        if lost := [name for name in self._unsaved if name not in self._evidence()]:
            raise InputError(
                f"This model was saved with {lost} added to its `pymc`, which a file cannot hold. "
                "Add the same again, or build a new FieldModel to do without."
            )

    @cached_property
    def _method(self) -> Method:
        """The first choice that takes every gradient from its solver."""
        return next(choose(self._target()))

    def _with_plain_field(self) -> pm.Model | None:
        """`pymc` with its additions, and with a `GaussianField` in place of any solver's density.

        It is None if an addition uses a variable that only the solver has.
        """
        additions = self._additions()
        if additions is None or isinstance(self._method, ExactMethod):
            return self.pymc
        model = self._pymc_model(ExactMethod(self._target()))
        if any(name not in model.named_vars for name in additions.inputs):
            return None
        additions.add_to(model)
        return model

    def _field(self) -> RegressionField:
        extension = None
        if self._changes() and self._original:
            # A torus adds its unknown cells to `pymc`, and our samplers do not keep their draws.
            plain = None if self._method.has_likelihood else self._with_plain_field()
            model = self.pymc if plain is None else plain
            extension = Extension(model, self._original.added, self._original.evidence)
        solver = self._specification.solver
        return ExtendedField(self._problem, solver, lambda: self._method, extension)

    @classmethod
    def _assembled(
        cls,
        specification: Specification,
        table: pd.DataFrame,
        problem: Problem,
        additions: Additions | None = None,
        unsaved: Sequence[str] = (),
    ) -> "FieldModel":
        model = cls.__new__(cls)
        model._adopt(specification, table, problem)
        model._unsaved = unsaved
        if additions is not None:
            additions.add_to(model.pymc)
        return model

    def __reduce__(self) -> tuple[Any, ...]:
        # Compiled functions do not travel to other processes; they are rebuilt from the cache.
        parts = self._specification, self._table, self._problem
        return self._assembled, (*parts, self._additions(), self._unsaved)

    @property
    def formula(self) -> str:
        return self._specification.formula

    @property
    def spectrum(self) -> Spectrum:
        """The spectrum, with any priors that were given for its parameters."""
        return self._problem.spectrum

    @cached_property
    def pymc(self) -> pm.Model:
        """The PyMC model. If you add to it, `sample` treats it as `cb.sample` would.

        `with_priors` and the checks keep what you added. What cannot, such as `laplace`, refuses.
        """
        model = self._pymc_model(self._method)
        self._original = Original(model)
        return model

    def _pymc_model(self, method: Method) -> pm.Model:
        model = method.pymc_model(self._problem)
        for name, role in self._problem.roles.items():
            if name in model.named_vars:
                with_role(model[name], role)
        return model

    def with_priors(self, priors: Mapping[str, Any]) -> "FieldModel":
        """The same model with some priors replaced, named as in the constructor."""
        problem = replace(self._problem, priors={**self._problem.priors, **priors})
        problem.require_effect(priors)
        return with_problem(self, problem)

    def sample(
        self, draws: int = 1000, *, surrogate: bool | None = None, **kwargs: Any
    ) -> xr.DataTree:
        """Sample the posterior by NUTS, with 4 chains unless told otherwise.

        Takes the arguments of `pm.sample`. With only `tune`, `chains`, `cores`, `random_seed`,
        `progressbar`, `target_accept`, `max_treedepth`, `blas_cores` and
        `compute_convergence_checks`, it integrates the regression out and reparameterises, which
        is many times faster. Any other argument sends `pymc` to `pm.sample`.

        Where it saves time, NUTS runs on a surrogate that exact values correct or vouch for.
        ``surrogate=False`` takes every gradient from the solver itself; ``True`` tries one anyway.

        Ctrl-C keeps the draws made so far. The result's `attrs` name the method and the solver,
        and give their error.
        """
        fitting.require_known(kwargs, surrogate)
        self._require_whole()
        reason = "it was given arguments that only pm.sample knows"
        idata = None
        if fitting.runs_directly(kwargs):
            if not self._changes():
                return fitting.sample(self._target(), draws, surrogate, kwargs)
            try:
                idata = self._sample_with_additions(draws, surrogate, kwargs)
            except CannotHelpError as error:
                reason = str(error)
        if idata is None:
            if surrogate:
                raise InputError(f"surrogate=True cannot serve this model: {reason}. Leave it out.")
            evidence = self._evidence()
            idata = fitting.sample_with_pymc(self._method, self.pymc, evidence, draws, kwargs)
            record_how(idata, {"surrogate": f"not used: {reason}"})
        record_added_values(self.pymc, self._original.added if self._original else [], idata)
        return idata

    def _sample_with_additions(
        self, draws: int, surrogate: bool | None, arguments: Mapping[str, Any]
    ) -> xr.DataTree:
        """A changed `pymc` is a hand-written model, whose field is a plain `GaussianField`."""
        problem = self._problem
        if problem.weighted or problem.raster is not None or not problem.family.gaussian:
            raise CannotHelpError(
                "it has additions, and its response is not a plain Gaussian field"
            )
        model = self._with_plain_field()
        if model is None:
            raise CannotHelpError("what was added to it uses the unknown cells of its torus")
        target = HandWrittenTarget(model, self._specification.solver, problem.padding)
        idata = fitting.sample_hand_written(target, draws, surrogate, arguments)
        stamp(problem, idata, {})
        record_evidence(idata, self._evidence())
        return idata

    def laplace(
        self,
        draws: int = 1000,
        *,
        chains: int = 4,
        random_seed: Any = None,
        progressbar: bool = True,
    ) -> xr.DataTree:
        """A quick approximate posterior, laid out as `sample`'s.

        Draws from a heavy-tailed fit at the mode are resampled by Pareto-smoothed importance
        weights. ``attrs["pareto_k"]`` measures the error. It warns above 0.7, or for S draws in
        all above 1 - 1 / log10(S) if that is less.
        """
        require_unchanged(self, "A Laplace fit")
        return fitting.laplace(self._method, draws, chains, random_seed, progressbar)

    def predict(
        self,
        idata: xr.DataTree,
        *,
        extend: int | tuple[int, int] = 0,
        covariates: pd.DataFrame | None = None,
        prob: float = 0.95,
        conditional_draws: int = 0,
        max_draws: int | None = None,
        random_seed: Any = 0,
        progressbar: bool = True,
    ) -> xr.Dataset:
        """The response in every cell given the data, and the data's split into parts.

        Parameters
        ----------
        idata : DataTree
        extend : int or (int, int)
            Rows and columns to add beyond each border.
        covariates : DataFrame, optional
            Coordinates and covariates of cells that have none, such as those beyond the border.
        prob : float
            The intervals' probability.
        conditional_draws : int
            How many joint draws of the whole grid to return.
        max_draws : int, optional
            How many posterior draws to average over: by default 1000, fewer on large grids.

        Returns
        -------
        Dataset
            Over (row, col), or (site, row, col). ``mean``, ``sd``, ``lower`` and ``upper``
            describe the response: an observed cell is its own mean, with sd 0, and a gap that
            lacks a covariate is NaN. ``trend + signal + noise`` is the mean; ``signal_sd`` is the
            signal's uncertainty. For counts, trend and signal are on the link's scale, and
            ``expected`` is the mean of a new response in the cell.
        """
        return prediction.predict(
            self._field().with_draws(idata),
            extend=extend,
            covariates=covariates,
            prob=prob,
            conditional_draws=conditional_draws,
            max_draws=max_draws,
            random_seed=random_seed,
            progressbar=progressbar,
        )

    def adjusted_means(
        self,
        idata: xr.DataTree,
        factor: str,
        *,
        by: str | None = None,
        own: str | Sequence[str] | None = None,
        checks: Any = None,
        prob: float = 0.95,
        best: str = "highest",
    ) -> pd.DataFrame:
        """Each level's mean, best first: evenly over the other fixed factors and the sites.

        Covariates and the field are averaged over the plots. For a fixed factor every random term
        is error. A random one has its own effects, and its interactions with `by` and the sites.
        What describes a level, such as a variety's family, stays its own: see `own`.
        Under a log or logit link the means are on the link's scale, and a last column,
        ``expected``, gives each as a response: a count, a share or a score.

        Parameters
        ----------
        idata : DataTree
        factor : str
        by : str, optional
            Another factor, such as the site: a table for each of its levels.
        own : list of str, optional
            The columns that stay each level's own, such as ``["family"]``, or ``[]`` for none.
            Each must be constant within every level. The means are adjusted for all the others.
            By default the names and the design decide, with a warning where they cannot.
        checks : label or list, optional
            The levels whose mean the differences are from. By default, all that have a response.
        prob : float
            The intervals' probability.
        best : {"highest", "lowest"}

        Returns
        -------
        DataFrame
            mean, sd, lower, upper, rank, prob_best, plots, difference and difference_sd. A level
            with no response has 0 plots, and if it is fixed no mean. What is not estimable is NaN.
            ``attrs["sed"]`` is the root mean variance of a difference between levels with plots.
            ``attrs["adjusted_for"]`` and ``attrs["own"]`` list the columns of each kind, and
            ``attrs["reasons"]`` says why for each that is constant within the levels.
        """
        return effects.adjusted_means(
            self._field().with_draws(idata), factor, by, own, checks, prob, best
        )

    def heritability(
        self,
        idata: xr.DataTree,
        factor: str,
        *,
        by: str | None = None,
        own: str | Sequence[str] | None = None,
        max_draws: int = 1000,
        progressbar: bool = True,
    ) -> xr.DataArray:
        """Draws of Cullis's heritability of the means that `adjusted_means` gives.

        It is over the trial's own sites, or in each level of `by`. Differences that rest on a
        fixed effect of a level's own, such as those from fixed checks, are left out.
        """
        return heritability_draws(
            self._field().with_draws(idata), factor, by, own, max_draws, progressbar
        )

    def contrast(
        self,
        idata: xr.DataTree,
        factor: str,
        weights: Mapping[Any, float],
        *,
        own: str | Sequence[str] | None = None,
    ) -> xr.DataArray:
        """Draws of a weighted sum of adjusted means, such as ``{"Buckskin": 1, "Brule": -1}``."""
        return effects.contrast(self._field().with_draws(idata), factor, weights, own)

    def save(
        self, idata: xr.DataTree, path: str | os.PathLike[str], *, overwrite: bool = False
    ) -> None:
        """Write the fit and this model to one netCDF file, which `load` and ArviZ both open."""
        self._field().with_draws(idata)
        if recorded_evidence(idata) is None:  # from `pm.sample`, or from an older release
            idata = idata.copy()
            record_evidence(idata, sorted({*self._evidence(), *self._unsaved}))
        storage.save(self._specification, self._table, self._problem, idata, path, overwrite)

    def __repr__(self) -> str:
        problem = self._problem
        shapes = [
            s.shape for s in ([problem.raster.statistics] if problem.raster else problem.sites)
        ]
        gaps = sum(rows * cols for rows, cols in shapes) - problem.count
        grids = " + ".join(f"{rows} x {cols}" for rows, cols in shapes)
        family = "" if problem.family.gaussian else f", {problem.family.name}"
        weights = f", weights={self._specification.weights!r}" if problem.weighted else ""
        return (
            f"FieldModel({self.formula!r}, {grids} with {gaps:,} gaps, "
            f"{self.spectrum!r}{family}{weights})"
        )


def load(
    path: str | os.PathLike[str], *, spectrum: Spectrum | None = None
) -> tuple[FieldModel, xr.DataTree]:
    """The model and the fit that `FieldModel.save` wrote. No code in the file is run.

    A `CustomSpectrum` is code, so it is not saved: pass the same `spectrum` again.
    """
    parts, idata = storage.load(path, spectrum)
    model = FieldModel._assembled(*parts, unsaved=recorded_evidence(idata) or ())
    record_design(parts.problem, idata)
    describe(model).with_draws(idata)
    return model, idata


def predict(
    model: Any, idata: xr.DataTree, *, var_name: str | None = None, **options: Any
) -> xr.Dataset:
    """`FieldModel.predict`, or the same for any PyMC model with a field.

    The result is over that field's dimensions, and `var_name` chooses among several fields. The
    `options` are those of `FieldModel.predict`.
    """
    return prediction.predict(describe(model, var_name).with_draws(idata), **options)


# The layers above reach a model through these alone.


def describe(model: Any, var_name: str | None = None) -> FittedField:
    """The field of a `FieldModel`, or the one called `var_name` in a PyMC model."""
    if isinstance(model, pm.Model):
        return own_field(model, var_name)
    if not isinstance(model, FieldModel):
        raise InputError(f"Expected a FieldModel or a PyMC model; got {type(model).__name__}.")
    problem = model._problem
    names = [problem.response_name]
    if len(problem.sites) == 1:
        names.append(problem.observed_name(problem.sites[0]))
    if var_name is not None and var_name not in names:
        raise InputError(
            f"var_name is {var_name!r}, but this FieldModel's field is {names[0]!r}. Leave it "
            "out; or for a field that you added, pass model.pymc."
        )
    return model._field()


def describe_spectrum(model: Any, var_name: str | None = None) -> FittedField:
    """`describe`, for what needs no cell's response. So any likelihood of a latent field serves."""
    if isinstance(model, pm.Model):
        return own_field(model, var_name, with_cells=False)
    return describe(model, var_name)


def mean_heritability_at_new_sites(
    model: FieldModel, idata: xr.DataTree, factor: str, own: Sequence[str] | None, max_draws: int
) -> float:
    """With the factor's interaction with the sites as an error."""
    field = model._field().with_draws(idata)
    draws = heritability_draws(field, factor, None, own, max_draws, True, at_new_sites=True)
    return float(draws.mean())


def problem_of(model: Any, purpose: str = "This") -> Problem:
    if not isinstance(model, FieldModel):
        raise InputError(
            f"{purpose} needs a FieldModel, whose formula and priors it works from; got "
            f"{'a PyMC model' if isinstance(model, pm.Model) else type(model).__name__}."
        )
    return model._problem


def require_unchanged(model: Any, purpose: str) -> None:
    """Refuse a `FieldModel` whose `pymc` was changed, for a purpose that would overlook it."""
    if not isinstance(model, FieldModel):
        return
    model._require_whole()
    if changes := model._changes():
        raise InputError(
            f"{purpose} works from the formula and the priors alone, and would ignore what was "
            f"added to or set in model.pymc: {changes}. Use sample(), or a FieldModel that is "
            "built afresh."
        )


def solver_of(model: FieldModel) -> str:
    """The solver that was asked for."""
    return model._specification.solver


def method_of(model: FieldModel) -> Method:
    return model._method


def with_problem(model: FieldModel, problem: Problem) -> FieldModel:
    """The model of another problem, with whatever was added to this one's `pymc`."""
    parts = model._specification, model._table, problem
    return FieldModel._assembled(*parts, model._additions(), model._unsaved)
