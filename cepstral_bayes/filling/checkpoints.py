"""A folder of finished work beside an output, so that a killed run can be taken up again."""

import json
import shutil
import zipfile
from pathlib import Path
from typing import Any

import numpy as np

from ..data.atomic import replacing
from .arrays import Array


class Checkpoints:
    """Tiles and their `attrs`, by name. No code is stored."""

    def __init__(self, out: Path) -> None:
        self.folder = out.with_name(f".{out.name}.tiles")

    def path(self, name: str) -> Path:
        return self.folder / f"{name}.npz"

    def has(self, name: str) -> bool:
        """One that was cut short, by a copy to a full disk say, is worked out again."""
        return zipfile.is_zipfile(self.path(name))

    def save(self, name: str, attrs: dict[str, Any], tile: Array) -> None:
        self.folder.mkdir(parents=True, exist_ok=True)
        with replacing(self.path(name)) as draft, draft.open("wb") as file:
            np.savez(file, facts=json.dumps(attrs), tile=tile)

    def attrs(self, name: str) -> dict[str, Any]:
        with np.load(self.path(name)) as stored:
            return json.loads(stored["facts"].item())

    def tile(self, name: str) -> Array:
        with np.load(self.path(name)) as stored:
            return stored["tile"]

    def clear(self) -> None:
        shutil.rmtree(self.folder, ignore_errors=True)
