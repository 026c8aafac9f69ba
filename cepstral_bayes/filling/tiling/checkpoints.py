"""A folder of finished work beside an output, so that a killed run can be taken up again."""

import contextlib
import io
import json
import re
from pathlib import Path
from typing import Any

import numpy as np

from ...arrays import Array
from ...data.output.atomic import remove_abandoned_drafts, write_bytes
from ...data.output.checksums import LENGTH, append_checksum, is_intact
from ...errors import InputError

_TILE_FILE = re.compile(r"[0-9a-f]{32}-\d+\.npz")


class Checkpoints:
    """A store of finished tiles and their `attrs`, by name.

    Each file ends in a checksum, and holds no code.
    """

    def __init__(self, out: Path) -> None:
        self.folder = out.with_name(f".{out.name}.tiles")

    def path(self, name: str) -> Path:
        return self.folder / f"{name}.npz"

    def has(self, name: str) -> bool:
        """Whether the tile is saved and intact. A damaged tile is computed again."""
        return self._content(name) is not None

    def save(self, name: str, attrs: dict[str, Any], tile: Array) -> None:
        content = io.BytesIO()
        np.savez(content, facts=json.dumps(attrs), tile=tile)
        append_checksum(content)
        write_bytes(self.path(name), content.getvalue(), overwrite=True)

    def attrs(self, name: str) -> dict[str, Any]:
        return json.loads(self._entry(name, "facts").item())

    def tile(self, name: str) -> Array:
        return self._entry(name, "tile")

    def _content(self, name: str) -> bytes | None:
        try:
            content = self.path(name).read_bytes()
        except OSError:
            return None
        return content[:-LENGTH] if is_intact(io.BytesIO(content)) else None

    def _entry(self, name: str, key: str) -> np.ndarray:
        content = self._content(name)
        if content is None:
            raise InputError(
                f"{self.path(name)} was damaged or removed during the fill, perhaps by another "
                "fill to the same output. Run the fill again."
            )
        with np.load(io.BytesIO(content)) as stored:
            return stored[key]

    def clear(self) -> None:
        """Remove the tiles, and their folder unless it holds something else."""
        for path in self.folder.glob("*.npz"):
            if _TILE_FILE.fullmatch(path.name):
                path.unlink(missing_ok=True)
        remove_abandoned_drafts(self.folder)
        with contextlib.suppress(OSError):
            self.folder.rmdir()
