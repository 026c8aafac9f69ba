"""The command line. It imports PyMC only once a command needs it."""

import atexit
import contextlib
import gc
import json
import os
import re
import sys
import warnings
from argparse import Namespace
from collections.abc import Sequence
from importlib import import_module
from types import ModuleType

from ..errors import InputError, WorkerDiedError
from .outcome import BAD_INPUT, INTERRUPTED, SYSTEM_FAULT, Outcome, jsonable, with_notes

_MODULES = {"inspect": "inspection", "fit": "fitting", "fill": "filling"}
_OBJECTS_BETWEEN_COLLECTIONS = 10_000
# Bytes that the smallest fit takes once its libraries are loaded. OpenBLAS ends the process if it
# cannot have its share of them.
_LEAST_FOR_A_FIT = 3e8
_RAISE_THE_CAP = "Raise the cap on memory (ulimit -v or -d)."
_OUT_OF_MEMORY = {
    "inspect": "Out of memory; crop or coarsen the data.",
    "fit": "Out of memory; crop the grid, or use fewer terms or draws.",
    "predict": "Out of memory; use a smaller --extend, or a fit of a smaller grid.",
    "compare": "Out of memory; compare fewer fits at once.",
    "study": "Out of memory; use smaller --shapes, or fewer --workers.",
    "fill": "Out of memory; crop the raster, or fill fewer layers with --at.",
}


def main(arguments: Sequence[str] | None = None) -> int:
    """Run a command, and return its exit code.

    Without `arguments` it reads `sys.argv`, and changes settings of the whole process for speed.
    """
    if arguments is None:
        _configure_libraries()
    # The arguments' choices come from modules that load those libraries.
    flags = import_module(f"{__name__}.arguments").parser().parse_args(arguments)
    os.environ.setdefault("MPLBACKEND", "Agg")
    if flags.quiet:
        os.environ["CEPSTRAL_BAYES_QUIET"] = "1"
    flags.warnings = []

    def show(message: Warning | str, category: type[Warning], *_: object, **__: object) -> None:
        if issubclass(category, UserWarning):
            # Matplotlib warns once for each character.
            if re.match(r"Glyph \d+ ", str(message)):
                message = "A plot's font lacks some characters, so it shows boxes in their place."
            if str(message) not in flags.warnings:
                print(f"warning: {message}", file=sys.stderr)
            flags.warnings.append(str(message))

    with warnings.catch_warnings():
        warnings.simplefilter("always", UserWarning)
        warnings.showwarning = show
        try:
            name = f"{__name__}.{_MODULES.get(flags.command, 'commands')}"
            module = _start_process(name) if arguments is None else import_module(name)
            if flags.command == "fit" and memory_is_capped():
                _require_room_for_a_fit()
            outcome = getattr(module, flags.command)(flags)
        except InputError as error:
            outcome = _failure(error, str(error), BAD_INPUT)
        except MemoryError as error:
            outcome = _failure(error, _out_of_memory(flags.command), SYSTEM_FAULT)
        except (OSError, WorkerDiedError) as error:
            outcome = _failure(error, f"{str(error).rstrip('.')}.", SYSTEM_FAULT)
        except KeyboardInterrupt as error:
            outcome = _failure(error, str(error) or "Interrupted.", INTERRUPTED)
    try:
        _print(outcome, flags)
    except OSError as error:
        # Python would try again as it exits, and print a second complaint.
        with contextlib.suppress(OSError):
            sys.stdout.close()
        message = f"The command has ended, but its text could not be printed ({error.strerror})."
        return _failure(error, message, SYSTEM_FAULT).code
    return outcome.code


def memory_is_capped() -> bool:
    """Whether `ulimit` bounds this process's memory."""
    if sys.platform != "linux":
        return False
    import resource

    kinds = (resource.RLIMIT_AS, resource.RLIMIT_DATA)
    return any(resource.getrlimit(kind)[0] != resource.RLIM_INFINITY for kind in kinds)


def _require_room_for_a_fit() -> None:
    # This loads Arrow, whose allocator must be chosen first.
    limits = import_module("..data.limits", __name__)
    limits.require_memory(_LEAST_FOR_A_FIT, "Even a small fit", _RAISE_THE_CAP)


def _out_of_memory(command: str) -> str:
    message = _OUT_OF_MEMORY[command]
    return message.replace("; ", "; raise its cap (ulimit), or ") if memory_is_capped() else message


def _print(outcome: Outcome, flags: Namespace) -> None:
    if flags.json:
        facts = outcome.facts | {"warnings": list(dict.fromkeys(flags.warnings))}
        print(json.dumps(jsonable(facts), indent=1), flush=True)
    elif outcome.text:
        encoding = sys.stdout.encoding or "utf-8"
        print(outcome.text.encode(encoding, "backslashreplace").decode(encoding), flush=True)


def _configure_libraries() -> None:
    """Settings for the whole process, which OpenBLAS and Arrow read only as they load."""
    # After each product OpenBLAS's idle threads spin, for 2 to this power in processor cycles.
    os.environ.setdefault("OPENBLAS_THREAD_TIMEOUT", "18")
    if memory_is_capped():
        # Arrow's own allocator reserves a gigabyte of addresses if it can, and leaves too few.
        os.environ.setdefault("ARROW_DEFAULT_MEMORY_POOL", "system")


def _start_process(module: str) -> ModuleType:
    """Import a command's module, with settings that only the owner of a process may change."""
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


def _failure(error: BaseException, message: str, code: int) -> Outcome:
    """Print an error's message, and return the outcome of the failed command."""
    message = with_notes(message, error)
    print(f"error: {message}", file=sys.stderr)
    return Outcome("", {"error": message}, code)
