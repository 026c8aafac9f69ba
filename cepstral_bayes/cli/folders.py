"""A folder of a fit's results, and what becomes of an earlier fit's files in it.

A hidden manifest lists each file that was written, with its checksum. A file is removed only if it
is listed there and has not changed since.
"""

import hashlib
import json
import re
import sys
from collections.abc import Iterator, Mapping
from contextlib import contextmanager, suppress
from itertools import count
from pathlib import Path

import xarray as xr

from ..data.output.atomic import Drafts
from ..data.reading import is_store
from ..errors import warn
from ..model import FieldModel

FIT = "fit.nc"
_MANIFEST = ".cepstral-bayes.json"
# In the manifest of a trait's subfolder, this key holds that subfolder's name.
_TRAIT = "/trait"
# The names of a fit's files. This finds the files of an earlier release, which kept no manifest.
_RESULT = re.compile(
    r"fit(\.new(-\d+)?)?\.nc|(summary|outliers|traits|means_.*)\.csv|overview\.png|report\.html"
)


def _checksum(path: Path) -> str | None:
    if path.is_symlink():
        return None
    try:
        with path.open("rb") as file:
            return hashlib.file_digest(file, "sha256").hexdigest()
    except OSError:
        return None


def _manifest_of(folder: Path) -> dict[str, str | None]:
    """Checksums by the files' names. A manifest that cannot be read vouches for nothing."""
    try:
        listed = json.loads((folder / _MANIFEST).read_bytes())
    except (OSError, ValueError):
        return {}
    return listed if isinstance(listed, dict) else {}


def _warn_of_kept(files: list[str], replaced: bool) -> None:
    """Warn of earlier files that stay. Suggest deleting only those that a finished fit outdated."""
    draws = [file for file in files if Path(file).name.startswith("fit.new")]
    results = ", ".join(file for file in files if file not in draws)
    if results and replaced:
        warn(
            f"These files are not of this fit, and were left as they are: {results}. "
            "Delete those that you do not need.",
            UserWarning,
        )
    elif results:
        warn(
            f"This run did not finish, so these earlier results are kept unchanged: {results}.",
            UserWarning,
        )
    if draws:
        warn(
            "These draws are of another run, which was cut short or is still at work, and were "
            f"left as they are: {', '.join(draws)}.",
            UserWarning,
        )


class ResultsFolder:
    """The folder of one run of `fit`. With several traits, each has a subfolder."""

    def __init__(self, path: Path, overwrite: bool) -> None:
        self.path = path
        self._overwrite = overwrite
        self._written: set[Path] = set()
        self._finished: list[Path] = []
        self._refitted: set[Path] = set()  # the folders that held an earlier fit

    def save_draws(self, model: FieldModel, idata: xr.DataTree, folder: Path) -> Path:
        """Save the fit, and return its path. An earlier fit keeps its name until `write`."""
        path = folder / FIT
        if self._overwrite and any(_RESULT.fullmatch(file.name) for file in folder.iterdir()):
            self._refitted.add(folder)
            names = ("fit.new.nc" if number == 1 else f"fit.new-{number}.nc" for number in count(1))
            path = next(folder / name for name in names if not (folder / name).exists())
        model.save(idata, path)
        self._written.add(path)
        return path

    def write(self, folder: Path, contents: Mapping[str, bytes], draws: Path | None = None) -> None:
        """Write files by their names, all or none. With them, `draws` becomes the folder's fit."""
        manifest = _manifest_of(folder)
        manifest[_TRAIT] = None if folder == self.path else folder.name
        with Drafts() as drafts:
            for name, content in contents.items():
                drafts.write_bytes(folder / name, content, self._overwrite)
                manifest[name] = hashlib.sha256(content).hexdigest()
            if draws is not None:
                manifest[FIT] = _checksum(draws)
                if draws.name != FIT:
                    drafts.adopt(draws, folder / FIT)
                self._written.add(folder / FIT)
            drafts.write_bytes(folder / _MANIFEST, json.dumps(manifest, indent=1).encode(), True)
        self._written.update(folder / name for name in contents)
        self._finished.append(folder)

    @contextmanager
    def progress_noted(self) -> Iterator[None]:
        """If the block fails, add a note to the error that names the traits with new results."""
        try:
            yield
        except BaseException as error:
            if self._finished:
                folders = ", ".join(map(str, self._finished))
                error.add_note(f"of the traits, only these have new results: {folders}")
            raise

    def settle_earlier(self, remove: bool) -> dict[str, list[str]]:
        """Report the files of an earlier fit that are still here, and perhaps remove them.

        With `remove` and --overwrite, a file is removed if the manifest lists it and it is
        unchanged.
        """
        removed = []
        kept = []
        subfolders = sorted(path for path in self.path.iterdir() if path.is_dir())
        for folder in [self.path, *subfolders]:
            earlier = self._earlier_files(folder)
            ours = []
            if remove and self._overwrite and self._is_of_this_folder(folder):
                ours = self._remove_unchanged(folder, earlier)
            removed += [str(path) for path in ours]
            kept += [str(path) for path in earlier if path not in ours]
        if removed:
            print(f"Removed these files of the earlier fit: {', '.join(removed)}", file=sys.stderr)
        _warn_of_kept(kept, replaced=remove)
        if others := [str(path) for path in self._other_files() if str(path) not in kept]:
            print(
                "These other files stay. Any that was made from the earlier fit, as by predict, is "
                f"now out of date: {', '.join(others)}",
                file=sys.stderr,
            )
        return {"removed": removed, "left": kept} if removed or kept else {}

    def _other_files(self) -> list[Path]:
        """The files beside a replaced fit that this run did not write, including Zarr stores."""
        return sorted(
            path
            for folder in self._refitted.intersection(self._finished)
            for path in folder.glob("[!.]*")
            if (path.is_file() or is_store(path)) and path not in self._written
        )

    def _earlier_files(self, folder: Path) -> list[Path]:
        listed = _manifest_of(folder)
        return sorted(
            path
            for path in folder.glob("*")
            if (path.name in listed or _RESULT.fullmatch(path.name))
            and path.is_file()
            and path not in self._written
        )

    def _is_of_this_folder(self, folder: Path) -> bool:
        """Whether `folder` is the results folder itself, or the subfolder of one of its traits.

        Another subfolder may hold a separate run, or a copy, which --overwrite must not touch.
        """
        if folder == self.path:
            return True
        return not folder.is_symlink() and _manifest_of(folder).get(_TRAIT) == folder.name

    def _remove_unchanged(self, folder: Path, files: list[Path]) -> list[Path]:
        manifest = _manifest_of(folder)
        ours = [path for path in files if manifest.get(path.name, "") == _checksum(path)]
        for path in ours:
            path.unlink()
        if ours and [path.name for path in folder.iterdir()] == [_MANIFEST]:
            (folder / _MANIFEST).unlink()
            with suppress(OSError):
                folder.rmdir()
        return ours
