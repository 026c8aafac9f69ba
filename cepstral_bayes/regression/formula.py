"""Reading a formula: response, fixed terms, group terms and offsets.

Formulaic evaluates the expressions in a formula as Python. Formulas are also stored in saved
fits, so only arithmetic and a fixed list of functions are let through.
"""

import ast
import difflib
import keyword
import math
import re
from collections.abc import Iterable
from dataclasses import dataclass

import numpy as np
from formulaic import Formula
from formulaic.errors import FormulaicError
from formulaic.parser import DefaultFormulaParser
from formulaic.parser.types import ASTNode, Factor, Term, Token

from ..data.limits import MAX_BASIS, MAX_TERMS
from ..errors import InputError
from .quoting import QUOTED, Quoting, restored

FUNCTIONS = {
    name: getattr(np, name)
    for name in (
        *("log", "log1p", "log2", "log10", "exp", "sqrt", "abs", "sin", "cos", "tan", "tanh"),
        *("arcsin", "floor", "ceil", "minimum", "maximum", "power", "square", "where", "pi"),
    )
}
_TRANSFORMS = ("C", "I", "center", "scale", "standardize", "poly", "bs", "cr", "cc")
_CONTRASTS = ("treatment", "sum", "helmert", "diff", "poly", "SAS")
_ATTRIBUTES = {"np": tuple(FUNCTIONS), "contr": _CONTRASTS}
_PLAIN_NODES = (
    *(ast.Expression, ast.Constant, ast.BinOp, ast.UnaryOp, ast.Compare, ast.List, ast.Tuple),
    *(ast.keyword, ast.operator, ast.unaryop, ast.cmpop, ast.Load),
)
QUOTING = Quoting({*_TRANSFORMS, *FUNCTIONS} - {"pi"})
_KEYWORDS = "|".join(word for word in keyword.kwlist if word.islower())


@dataclass(frozen=True)
class GroupTerm:
    """Exchangeable effects for the levels of `factors`, multiplying `slope` if there is one."""

    factors: tuple[str, ...]
    slope: str | None = None

    @property
    def name(self) -> str:
        label = ":".join(self.factors)
        return (f"{self.slope.strip('`')}|{label}" if self.slope else label).replace("/", "_")

    @property
    def effect(self) -> str:
        """The name of the variable that holds its effects."""
        return f"u_{self.name}"


@dataclass(frozen=True)
class CorrelatedTerm(GroupTerm):
    """Effects that are correlated between the levels of the first factor, such as sites."""

    rank: int | None = None  # of a factor-analytic covariance; None leaves it unstructured

    @property
    def name(self) -> str:
        return f"{self.factors[0]}|{':'.join(self.factors[1:])}".replace("/", "_")


@dataclass(frozen=True)
class ParsedFormula:
    """A formula's parts. The response, the fixed terms and the offsets are still text."""

    response: str
    fixed: str
    groups: tuple[GroupTerm, ...]
    offsets: tuple[str, ...]


def parse_formula(formula: str) -> ParsedFormula:
    """Split a formula into its parts. Columns named like Python keywords get backticks."""
    if (
        not isinstance(formula, str)
        or len(sides := split_outside_brackets(formula, "~")) != 2
        or not all(sides)
    ):
        raise InputError(
            f'A formula is text like "yield ~ 1" or "yield ~ gen + (1|row)"; got {formula!r}.'
        )
    response, right = (
        re.sub(rf"({QUOTED})|(?<![\w.])({_KEYWORDS})(?![\w.])", lambda m: m[1] or f"`{m[2]}`", side)
        for side in sides
    )
    fixed = []
    groups = []
    offsets = []
    for piece in split_outside_brackets(right, "+"):
        term, *removed = split_outside_brackets(piece, "-")
        if (
            term.startswith("(")
            and term.endswith(")")
            and len(split_outside_brackets(term[1:-1], "|")) > 1
        ):
            groups += _group_terms(term[1:-1])
        elif offset := re.fullmatch(r"offset\s*\((.*)\)", term, re.DOTALL):
            offsets.append(f"I({offset[1]})")
        else:
            fixed.append(f"+ {piece}")
            continue
        fixed += [f"- {other}" for other in removed]
    if len({term.name for term in groups}) < len(set(groups)):
        raise InputError("Two group terms describe the same effects. Keep one of us() and fa().")
    return ParsedFormula(
        response, " ".join(["1", *fixed]), tuple(dict.fromkeys(groups)), tuple(offsets)
    )


def written_group_terms(formula: str) -> list[tuple[str, str]]:
    """The text of each group term, and of its effects before the bar."""
    written = []
    _, right = split_outside_brackets(formula, "~")
    for piece in split_outside_brackets(right, "+"):
        term, *_ = split_outside_brackets(piece, "-")
        if term.startswith("(") and term.endswith(")"):
            effects, *after_bars = split_outside_brackets(term[1:-1], "|")
            if after_bars:
                written.append((term, effects))
    return written


