"""A study's checkpoint folder: a file for each setting, and a record of each finished fit."""

import hashlib
import json
import re
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

from ..data.output.atomic import write_bytes
from ..errors import DataWarning, InputError, warn

type Job = tuple[int, ...]

_RECORD = re.compile(r"\d+(-\d+)*\.json")
# A record has these entries. A record from an earlier release is a bare result without them.
_ENTRIES = {"sha256", "settings", "result"}


class OtherStudyError(InputError):
    """The folder is in use by a study with other settings. `files` are those that it wrote."""

    def __init__(self, cause: str, files: Sequence[Path] = ()) -> None:
        super().__init__(f"{cause} Choose another checkpoint folder.")
        self.cause = cause
        self.files = files


def _digest(value: object) -> str:
    return hashlib.sha256(json.dumps(value).encode()).hexdigest()


def _read(path: Path) -> dict[str, Any] | None:
    """A record, or None if it is damaged. The checksum covers the file's name too."""
    try:
        record = json.loads(path.read_bytes())
    except (OSError, ValueError):
        return None
    if not (record and isinstance(record, dict)):
        return None
    if not _ENTRIES & set(record):
        return {"settings": None, "result": record}
    if set(record) != _ENTRIES:
        return None
    is_intact = record["sha256"] == _digest([path.name, record["settings"], record["result"]])
    return record if is_intact else None


class Records:
    """A study's checkpoint folder. One that holds a study with other settings is refused."""

    def __init__(self, folder: Path, settings: Mapping[str, object]) -> None:
        self._folder = folder
        texts = {folder / f"{name}.txt": repr(value) for name, value in settings.items()}
        self._settings = _digest(sorted((path.name, text) for path, text in texts.items()))
        differing = [
            path
            for path, text in texts.items()
            if path.exists() and path.read_text("utf-8", errors="replace") != text
        ]
        if differing:
            self._require_same_study(differing[0], list(texts))
        for path, text in texts.items():
            if path in differing or not path.exists():
                write_bytes(path, text.encode(), overwrite=path in differing)

    def _require_same_study(self, differing: Path, settings_files: list[Path]) -> None:
        """Refuse the folder if it has records, and none was made with these settings.

        If a record was made with these settings, the file that differs is only damaged. A folder
        without records has nothing to lose: its study was refused, or stopped at once.
        """
        files = [path for path in self._folder.iterdir() if _RECORD.fullmatch(path.name)]
        records = {path: record for path in files if (record := _read(path))}
        if files and not any(record["settings"] == self._settings for record in records.values()):
            raise OtherStudyError(
                f"{self._folder} holds a study with other settings (see {differing.name}).",
                [*records, *settings_files],
            )

    def _path(self, job: Job) -> Path:
        return self._folder / f"{'-'.join(map(str, job))}.json"

    def finished(self, jobs: Sequence[Job]) -> dict[Job, dict[str, Any]]:
        """The results of those jobs that have a whole record."""
        results = {}
        damaged = []
        for job in jobs:
            path = self._path(job)
            record = _read(path)
            if record is not None and record["settings"] in (None, self._settings):
                results[job] = record["result"]
            elif path.exists():
                damaged.append(path)
        if damaged:
            warn(
                f"{len(damaged)} of the records in {self._folder}, such as {damaged[0].name}, are "
                "damaged or of another study. Those fits are made again.",
                DataWarning,
            )
        return results

    def save(self, job: Job, result: dict[str, Any]) -> None:
        path = self._path(job)
        checksum = _digest([path.name, self._settings, result])
        record = {"sha256": checksum, "settings": self._settings, "result": result}
        write_bytes(path, json.dumps(record).encode(), overwrite=True)
