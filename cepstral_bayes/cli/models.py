"""From the fit command's arguments to a model for each trait."""

import re
from argparse import Namespace

import numpy as np
import pandas as pd
import xarray as xr

from ..data.tables.labels import as_typed, site_columns, split_sites
from ..data.tables.subplots import averaged
from ..errors import DataWarning, InputError, warn
from ..model import FieldModel, problem_of
from ..regression.design import covariates, label_columns
from ..regression.formula import columns_used, parse_formula, split_outside_brackets
from ..regression.intent import as_meant
from ..regression.quoting import QUOTED
from ..report.varieties import factors_owning
from ..spectra.serial import parse_spectrum
from .inspection import load_data, responses, streamed
from .markers import KinshipFile


def _formulas(flags: Namespace, data: pd.DataFrame | xr.Dataset) -> dict[str, str]:
    """A formula for each trait, or the user's whole formula under the key ""."""
    formula = flags.formula or ("grain ~ row + col" if flags.example else None)
    traits = flags.traits or ([] if formula else responses(data))
    if formula is None and not flags.traits and len(traits) != 1:
        raise InputError(
            f'Say what to fit, as in --formula "yield ~ 1". The numeric columns are {traits}.'
        )
    *lefts, right = split_outside_brackets(formula or "1", "~")
    left = "~".join(lefts)
    if flags.traits and left and "(" in re.sub(QUOTED, "", as_meant(f"{left} ~ 1")):
        raise InputError(
            f'--traits takes the place of {left.strip()}. Write --formula "~ {right}".'
        )
    response = left.strip().strip("`")
    if flags.formula and flags.traits and response and response not in traits:
        warn(f"--traits takes the place of {response!r}, which is not fitted.", DataWarning)
    if not traits:
        return {"": as_meant(str(formula))}
    quoted = {trait: trait if trait.isidentifier() else f"`{trait}`" for trait in traits}
    return {trait: as_meant(f"{quoted[trait]} ~ {right}") for trait in traits}


def _chosen_sites(table: pd.DataFrame, flags: Namespace) -> pd.DataFrame:
    site = site_columns(flags.site)
    sites = split_sites(as_typed(table, site), site)
    if unknown := [name for name in flags.sites if name not in sites]:
        have = f"the sites are {list(sites)[:30]}" if site else "name their column with --site"
        raise InputError(f"There is no site {unknown[0]!r}: {have}.")
    return table.iloc[np.sort(np.concatenate([sites[name] for name in set(flags.sites)]))]


class Models:
    """Reads the data once. A call builds the `FieldModel` of a formula on those data.

    `formulas` has a formula for each trait, or a single one under the key "". `how` holds notes on
    how the data were read.
    """

    def __init__(self, flags: Namespace) -> None:
        self._flags = flags
        kinship = KinshipFile(flags)
        reading = Namespace(**vars(flags) | {"no_data": kinship.codes_for_book})
        data, self.how = load_data(reading)
        self.formulas = _formulas(flags, data)
        self._lazy = not isinstance(data, pd.DataFrame)
        first = next(iter(self.formulas.values()))
        if self._lazy and (flags.sites or flags.average or flags.close_alleys):
            raise InputError(
                "--sites, --average and --close-alleys are for tables, not large rasters."
            )
        data = _chosen_sites(data, flags) if flags.sites else data
        if flags.average:
            parsed = parse_formula(first)
            count = len(data)
            text = [n for n in covariates(parsed, data.columns) if data[n].dtype.kind not in "fiub"]
            data = averaged(
                data, site_columns(flags.site), [*text, *label_columns(parsed, data.columns)]
            )
            self.how = [*self.how, f"{count:,} records averaged into {len(data):,} plots"]
        if not self._lazy:
            used = flags.traits or columns_used(f"0 + {parse_formula(first).response}", None)
            kinship.review(data, [name for name in responses(data) if name in used])
        self.data = streamed(data, reading, self.how) if self._lazy else data
        self._relationship = kinship.by_group(first, data)
        self.how = [*self.how, *kinship.how]

    def __call__(self, formula: str) -> FieldModel:
        flags = self._flags
        if flags.example:
            usual = "Cepstral(2)"
        elif flags.method == "reml":
            usual = "AR1() + Nugget()"
        else:
            usual = "default"
        model = FieldModel(
            formula,
            self.data,
            None if (text := flags.spectrum or usual) == "default" else parse_spectrum(text),
            row=flags.row if self._lazy else None,
            col=flags.col if self._lazy else None,
            site=flags.site[0] if len(flags.site or ()) == 1 else flags.site,
            shared_spectrum=not flags.per_site,
            family=flags.family,
            weights=flags.weights,
            relationship=self._relationship,
            solver=flags.solver,
            padding=flags.padding,
            trials=int(flags.trials) if flags.trials and flags.trials.isdigit() else flags.trials,
        )
        factors_owning(problem_of(model), flags.own)  # a wrong name is refused before the fit
        return model

    @property
    def places(self) -> pd.DataFrame | None:
        """The file's own coordinates of each cell, where they are not its row and col."""
        if self._lazy or not (
            names := [n for n in self.data.attrs.get("coordinates", ()) if n in self.data]
        ):
            return None
        site = site_columns(self._flags.site)
        places = self.data[["row", "col", *names]]
        parts = split_sites(as_typed(self.data, site), site).items()
        return pd.concat(
            [
                places.iloc[members].assign(**{"site": name} if site else {})
                for name, members in parts
            ]
        )
