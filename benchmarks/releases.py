"""Running a script under this version of the package, or under an earlier release."""

import os
import subprocess
from functools import cache
from pathlib import Path
from typing import Any

from common import CHECKPOINTS, ROOT
from processes import whole_process

RELEASE, NOW = "1b37a3a", "now"


@cache
def source_of(version: str) -> Path:
    if version == NOW:
        return ROOT
    folder = CHECKPOINTS / version
    if not folder.exists():
        code = subprocess.check_output(["git", "archive", version, "cepstral_bayes"], cwd=ROOT)
        folder.mkdir(parents=True)
        subprocess.run(["tar", "-x", "-C", folder], input=code, check=True)
    return folder


def process(version: str, *arguments: Any, **options: str) -> dict[str, Any]:
    """Run Python with a version of the package, and by default with that version's own cache."""
    options.setdefault("cache", str(CHECKPOINTS / f"compiled_{version}"))
    path = os.pathsep.join([str(source_of(version)), str(ROOT / "benchmarks")])
    return whole_process(*arguments, PYTHONPATH=path, PYTHONSAFEPATH="1", **options)
