"""The fitted field of a `FieldModel`, with whatever its user added to the PyMC model."""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import pymc as pm
import xarray as xr

from ..errors import InputError
from ..inference.methods.method import Method
from ..inference.results import DESIGN_FINGERPRINT, recorded_evidence
from ..problem.problem import Problem
from ..spectra.roles import roles_in
from .graphs import require_same_data
from .of_field_model import RegressionField
from .sampled_density import require_same_additions


class Extension(NamedTuple):
    """A `FieldModel`'s PyMC model, and the names of the variables that its user added."""

    model: pm.Model
    added: Sequence[str]
    evidence: Sequence[str]  # the potentials and observed variables among them


class ExtendedField(RegressionField):
    """A `RegressionField` that also checks its draws against the design and the additions."""

    def __init__(
        self,
        problem: Problem,
        solver: str,
        method: Callable[[], Method],
        extension: Extension | None,
    ) -> None:
        super().__init__(problem, solver, method)
        self._extension = extension
        self.roles = problem.roles
        if extension is not None:
            self.roles = problem.roles | roles_in(extension.model)
            self.added_evidence = extension.evidence
            self.added_potentials = [
                term.name for term in extension.model.potentials if term.name in extension.added
            ]

    def _require_matching(self, idata: xr.DataTree) -> None:
        super()._require_matching(idata)
        design = self.draws.attrs.get(DESIGN_FINGERPRINT)
        if design is not None and design != self.problem.design_fingerprint:
            raise InputError(
                "This DataTree comes from another model: its covariates, groups, offset or trials "
                "differ. Pass the result of this model's own sample()."
            )
        if self._extension is None or self.group != "posterior":
            return
        model, added, evidence = self._extension
        fitted = recorded_evidence(idata)
        if fitted is not None and (unseen := [name for name in evidence if name not in fitted]):
            raise InputError(
                f"This DataTree was drawn before {unseen} was added to model.pymc. Sample again, "
                "or pass it with a FieldModel that is built afresh."
            )
        require_same_data(model, idata, self.draws, added)
        require_same_additions(model, added, self.draws)
        # Variables that were added after the fit, to predict with, have no draws and need none.
        drawn = [rv for rv in model.free_RVs if rv.name in added and rv.name in self.draws]
        if evidence or drawn:
            self.prior_model = model
            self.likelihood_model = model if self.method.has_likelihood else None
