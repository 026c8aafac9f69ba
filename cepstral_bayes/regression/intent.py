"""Formulas that Formulaic would read differently from how a user of R means them.

These rules apply when a model is first built. A saved fit keeps the text that they gave, so a fit
saved by an earlier release is still read as it was fitted.
"""

import ast
import re
from collections.abc import Iterator
from typing import NamedTuple

import pandas as pd
from formulaic.parser import DefaultFormulaParser
from formulaic.parser.types import ASTNode, Token

from ..errors import InputError, warn
from .formula import (
    FUNCTIONS,
    QUOTING,
    ParsedFormula,
    parse_formula,
    slopes_written_as_correlated,
    split_outside_brackets,
    terms_of,
    written_group_terms,
)
from .quoting import QUOTED, restored

# These bind more tightly in R than their counterparts do, so they cannot simply be swapped.
_REFUSED_OPERATORS = {"%%": "%", "%/%": "//"}
_FUNCTIONS_OF_R = {
    **dict.fromkeys(("as.factor", "as.ordered", "as.character"), "Write C() in its place."),
    **dict.fromkeys(
        ("as.numeric", "as.double", "as.integer"),
        "A column of numbers is a covariate as it is. Convert any other in the data.",
    ),
    "asin": "Write arcsin() in its place.",
    "ifelse": "Write where() in its place.",
    "pmin": "Write minimum() in its place.",
    "pmax": "Write maximum() in its place.",
    "ceiling": "Write ceil() in its place.",
}
_TOKEN = re.compile(rf"{QUOTED}|%%|%/%|[\w.]+\(|.", re.DOTALL)
_OPERATORS = "+-*/^%<>=!&|"


def as_meant(formula: str) -> str:
    """The formula with a response's arithmetic inside I(), and R's ^ as Python's **.

    To Formulaic the minus in `y - before` removes a term, which would leave plain `y`.
    """
    if isinstance(formula, str):
        _refuse_spellings_of_r(formula)
    parse_formula(formula)
    response, right = split_outside_brackets(formula, "~")
    meant = tuple(map(_with_python_powers, (_as_one_expression(response), right)))
    return formula if meant == (response, right) else " ~ ".join(meant)


def _refuse_spellings_of_r(formula: str) -> None:
    code = re.sub(QUOTED, "", formula)
    for name in re.findall(r"([\w.]+)\(", code):
        if name in _FUNCTIONS_OF_R:
            raise InputError(f"A formula has no {name}(). {_FUNCTIONS_OF_R[name]}")
    if re.search(r"[(&|]\s*!(?!=)", code):
        raise InputError("A formula has no ! for not. For !a, write I(a == 0).")
    if re.search(r"-\s*offset\s*\(", split_outside_brackets(code, "~")[-1]):
        raise InputError("An offset cannot be subtracted. For - offset(a), write + offset(-a).")


def misread_response(formula: str) -> str | None:
    """The response that was really fitted, if a saved formula has its arithmetic outside I().

    Returns None if the response was fitted as it is written.
    """
    response = parse_formula(formula).response
    if len(split_outside_brackets(response, ":")) > 1 or _as_one_expression(response) in response:
        return None
    return restored(" + ".join(map(str, terms_of(f"0 + {response}"))), "`")


def _as_one_expression(response: str) -> str:
    """The response, inside I() if it has any operator outside brackets."""
    if response.startswith("cbind("):
        raise InputError(
            f"The response {response} has several columns. For successes and failures, write the "
            'successes alone, with family="binomial" and trials=. Fit other traits one at a time.'
        )
    if len(split_outside_brackets(response, ":")) > 1:
        raise InputError(
            f"The response {response!r} is an interaction. Write a product as I(a * b), or put a "
            "name that holds a colon in `backticks`."
        )
    has_operator = any(len(split_outside_brackets(response, symbol)) > 1 for symbol in _OPERATORS)
    if has_operator:
        return f"I({response})"
    if response.startswith("(") and response.endswith(")"):
        return _as_one_expression(response[1:-1].strip())
    return response


def _with_python_powers(side: str) -> str:
    """Replace ^ by ** inside calls and braces, where it is a power. Elsewhere it crosses terms."""
    is_arithmetic = [False]  # for each bracket that is open
    tokens = []
    for token in _TOKEN.findall(side):
        if token[0] not in "`\"'" and token[-1] in "({":
            is_arithmetic.append(is_arithmetic[-1] or token != "(")
        elif token in (")", "}") and len(is_arithmetic) > 1:
            is_arithmetic.pop()
        if token in _REFUSED_OPERATORS:
            raise InputError(
                f"A formula has no {token}. For a {token} b, write "
                f"I(a {_REFUSED_OPERATORS[token]} b)."
            )
        tokens.append("**" if token == "^" and is_arithmetic[-1] else token)
    return "".join(tokens)


