"""Formulas that Formulaic would read otherwise than a user of R means them.

These rules apply when a model is first built. A saved fit keeps the text that they gave, so a fit
saved by an earlier release is still read as it was fitted.
"""

import ast
import re
from collections.abc import Iterator

from formulaic.parser import DefaultFormulaParser

from ..errors import InputError, warn
from .formula import (
    FUNCTIONS,
    QUOTING,
    ParsedFormula,
    parse_formula,
    slopes_written_as_correlated,
    split_outside_brackets,
    terms_of,
)
from .quoting import QUOTED, restored

_ARITHMETIC_OF_R = {"^": "**", "%%": "%", "%/%": "//"}
_TOKEN = re.compile(rf"{QUOTED}|%%|%/%|[\w.]+\(|.", re.DOTALL)
_OPERATORS = "+-*/^%<>=!&|"


def as_meant(formula: str) -> str:
    """The formula with a response's arithmetic inside I(), and R's operators as Python's.

    To Formulaic the minus in `y - before` removes a term, which would leave plain `y`.
    """
    parse_formula(formula)
    response, right = split_outside_brackets(formula, "~")
    meant = _with_python_operators(_as_one_expression(response)), _with_python_operators(right)
    return formula if meant == (response, right) else " ~ ".join(meant)


def _as_one_expression(response: str) -> str:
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


def _with_python_operators(side: str) -> str:
    """Only inside a call or braces are these arithmetic. Outside, ^ crosses terms."""
    is_arithmetic = [False]  # for each bracket that is open
    tokens = []
    for token in _TOKEN.findall(side):
        if token[0] not in "`\"'" and token[-1] in "({":
            is_arithmetic.append(is_arithmetic[-1] or token != "(")
        elif token in (")", "}") and len(is_arithmetic) > 1:
            is_arithmetic.pop()
        tokens.append(_ARITHMETIC_OF_R.get(token, token) if is_arithmetic[-1] else token)
    return "".join(tokens)


def review(formula: str) -> None:
    """Refuse what would be computed wrongly, and warn of what has no effect."""
    parsed = parse_formula(formula)
    for expression in _expressions(parsed):
        for node in ast.walk(ast.parse(expression.strip(), mode="eval")):
            _require_usual_meaning(node, restored(expression, "`"))
    for term in slopes_written_as_correlated(formula):
        warn(
            f"The effects in {term} are fitted as independent, where lme4 would correlate them. "
            "Centre the covariate, and write || for | to say that this is meant.",
            UserWarning,
        )
    _warn_of_idle_operators(DefaultFormulaParser().get_ast(QUOTING.disguised(parsed.fixed)))


def _expressions(parsed: ParsedFormula) -> Iterator[str]:
    slopes = [term.slope for term in parsed.groups if term.slope]
    for text in (parsed.response, parsed.fixed, *parsed.offsets, *slopes):
        for term in terms_of(text):
            yield from (f.expr for f in term.factors if f.eval_method.value == "python")


def _is_logical(node: ast.AST) -> bool:
    if isinstance(node, ast.BinOp) and isinstance(node.op, ast.BitAnd | ast.BitOr | ast.Mult):
        return _is_logical(node.left) and _is_logical(node.right)
    return isinstance(node, ast.Compare)


def _require_usual_meaning(node: ast.AST, expression: str) -> None:
    # To NumPy, True + True is True, and to pandas -True is False.
    of_two = isinstance(node, ast.BinOp) and isinstance(node.op, ast.Add | ast.Sub | ast.Pow)
    of_one = isinstance(node, ast.UnaryOp) and isinstance(node.op, ast.USub)
    operands = [child for child in ast.iter_child_nodes(node) if isinstance(child, ast.expr)]
    if (of_two or of_one) and all(map(_is_logical, operands)):
        raise InputError(
            f"{expression} does arithmetic on comparisons, which Python does not count as 0 and 1. "
            "Multiply each by 1, as in I(1 * (a > 0) + 1 * (b > 0))."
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


def _terms_under(node: object) -> set[frozenset[str]]:
    """Each term that part of a formula expands to, as the set of its factors."""
    terms = node.to_terms()  # type: ignore[attr-defined]
    return {frozenset(factor.expr for factor in term.factors) for term in terms}


def _warn_of_idle_operators(node: object) -> None:
    """In R too these do nothing, but whoever writes them means arithmetic."""
    operands = getattr(node, "args", ())
    for operand in operands:
        _warn_of_idle_operators(operand)
    if len(operands) != 2:
        return
    symbol = node.operator.symbol  # type: ignore[attr-defined]
    if symbol not in ("**", "^", "*", ":", "-"):
        return
    left, right = map(_terms_under, operands)

    def written(terms: set[frozenset[str]]) -> str:
        return restored(" + ".join(sorted(":".join(sorted(term)) for term in terms)), "`")

    if len(left) == 1 and (symbol in ("**", "^") or (symbol != "-" and left == right)):
        warn(
            f"In a formula {symbol} crosses terms, and {written(left)} crossed with itself is "
            f"unchanged. For a power write I({written(left)}**2) or poly({written(left)}, 2).",
            UserWarning,
        )
    elif symbol == "-" and not (left & right or right <= {frozenset("0"), frozenset("1")}):
        warn(
            f"In a formula - removes a term, and there is no {written(right)} to remove, so it has "
            f"no effect. For a difference write I(a - {written(right)}).",
            UserWarning,
        )
