"""Column names that Formulaic cannot carry, and the stand-ins that it is given for them.

Formulaic evaluates a term as Python. A name with a quote or a backslash breaks that, a keyword such
as `yield` changes its meaning, and a column called C hides the function. So Formulaic sees only
plain names, and every text that comes back from it is restored.
"""

import keyword
import re
import unicodedata
from collections.abc import Collection

QUOTED = r"`[^`]*`|\"[^\"]*\"|'[^']*'"
_STAND_IN = re.compile(r"_quoted_([0-9a-f]+)_")
# A bare name, perhaps with dots as in R, that is neither called nor an argument's keyword.
_BARE = r"(?<![\w.])[^\W\d][\w.]*+(?!\s*(?:\(|=(?!=)))"
_CONSTANT = re.compile(r"True|False|None|(np|contr)\.\w+")


class Quoting:
    """Gives stand-ins for names, in a formula language whose `functions` no column may hide."""

    def __init__(self, functions: Collection[str]) -> None:
        self._functions = functions

    def stand_in(self, name: str) -> str:
        """The name itself if it is safe, or else an identifier that holds its bytes in hex."""
        # Python rewrites some letters of a name, such as the micro sign.
        is_plain = name.isidentifier() and unicodedata.is_normalized("NFKC", name)
        if is_plain and not keyword.iskeyword(name) and name not in self._functions:
            return name
        return f"_quoted_{name.encode(errors='surrogatepass').hex()}_"

    def disguised(self, text: str) -> str:
        """Part of a formula, with a stand-in for each name that needs one."""

        def replaced(match: re.Match[str]) -> str:
            token = match[0]
            if token.startswith("`"):
                return self.stand_in(token[1:-1])
            if token[0] in "\"'" or _CONSTANT.fullmatch(token):
                return token
            return self.stand_in(token)

        return re.sub(f"{QUOTED}|{_BARE}", replaced, text)


def restored(text: str, quote: str = "") -> str:
    """Put the columns' own names back into a text from Formulaic, with `quote` on each side."""

    def name(match: re.Match[str]) -> str:
        return f"{quote}{bytes.fromhex(match[1]).decode(errors='surrogatepass')}{quote}"

    return _STAND_IN.sub(name, text)