def slopes_written_as_correlated(formula: str) -> list[str]:
    """The terms such as (x|rep), whose effects lme4 would correlate."""
    return [
        term
        for term, _ in written_group_terms(formula)
        if len(split_outside_brackets(term[1:-1], "|")) == 2
        and len({group.slope for group in _group_terms(term[1:-1])}) > 1
    ]


def split_outside_brackets(text: str, separator: str) -> list[str]:
    """Split where the separator is outside all brackets and quotes."""
    pieces = [""]
    depth = 0
    for token in re.findall(rf"{QUOTED}|.", text, flags=re.DOTALL):
        if token in ("(", "[", "{"):
            depth += 1
        elif token in (")", "]", "}"):
            depth -= 1
        if token == separator and depth == 0:
            pieces.append("")
        else:
            pieces[-1] += token
    return [piece.strip() for piece in pieces]


def _group_terms(text: str) -> list[GroupTerm]:
    """The group terms that the text inside one pair of brackets stands for.

    For example, x|a/b gives an intercept and an independent slope for a, and the same for a:b.
    """
    effects, *_, grouping = split_outside_brackets(text, "|")
    structure = re.fullmatch(r"(?:0\s*\+\s*)?(us|fa)\((.*)\)", effects, re.DOTALL)
    factors: tuple[str, ...] = ()
    terms: list[GroupTerm] = []
    for level in split_outside_brackets(grouping, "/"):
        factors += tuple(name.strip("`") for name in split_outside_brackets(level, ":"))
        if structure:
            kind, arguments = structure.groups()
            terms.append(_correlated_term(kind, split_outside_brackets(arguments, ","), factors))
            continue
        for term in terms_of(effects):
            written = ":".join(_as_written(factor, effects) for factor in term.factors)
            slope = None if str(term) == "1" else written
            terms.append(GroupTerm(factors, slope))
    return terms


def _correlated_term(kind: str, arguments: list[str], factors: tuple[str, ...]) -> CorrelatedTerm:
    """The term for us(...) or fa(...), as `kind` says, over the group `factors`."""
    first, *further = arguments
    by = first.strip("`")
    rank = ",".join(further).split("=")[-1].strip() or "1"
    if by in factors or (kind == "us" and further) or not (rank.isdecimal() and int(rank)):
        raise InputError(
            f"Cannot read {kind}({', '.join(arguments)}). Write (us(site)|gen), or for one or more "
            "factors (fa(site, 1)|gen)."
        )
    return CorrelatedTerm((by, *factors), rank=int(rank) if kind == "fa" else None)


def _as_written(factor: Factor, source: str) -> str:
    """A factor's text, with its backticks as in `source`: saved variables are named by it."""
    if factor.eval_method.value == "lookup":
        name = restored(factor.expr)
        return name if name.isidentifier() else f"`{name}`"

    def as_in_source(word: re.Match[str]) -> str:
        quoted = f"`{restored(word[0])}`"
        return quoted if quoted in source else restored(word[0])

    return re.sub(rf"{QUOTED}|\w+", as_in_source, factor.expr)


def _require_few_terms(text: str, node: ASTNode | Token) -> float:
    """An upper bound on the number of terms that a part of a formula expands to.

    A formula with too many is refused here, before Formulaic spends the time to expand it.
    """
    if not hasattr(node, "operator"):
        return 1.0
    counts = [_require_few_terms(text, part) for part in node.args]
    symbol = node.operator.symbol
    count = work = sum(counts)
    if symbol in ("**", "^"):
        power = getattr(node.args[1], "token", "")
        power = min(int(power), 99) if power.isdigit() else 1
        # Every sequence of terms is tried, though few of them are distinct.
        work = max(counts[0], 2.0) ** power / 100
        count = float(sum(math.comb(int(counts[0]), k + 1) for k in range(power)))
    elif symbol == ":":
        count = work = math.prod(counts)
    elif symbol in ("*", "/", "in"):
        count = work = math.prod(counts) + sum(counts)
    if max(count, work) > MAX_TERMS:
        raise InputError(
            f"{text.removeprefix('1 + ')!r} expands to too many terms: the limit is {MAX_TERMS:,}. "
            "Use fewer interactions. A power of a column is written I(x**2)."
        )
    return count


def terms_of(text: str) -> Formula:
    """The terms of one side of a formula. Their names are stand-ins, which `restored` undoes."""
    if "%`in`%" in text:  # a keyword has gained backticks by now
        raise InputError("A formula has no %in%. For b %in% a, write a:b.")
    disguised = QUOTING.disguised(text)
    try:
        _require_few_terms(text, DefaultFormulaParser().get_ast(disguised))
        terms = Formula(disguised)
    except (FormulaicError, SyntaxError) as error:
        reason = restored(str(error).splitlines()[0])
        if "Numeric literals" in reason or "numerical scaling" in reason:
            reason = "Arithmetic goes inside I(), as in I(2 * x)."
        elif "`.` operator" in reason:
            reason = "A full stop does not stand for the other columns. Name each term."
        raise InputError(
            f"Cannot read {text.removeprefix('1 + ')!r} in the formula: {reason}"
        ) from None
    if not hasattr(terms, "degree") and not all(hasattr(term, "factors") for term in terms):
        raise InputError(
            f"Cannot read {text!r} in the formula. A group term is written + (1|name)."
        )
    return terms