def review(formula: str, table: pd.DataFrame) -> None:
    """Refuse what would be computed wrongly, and warn of what has no effect."""
    parsed = parse_formula(formula)
    _require_plain_offsets(parsed.offsets)
    _require_columns_as_groups(parsed, table)
    _require_plain_intercepts(parsed.fixed)
    for term, effects in written_group_terms(formula):
        _require_plain_intercepts(effects)
        if not parse_formula(f"y ~ {term}").groups:
            raise InputError(f"{term} has no effects. For one in each level, write 1 before the |.")
    _warn_of_times_as_factors(parsed, table)
    for expression in _expressions(parsed):
        for node in ast.walk(ast.parse(expression.strip(), mode="eval")):
            _require_usual_meaning(node, restored(expression, "`"))
    for term in slopes_written_as_correlated(formula):
        warn(
            f"The effects in {term} are fitted as independent, where lme4 would correlate them. "
            "Centre the covariate, and write || for | to say that this is meant.",
            UserWarning,
        )
    numeric = {QUOTING.stand_in(str(name)) for name in table.select_dtypes("number")}
    tree = DefaultFormulaParser().get_ast(QUOTING.disguised(parsed.fixed))
    _warn_of_unmeant_operators(tree, numeric)


def _require_plain_offsets(offsets: tuple[str, ...]) -> None:
    for position, text in enumerate(offsets):
        written = f"offset{text.removeprefix('I')}"
        if any(len(split_outside_brackets(text, symbol)) > 1 for symbol in ":*/^"):
            raise InputError(f"An offset is a term of its own. Put all of {written} inside it.")
        if text in offsets[:position]:
            raise InputError(f"The formula has {written} twice. Keep one.")


def _require_plain_intercepts(terms: str) -> None:
    """Refuse, or warn of, a 0 or a 1 that R and Formulaic would read differently.

    In R the last 0 or 1 decides the whole formula's intercept, wherever it stands. Formulaic lets
    it act only within its brackets, and there crosses a 1 as if it were a column.
    """
    ones = list(_ones_in(DefaultFormulaParser().get_ast(QUOTING.disguised(terms))))
    written = terms.removeprefix("1 + ")
    has_intercept = any(str(term) == "1" for term in terms_of(terms))
    deciding = [one for one in ones if not (one.is_added and one.is_crossed)]
    if deciding and deciding[-1].is_added != has_intercept:
        raise InputError(
            f"{written!r} has a 0 or a 1 inside brackets, where it would not decide the intercept "
            "as it does in R. To remove the intercept, write - 1 outside them. Arithmetic goes "
            "inside I(), as in I(x - 1)."
        )
    if len(deciding) < len(ones):
        warn(
            f"In {written!r} a 1 is crossed like a column: x:(1 + z) is fitted as x + x:z, where R "
            "would fit x:z alone. Write out the terms that you mean. Arithmetic goes inside I(), "
            "as in I(1 + z).",
            UserWarning,
        )


class _One(NamedTuple):
    """A 1 in a formula: whether it is added or removed, and whether `:` crosses it with a term."""

    is_added: bool
    is_crossed: bool


def _ones_in(node: object, is_added: bool = True, is_crossed: bool = False) -> Iterator[_One]:
    """Each 1 that is a term, from left to right. Formulaic has by now rewritten a 0 as - 1."""
    if isinstance(node, Token) and node.token == "1":
        yield _One(is_added, is_crossed)
    if not isinstance(node, ASTNode):
        return
    symbol = node.operator.symbol
    parts = list(node.args)[:1] if symbol in ("^", "**") else list(node.args)
    for position, part in enumerate(parts, 1):
        is_removed = symbol == "-" and position == len(parts)
        yield from _ones_in(part, is_added != is_removed, is_crossed or symbol == ":")


def _warn_of_times_as_factors(parsed: ParsedFormula, table: pd.DataFrame) -> None:
    bare = [restored(factor.expr) for term in terms_of(parsed.fixed) for factor in term.factors]
    for name in dict.fromkeys(bare):
        if name in table and table[name].dtype.kind in "mM" and table[name].nunique() > 2:
            warn(
                f"{name!r} holds dates or durations, and each is fitted as a level, where R would "
                f"fit one slope. For a slope, give a column of days. C({name}) says that levels "
                "are meant.",
                UserWarning,
            )


