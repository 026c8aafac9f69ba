"""What a command gives back."""

import math
from typing import Any, NamedTuple

# Exit codes.
SYSTEM_FAULT = 1
BAD_INPUT = 2
UNCONVERGED = 3
FAILED_VERDICT = 4
INTERRUPTED = 130


class Outcome(NamedTuple):
    """A command's result: the text to print, the facts that --json prints, and the exit code."""

    text: str
    facts: dict[str, Any]
    code: int = 0

    def with_reading(self, how: list[str]) -> "Outcome":
        """Begin with how the input was read, so that a wrong guess is seen."""
        text = f"Read as: {'; '.join(how)}\n\n{self.text}"
        return Outcome(text, self.facts | {"read_as": how}, self.code)


def with_notes(message: str, error: BaseException) -> str:
    """The message, and then the error's notes: clauses that say what became of the results."""
    # PyTensor's notes are paragraphs on how to debug a graph.
    notes = [note for note in getattr(error, "__notes__", ()) if "\n" not in note]
    return "; ".join([message.rstrip("."), *notes]) + "." if notes else message


def jsonable(value: Any) -> Any:
    """Convert tables and arrays to plain values, with None for NaN and infinities."""
    if hasattr(value, "iterrows"):
        value = value.to_dict("index")
    if isinstance(value, dict):
        return {str(key): jsonable(entry) for key, entry in value.items()}
    value = value.tolist() if hasattr(value, "tolist") else value
    if isinstance(value, list | tuple):
        return [jsonable(entry) for entry in value]
    return None if isinstance(value, float) and not math.isfinite(value) else value
