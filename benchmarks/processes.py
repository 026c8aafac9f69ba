"""Timing a whole process, from its start, as a user feels it."""

import contextlib
import json
import os
import subprocess
import sys
import tempfile
import time
from typing import Any

import psutil


def whole_process(*arguments: object, cache: str | None = None, **variables: str) -> dict[str, Any]:
    """Seconds and peak GB of a Python script and its children, and any JSON that it prints last.

    `cache` is a folder for all compiled code: an empty one makes a cold start.
    """
    environment = os.environ | {"CEPSTRAL_BAYES_QUIET": "1"} | variables
    if cache:
        environment |= {"NUMBA_CACHE_DIR": cache, "PYTENSOR_FLAGS": f"base_compiledir={cache}"}
    with tempfile.TemporaryFile("w+") as output:
        began, peak = time.time(), 0
        process = psutil.Popen(
            [sys.executable, *map(str, arguments)], stdout=output, env=environment
        )
        while True:
            with contextlib.suppress(psutil.Error):
                family = [process, *process.children(recursive=True)]
                peak = max(peak, sum(one.memory_full_info().pss for one in family))
            with contextlib.suppress(psutil.TimeoutExpired):
                if code := process.wait(0.5):
                    raise subprocess.CalledProcessError(code, str(arguments))
                break
        ended = time.time()
        output.seek(0)
        last = output.read().strip().rpartition("\n")[2]
    found = json.loads(last) if last.startswith("{") else {}
    # A script that scores its fit says when the fit itself ended.
    return {"seconds": found.pop("ended", ended) - began, "GB": peak / 1e9, **found}