def _require_columns_as_groups(parsed: ParsedFormula, table: pd.DataFrame) -> None:
    for name in (name for term in parsed.groups for name in term.factors):
        if name not in table and re.search(r"[(+*]", name):
            raise InputError(
                f"Unknown column {name!r} after a bar. A group is a column, which needs no C(), or "
                "a:b or a/b. For crossed groups write (1|a) + (1|b)."
            )


def _expressions(parsed: ParsedFormula) -> Iterator[str]:
    """The Python code of each factor in the formula that is computed from columns."""
    slopes = [term.slope for term in parsed.groups if term.slope]
    for text in (parsed.response, parsed.fixed, *parsed.offsets, *slopes):
        for term in terms_of(text):
            yield from (f.expr for f in term.factors if f.eval_method.value == "python")


def _is_logical(node: ast.AST) -> bool:
    """Whether an expression is a comparison, or several that are joined by &, | or *."""
    if isinstance(node, ast.BinOp) and isinstance(node.op, ast.BitAnd | ast.BitOr | ast.Mult):
        return _is_logical(node.left) and _is_logical(node.right)
    return isinstance(node, ast.Compare)


def _require_usual_meaning(node: ast.AST, expression: str) -> None:
    """Refuse an operation that Python would compute differently from R."""
    # To NumPy, True + True is True, and to pandas -True is False.
    of_two = isinstance(node, ast.BinOp) and isinstance(node.op, ast.Add | ast.Sub | ast.Pow)
    of_one = isinstance(node, ast.UnaryOp) and isinstance(node.op, ast.USub)
    operands = [child for child in ast.iter_child_nodes(node) if isinstance(child, ast.expr)]
    if (of_two or of_one) and all(map(_is_logical, operands)):
        raise InputError(
            f"{expression} does arithmetic on comparisons, which Python does not count as 0 and 1. "
            "Multiply each by 1, as in I(1 * (a > 0) + 1 * (b > 0))."
        )
    if isinstance(node, ast.BinOp) and isinstance(node.op, ast.BitAnd | ast.BitOr):
        # Python reads a > 0 & b > 0 as a > (0 & b) > 0.
        after_a_number = isinstance(node.left, ast.Constant | ast.UnaryOp) and not any(
            isinstance(part, ast.Compare) for part in ast.walk(node)
        )
        if after_a_number or isinstance(node.left, ast.Name):
            raise InputError(
                f"In {expression}, each side of & or | must be a comparison in brackets, as in "
                "I((a > 0) & (b == 1)). Compare a column of yes and no with 1."
            )
    if isinstance(node, ast.Call):
        name = ast.unparse(node.func).removeprefix("np.")
        # NumPy takes a further argument for the place to write the result to.
        most = getattr(FUNCTIONS.get(name), "nin", None)
        if most is not None and len(node.args) + len(node.keywords) > most:
            advice = "For another base write I(log(x) / log(10))." if name == "log" else ""
            raise InputError(
                f"{name} takes {('one argument', 'two arguments')[most - 1]}, and has more in "
                f"{expression}. {advice or 'Remove the others.'}"
            )


def _terms_under(node: ASTNode | Token) -> set[frozenset[str]]:
    """Each term that part of a formula expands to, as the set of its factors."""
    return {frozenset(factor.expr for factor in term.factors) for term in node.to_terms()}


def _written(terms: set[frozenset[str]]) -> str:
    return restored(" + ".join(sorted(":".join(sorted(term)) for term in terms)), "`")


def _warn_of_unmeant_operators(node: ASTNode | Token | None, numeric: set[str]) -> None:
    """Warn of operators that combine terms where the writer probably meant arithmetic.

    R reads these as Formulaic does, so they are not refused.
    """
    if not isinstance(node, ASTNode):
        return
    operands = list(node.args)
    for operand in operands:
        _warn_of_unmeant_operators(operand, numeric)
    symbol = node.operator.symbol
    if len(operands) != 2 or symbol == "+":
        return
    left, right = map(_terms_under, operands)
    first, second = map(_written, (left, right))
    if len(left) == 1 and (symbol in ("**", "^") or (symbol in "*:" and left == right)):
        reading = f"crosses terms, and {first} crossed with itself is unchanged"
        advice = f"For a power write I({first}**2) or poly({first}, 2)."
    elif symbol == "-" and not (left & right or second in ("0", "1")):
        reading = f"removes a term, and there is no {second} to remove"
        advice = f"For a difference write I(a - {second})."
    elif symbol == "/" and frozenset().union(*left, *right) <= {*numeric, "1"}:
        reading = f"nests {second} in {first}, and does not divide"
        advice = f"For a ratio write I({first} / {second}); for numbered factors, use C()."
    else:
        return
    warn(f"In a formula {symbol} {reading}. {advice}", UserWarning)
