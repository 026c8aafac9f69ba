"""Example data."""

import contextlib
import http.client
import io
import os
import re
import urllib.error
import urllib.request
from importlib import resources
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import platformdirs
from numpy.typing import NDArray

from .data.names import names_varieties
from .data.output.atomic import write_bytes
from .errors import InputError

__all__ = ["agridat", "elevation", "wheat"]

_AGRIDAT = (
    "https://raw.githubusercontent.com/kwstat/agridat/5919e3fb126c9c6da48946d0e8648d410dbddc53/data"
)


def wheat() -> pd.DataFrame:
    """Mercer and Hall's (1911) wheat trial: pounds of `grain` on 20 x 25 plots.

    The figures are those of the R package spData (CC0), with rows numbered as agridat does.

    Examples
    --------
    >>> wheat().shape
    (500, 3)
    """
    with resources.files("cepstral_bayes.data").joinpath("wheat.csv").open() as file:
        return pd.read_csv(file)


def elevation() -> NDArray[np.float64]:
    """Matplotlib's 344 x 403 elevation grid of the Jacksboro fault, in metres."""
    from matplotlib import cbook

    return np.asarray(cbook.get_sample_data("jacksboro_fault_dem.npz")["elevation"], dtype=float)  # type: ignore[index]


def agridat(name: str) -> pd.DataFrame:
    """A table of the R package agridat 1.27 (Kevin Wright, MIT), such as "stroup.nin".

    It comes from the folder named by ``CEPSTRAL_BAYES_DATA``, else from the cache
    (``CEPSTRAL_BAYES_CACHE``, by default the user's), else from agridat's repository.
    """
    if not re.fullmatch(r"\w[\w.-]*", str(name)):
        raise InputError(f'{name!r} is not the name of an agridat table, such as "stroup.nin".')
    file = f"{name}.txt"
    cache = Path(
        os.environ.get("CEPSTRAL_BAYES_CACHE") or platformdirs.user_cache_dir("cepstral_bayes")
    )
    for folder in (os.environ.get("CEPSTRAL_BAYES_DATA"), cache):
        if folder and (Path(folder) / file).is_file():
            return _parse((Path(folder) / file).read_bytes(), str(Path(folder) / file))
    address = f"{_AGRIDAT}/{file}"
    try:
        with urllib.request.urlopen(address, timeout=30) as response:
            content = response.read()
    except (OSError, http.client.HTTPException) as error:
        if isinstance(error, urllib.error.HTTPError) and error.code == 404:
            raise InputError(f"agridat has no table {name!r}. Check its spelling.") from None
        raise InputError(
            f"Cannot download {address} ({error}). Save it in a folder, and name that folder in "
            "CEPSTRAL_BAYES_DATA."
        ) from None
    table = _parse(content, address)
    # A cache that cannot be written costs only another download.
    with contextlib.suppress(OSError):
        write_bytes(cache / file, content, overwrite=True)
    return table


def _parse(content: bytes, source: str) -> pd.DataFrame:
    """Parse a table as R's read.table does: split by tabs or spaces, perhaps with row names."""
    lines = [line for line in content.splitlines() if line.strip()]
    if len(lines) < 2 or lines[0].lstrip().startswith(b"<"):
        raise InputError(f"{source} is not a table of agridat's. Fetch it again.")
    tabs = {line.count(b"\t") for line in lines[1:]}
    named = lines[0].count(b"\t")
    separator = "\t" if named and tabs <= {named, named + 1} else r"\s+"
    if b"," in lines[0] and len(lines[0].split()) == 1:
        separator = ","
    options: dict[str, Any] = {"sep": separator, "encoding_errors": "replace"}
    options |= {"keep_default_na": False, "na_values": ["NA", ""]}
    try:
        table, text = (
            pd.read_csv(io.BytesIO(content), dtype=kind, **options) for kind in (None, str)
        )
    except ValueError as error:
        raise InputError(f"{source} is not a table of agridat's ({error}).") from None
    for name in filter(names_varieties, table):
        if text[name].nunique() > table[name].nunique():
            table[name] = text[name]
    if str(table.columns[0]).startswith("Unnamed"):
        table = table.set_index(table.columns[0]).rename_axis(None)
    return table.reset_index(drop=table.index.dtype.kind in "iu", names="name")
