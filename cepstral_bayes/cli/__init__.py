"""The command line. It imports PyMC only once a command needs it."""

import atexit
import gc
import json
import os
import sys
import warnings
from collections.abc import Sequence
from importlib import import_module
from types import ModuleType

from ..errors import InputError
from .arguments import parser
from .outcome import BAD_INPUT, INTERRUPTED, SYSTEM_FAULT, Outcome, jsonable

_MODULES = {"inspect": "inspection", "fit": "fitting", "fill": "filling"}
_OBJECTS_BETWEEN_COLLECTIONS = 10_000


def main(arguments: Sequence[str] | None = None) -> int:
    """Run a command, and return its exit code. With no `arguments` it is the process's own."""
    flags = parser().parse_args(arguments)
    os.environ.setdefault("MPLBACKEND", "Agg")
    if flags.quiet:
        os.environ["CEPSTRAL_BAYES_QUIET"] = "1"
    flags.warnings = []

    def show(message: Warning | str, category: type[Warning], *_: object, **__: object) -> None:
        if issubclass(category, UserWarning):
            if str(message) not in flags.warnings:
                print(f"warning: {message}", file=sys.stderr)
            flags.warnings.append(str(message))

    with warnings.catch_warnings():
        warnings.simplefilter("always", UserWarning)
        warnings.showwarning = show
        try:
            name = f"{__name__}.{_MODULES.get(flags.command, 'commands')}"
            module = _start_process(name) if arguments is None else import_module(name)
            outcome = getattr(module, flags.command)(flags)
        except InputError as error:
            outcome = _failure(str(error), BAD_INPUT)
        except MemoryError:
            outcome = _failure(
                "Out of memory. Crop the grid, or use fewer terms or draws.", SYSTEM_FAULT
            )
        except OSError as error:
            outcome = _failure(f"{error}. Earlier results are unchanged.", SYSTEM_FAULT)
        except KeyboardInterrupt as error:
            outcome = _failure(str(error) or "Interrupted.", INTERRUPTED)
    if flags.json:
        print(
            json.dumps(
                jsonable(outcome.facts | {"warnings": list(dict.fromkeys(flags.warnings))}),
                indent=1,
            )
        )
    elif outcome.text:
        encoding = sys.stdout.encoding or "utf-8"
        print(outcome.text.encode(encoding, "backslashreplace").decode(encoding))
    return outcome.code


def _start_process(module: str) -> ModuleType:
    """Import a command's module, with settings that only the owner of a process may change."""
    # After each product OpenBLAS's idle threads spin, for 2 to this power in processor cycles.
    os.environ.setdefault("OPENBLAS_THREAD_TIMEOUT", "18")
    # The libraries' objects are never garbage. Searching them takes seconds: as they load, during
    # the work, and at exit.
    atexit.register(gc.freeze)
    gc.disable()
    try:
        return import_module(module)
    finally:
        gc.freeze()
        gc.set_threshold(_OBJECTS_BETWEEN_COLLECTIONS)
        gc.enable()


def _failure(message: str, code: int) -> Outcome:
    print(f"error: {message}", file=sys.stderr)
    return Outcome("", {"error": message}, code)