def columns_used(text: str, columns: Iterable[object] | None) -> list[str]:
    """The columns that part of a formula reads.

    Arbitrary code is refused. So is a name that is not among `columns`, unless that is None.
    """
    available = [] if columns is None else [str(column) for column in columns]
    names = [name for term in terms_of(text) for name in term_columns(term, available)]
    for name in names if columns is not None else ():
        require_column(name, available)
    return list(dict.fromkeys(names))


def term_columns(term: Term, available: list[str]) -> list[str]:
    """The columns that one term reads. `pi` counts as a column only if it is `available`."""
    names: list[str] = []
    for factor in term.factors:
        if factor.eval_method.value == "lookup":
            names.append(restored(factor.expr))
        elif factor.eval_method.value == "python":
            names += [n for n in _names_in(factor.expr) if n != "pi" or n in available]
    return list(dict.fromkeys(names))


def require_column(name: str, columns: Iterable[object]) -> None:
    available = [str(column) for column in columns]
    if name not in available:
        folded = {column.lower(): column for column in available}
        close = difflib.get_close_matches(str(name).lower(), folded, n=1)
        hint = f" Did you mean {folded[close[0]]!r}?" if close else ""
        if name in ("TRUE", "FALSE"):
            hint = f" For the constant, write {name.title()}."
        raise InputError(
            f"Unknown column {name!r}.{hint} The data have {available[:30]}. "
            "In a formula, put a name with spaces or symbols in `backticks`."
        )


def _names_in(code: str) -> list[str]:
    """The names of the columns in a Python expression. Code that is not allowed is refused."""
    expression = restored(code, "`")

    def refuse() -> InputError:
        if as_in_r := re.fullmatch(r"(?:as\.)?(?:factor|ordered)\((.*)\)", expression):
            return InputError(f"The formula may not contain {expression!r}. Write C({as_in_r[1]}).")
        return InputError(
            f"The formula may not contain {expression!r}: it allows columns, arithmetic and "
            f"{', '.join([*_TRANSFORMS, *FUNCTIONS])}. Compute anything else as a column."
        )

    def walk(node: ast.AST) -> list[str]:
        if isinstance(node, ast.Name):
            return [restored(node.id)]
        if isinstance(node, ast.Attribute):
            if node.attr not in _ATTRIBUTES.get(getattr(node.value, "id", ""), ()):
                raise refuse()
            return []
        children = list(ast.iter_child_nodes(node))
        if isinstance(node, ast.Call):
            known = getattr(node.func, "id", "") in (*_TRANSFORMS, *FUNCTIONS)
            if not (known or isinstance(node.func, ast.Attribute)):
                raise refuse()
            children = children[known:]
            if getattr(node.func, "id", "") in ("poly", "bs", "cr", "cc"):
                sizes = [
                    *node.args[1:2],
                    *(k.value for k in node.keywords if k.arg in ("df", "degree")),
                ]
                if any(_too_large(size) for size in sizes):
                    raise InputError(
                        f"The degree or df in {expression!r} is over the limit of {MAX_BASIS}."
                    )
        elif not isinstance(node, _PLAIN_NODES):
            raise refuse()
        names = [name for child in children for name in walk(child)]
        if isinstance(node, ast.BinOp) and not names:
            # Constants alone can be made to fill memory: 9**9**9, or "x" * 10000000000.
            parts = list(ast.walk(node))
            text = any(isinstance(getattr(p, "value", 0), str | bytes) for p in parts)
            if text or any(map(_may_be_huge, parts)):
                raise refuse()
        return names

    # Formulaic and Python must agree on where each string and each comment ends.
    if re.search(r"[\\`]|'''|\"\"\"", code) or "#" in re.sub(QUOTED, "", code):
        raise refuse()
    try:
        return walk(ast.parse(code.strip(), mode="eval"))
    except SyntaxError:
        raise refuse() from None


def _may_be_huge(node: ast.AST) -> bool:
    """Whether this part of an expression of constants could fill the memory.

    A small power of one number, such as 10**-3, cannot.
    """
    if isinstance(node, ast.BinOp) and isinstance(node.op, ast.Pow):
        is_small = re.fullmatch(r"[\d.]{1,6} \*\* \(?-?\d{1,2}(\.\d+)?\)?", ast.unparse(node))
        return not is_small
    return isinstance(node, ast.LShift | ast.List | ast.Tuple)


def _too_large(size: ast.expr) -> bool:
    """Whether the expression for a degree or a `df` may be over the limit."""
    powers = [n for n in ast.walk(size) if isinstance(n, ast.Pow)]
    numbers = [n.value for n in ast.walk(size) if isinstance(getattr(n, "value", ""), int | float)]  # type: ignore[attr-defined]
    return bool(powers) or math.prod(max(abs(number), 1) for number in numbers) > MAX_BASIS
