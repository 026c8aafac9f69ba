"""One plain error for a worker that was killed, whichever scheduler ran it."""

import functools
import sys
from collections.abc import Callable
from concurrent.futures import BrokenExecutor

from .errors import WorkerDiedError


def _is_a_death(error: Exception) -> bool:
    """Whether the error says that a worker's process was killed."""
    # Importing `distributed` is slow, and it cannot have raised an error unless it is loaded.
    distributed = sys.modules.get("distributed")
    if distributed and isinstance(error, distributed.KilledWorker):
        return True
    return isinstance(error, BrokenExecutor)


def naming_dead_workers[**P, R](work: Callable[P, R]) -> Callable[P, R]:
    """Decorate a function that computes with Dask, so a killed worker raises `WorkerDiedError`."""

    @functools.wraps(work)
    def guarded(*args: P.args, **kwargs: P.kwargs) -> R:
        try:
            return work(*args, **kwargs)
        except Exception as error:
            if not _is_a_death(error):
                raise
            raise WorkerDiedError(
                "A worker of Dask's died, perhaps for lack of memory; run it again with fewer "
                "workers, or with more memory for each."
            ) from error

    return guarded
