"""From the fit command's arguments to a model for each trait."""

from argparse import Namespace
from typing import Any

import numpy as np
import pandas as pd

from ..data.labels import as_typed, site_columns, split_sites
from ..data.names import names_varieties
from ..data.reading import read_labelled
from ..data.subplots import averaged
from ..errors import InputError
from ..model import FieldModel
from ..regression.design import covariates, label_columns
from ..regression.formula import parse_formula
from ..regression.groups import related_name
from ..regression.kinship import relationship
from ..spectra.serial import parse_spectrum
from .inspection import load_data, responses, streamed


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


def _relationship(given: Namespace, formula: str) -> dict[str, pd.DataFrame]:
    if not (given.markers or given.relationship):
        return {}
    if given.markers and given.relationship:
        raise InputError("Give --markers or --relationship, not both.")
    groups = list(dict.fromkeys(map(related_name, parse_formula(formula).groups)))
    likely = [given.related] if given.related else list(filter(names_varieties, groups)) or groups
    if len(likely) != 1:
        raise InputError(
            "A relationship is for one group term, such as (1|gen). The formula has "
            f"{groups or 'none'}: add one, or choose with --related."
        )
    table = read_labelled(given.markers or given.relationship)
    return {likely[0]: relationship(table) if given.markers else table}


class Models:
    """The data, read once. `formulas` has one for each trait, or one under ""."""

    def __init__(self, given: Namespace) -> None:
        self._given, (data, self.how) = given, load_data(given)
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
        self.data, self._relationship = (
            streamed(data, given) if self._lazy else data,
            _relationship(given, first),
        )

    def __call__(self, formula: str) -> FieldModel:
        given = self._given
        usual = (
            "Cepstral(2)"
            if given.example
            else "AR1() + Nugget()"
            if given.method == "reml"
            else "default"
        )
        return FieldModel(
            formula,
            self.data,
            None if (text := given.spectrum or usual) == "default" else parse_spectrum(text),
            row=given.row if self._lazy else None,
            col=given.col if self._lazy else None,
            site=given.site[0] if len(given.site or ()) == 1 else given.site,
            shared_spectrum=not given.per_site,
            family=given.family,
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
