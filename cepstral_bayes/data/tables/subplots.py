"""Merging several records of one plot into a single record."""

from collections.abc import Collection, Sequence

import pandas as pd

from ...errors import DataWarning, InputError, warn


def averaged(table: pd.DataFrame, site: Sequence[str], factors: Collection[str]) -> pd.DataFrame:
    """The table with one record for each plot, whose numbers are the means of its records.

    A column of text that differs within a plot is dropped. A factor that does so is refused.
    """
    keys = [*site, "row", "col"]
    plots = table.groupby(keys, observed=True, sort=False, dropna=False)
    result = plots.first()
    varies = plots.nunique().gt(1)
    for name in varies.columns[varies.any()]:
        if name in factors:
            where = ", ".join(f"{k} {v}" for k, v in zip(keys, varies[name].idxmax(), strict=True))
            raise InputError(
                f"The records at {where} differ in {name}, so they are not one plot. Mend them."
            )
        if table[name].dtype.kind in "fiub":
            result[name] = plots[name].mean()
        else:
            del result[name]
    if (sizes := plots.size()).nunique() > 1:
        warn(
            f"Plots have from {sizes.min()} to {sizes.max()} records, yet count alike.",
            DataWarning,
        )
    result = result.reset_index()
    result.attrs = table.attrs
    return result
