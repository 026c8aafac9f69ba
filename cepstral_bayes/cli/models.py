"""From the fit command's arguments to a model for each trait."""

from argparse import Namespace
from typing import Any

import numpy as np
import pandas as pd

from ..data.labels import as_typed, site_columns, split_sites
from ..data.subplots import averaged
from ..errors import DataWarning, InputError, warn
from ..model import FieldModel
from ..regression.design import covariates, label_columns
from ..regression.formula import columns_used, parse_formula
from ..spectra.serial import parse_spectrum
from .inspection import load_data, responses, streamed
from .markers import KinshipFile


def _formulas(given: Namespace, data: Any) -> dict[str, str]:
    formula = given.formula or ("grain ~ row + col" if given.example else None)
    traits = given.traits or ([] if formula else responses(data))
    if formula is None and not given.traits and len(traits) != 1:
        raise InputError(
            f'Say what to fit, as in --formula "yield ~ 1". The numeric columns are {traits}.'
        )
    left, _, right = (formula or "1").rpartition("~")
    if given.traits and "(" in left:
        raise InputError(f'--traits takes the place of {left.strip()}. Write --formula "~{right}".')
    response = left.strip().strip("`")
    if given.formula and given.traits and response and response not in traits:
        warn(f"--traits takes the place of {response!r}, which is not fitted.", DataWarning)
    return {t: f"{t if t.isidentifier() else f'`{t}`'} ~ {right.strip()}" for t in traits} or {
        "": str(formula)
    }


def _chosen_sites(table: pd.DataFrame, given: Namespace) -> pd.DataFrame:
    site = site_columns(given.site)
    sites = split_sites(as_typed(table, site), site)
    if unknown := [name for name in given.sites if name not in sites]:
        have = f"the sites are {list(sites)[:30]}" if site else "name their column with --site"
        raise InputError(f"There is no site {unknown[0]!r}: {have}.")
    return table.iloc[np.sort(np.concatenate([sites[name] for name in set(given.sites)]))]


class Models:
    """The data, read once. `formulas` has one for each trait, or one under ""."""

    def __init__(self, given: Namespace) -> None:
        self._given, kinship = given, KinshipFile(given)
        reading = Namespace(**vars(given) | {"no_data": kinship.codes_for_book})
        data, self.how = load_data(reading)
        self.formulas, self._lazy = _formulas(given, data), not isinstance(data, pd.DataFrame)
        first = next(iter(self.formulas.values()))
        if self._lazy and (given.sites or given.average or given.close_alleys):
            raise InputError(
                "--sites, --average and --close-alleys are for tables, not large rasters."
            )
        data = _chosen_sites(data, given) if given.sites else data
        if given.average:
            parsed, count = parse_formula(first), len(data)
            text = [n for n in covariates(parsed, data.columns) if data[n].dtype.kind not in "fiub"]
            data = averaged(
                data, site_columns(given.site), [*text, *label_columns(parsed, data.columns)]
            )
            self.how = [*self.how, f"{count:,} records averaged into {len(data):,} plots"]
        if not self._lazy:
            used = given.traits or columns_used(f"0 + {parse_formula(first).response}", None)
            kinship.review(data, [name for name in responses(data) if name in used])
        self.data = streamed(data, reading) if self._lazy else data
        self._relationship = kinship.by_group(first, data)

    def __call__(self, formula: str) -> FieldModel:
        given = self._given
        if given.example:
            usual = "Cepstral(2)"
        elif given.method == "reml":
            usual = "AR1() + Nugget()"
        else:
            usual = "default"
        return FieldModel(
            formula,
            self.data,
            None if (text := given.spectrum or usual) == "default" else parse_spectrum(text),
            row=given.row if self._lazy else None,
            col=given.col if self._lazy else None,
            site=given.site[0] if len(given.site or ()) == 1 else given.site,
            shared_spectrum=not given.per_site,
            family=given.family,
            weights=given.weights,
            relationship=self._relationship,
            solver=given.solver,
            padding=given.padding,
            trials=int(given.trials) if given.trials and given.trials.isdigit() else given.trials,
        )

    @property
    def places(self) -> pd.DataFrame | None:
        """The file's own coordinates of each cell, where they are not its row and col."""
        if self._lazy or not (
            names := [n for n in self.data.attrs.get("coordinates", ()) if n in self.data]
        ):
            return None
        site, places = site_columns(self._given.site), self.data[["row", "col", *names]]
        parts = split_sites(as_typed(self.data, site), site).items()
        return pd.concat(
            [places.iloc[at].assign(**{"site": name} if site else {}) for name, at in parts]
        )
