"""From text to an expression, through Python's syntax tree and a whitelist. Nothing is ever executed."""

from __future__ import annotations

import ast
import keyword
import math
import re
import warnings
from functools import lru_cache, reduce
from itertools import accumulate

from amrmg.errors import InputError, counted
from amrmg.expressions.expression import Expression, apply, constant, variable
from amrmg.expressions.function_hints import function_hint
from amrmg.expressions.operations import FUNCTIONS
from amrmg.expressions.traversal import operands_first

MAX_CHARACTERS = 50_000
MAX_BRACKETS = 100
MAX_DEPTH = 1_000
RESERVED = frozenset({*FUNCTIONS, "pi", "and", "or", "not"})

_ARITHMETIC = {ast.Add: "+", ast.Sub: "-", ast.Mult: "*", ast.Div: "/", ast.Pow: "**"}
_COMPARISONS = {ast.Lt: "<", ast.LtE: "<=", ast.Gt: ">", ast.GtE: ">=", ast.Eq: "==", ast.NotEq: "!="}
_ARGUMENT_COUNTS = {"atan2": 2, "min": 2, "max": 2, "where": 3}
_SYMBOLS = str.maketrans({"^": "**", "\N{MINUS SIGN}": "-", "\N{EN DASH}": "-"})
# Python's keywords are ordinary names here: `lambda` is a common coefficient.
_KEYWORD = re.compile(rf"\b(?=(?:{'|'.join(sorted(set(keyword.kwlist) - RESERVED))})\b)")
_ESCAPE = "_keyword_"
_TOO_DEEP = f"the expression nests or chains more than {MAX_DEPTH} operations; split it into parameters"


@lru_cache(maxsize=256)  # a parameter is read again for each term that uses it
def read(text: str) -> tuple[Expression, tuple[str, ...]]:
    """The expression, with every free name as a variable, and those names, even ones that simplify away."""
    root = _syntax_tree(text)
    built: dict[ast.expr, Expression] = {}
    depth: dict[ast.expr, int] = {}
    for node in operands_first([root], _operands):
        operands = _operands(node)
        depth[node] = 1 + max((depth[operand] for operand in operands), default=-1)
        if depth[node] > MAX_DEPTH:
            raise InputError(_TOO_DEEP)
        built[node] = _build(node, [built[operand] for operand in operands])
    names = dict.fromkeys(each.name for each in built.values() if each.operation == "variable")
    return built[root], tuple(names)


def _syntax_tree(text: str) -> ast.expr:
    if len(text) > MAX_CHARACTERS:
        raise InputError(f"the expression has {len(text)} characters; the limit is {MAX_CHARACTERS}")
    line = " ".join(re.sub(r"#.*", "", text).split())
    if not line:
        raise InputError("the expression is empty")
    if max(accumulate((character == "(") - (character == ")") for character in line)) > MAX_BRACKETS:
        raise InputError(f"the expression nests more than {MAX_BRACKETS} brackets")
    try:
        with warnings.catch_warnings(action="ignore"):
            return ast.parse(_KEYWORD.sub(_ESCAPE, line.translate(_SYMBOLS)), mode="eval").body
    except (RecursionError, MemoryError):
        raise InputError(_TOO_DEEP) from None
    except (SyntaxError, ValueError) as problem:
        raise InputError(f"cannot read {_excerpt(line)}: {_syntax_advice(line, problem)}") from None


def _syntax_advice(line: str, problem: Exception) -> str:
    if line.count("(") != line.count(")"):
        return "its brackets do not match"
    if re.search(r"\bif\b", line):
        return "write a choice as where(test, a, b)"
    if re.search(r"(\b[\d.]+|\))\s*(?!and\b|or\b|[eE][-+]?\d)[A-Za-z(]", line):
        return "write products with *, as in 2*x"
    return str(getattr(problem, "msg", problem)).split(". ")[0]


def _excerpt(text: str) -> str:
    return repr(text if len(text) <= 60 else text[:57] + "...")


def _operands(node: ast.expr) -> list[ast.expr]:
    """The whitelist: the operands of an allowed node; anything else is refused."""
    match node:
        case ast.Name():
            return []
        case ast.Constant(value) if type(value) in (int, float):
            return []
        case ast.BinOp(left, operator, right) if type(operator) in _ARITHMETIC:
            return [left, right]
        case ast.UnaryOp(ast.UAdd() | ast.USub() | ast.Not(), operand):
            return [operand]
        case ast.BoolOp(_, values):
            return values
        case ast.Compare(left, operators, others) if all(type(operator) in _COMPARISONS for operator in operators):
            return [left, *others]
        case ast.Call(ast.Name(name), arguments, []):
            _check_call(name.removeprefix(_ESCAPE), len(arguments))
            return arguments
        case ast.Attribute() | ast.Call(ast.Attribute()):
            raise InputError("'.' is not allowed: an expression is not Python code; write sin(x), not np.sin(x)")
        case ast.Tuple():
            raise InputError("',' only separates a function's arguments; the decimal mark is '.'")
        case ast.BinOp(_, ast.BitAnd() | ast.BitOr()):
            raise InputError("'&' and '|' are not allowed; write 'and' and 'or'")
    raise InputError("an expression may hold only numbers, names, + - * / **, comparisons, and, or, not and functions")


def _check_call(name: str, count: int) -> None:
    if name not in FUNCTIONS:
        raise InputError(f"unknown function {_excerpt(name)}; {function_hint(name)}")
    wanted, open_ended = _ARGUMENT_COUNTS.get(name, 1), name in ("min", "max")
    if (name, count) == ("log", 2):
        raise InputError("log takes 1 argument, not 2; write the logarithm of a to the base b as log(a)/log(b)")
    if count < wanted or (count > wanted and not open_ended):
        arguments = f"{wanted} or more arguments" if open_ended else counted(wanted, "argument")
        raise InputError(f"{name} takes {arguments}, not {count}")


def _build(node: ast.expr, operands: list[Expression]) -> Expression:
    match node:
        case ast.Constant(int(value) | float(value)):
            return constant(value)
        case ast.Name(name):
            return constant(math.pi) if name == "pi" else variable(name.removeprefix(_ESCAPE))
        case ast.BinOp(_, operator):
            return apply(_ARITHMETIC[type(operator)], *operands)
        case ast.UnaryOp(ast.USub()):
            return -operands[0]
        case ast.UnaryOp(ast.Not()):
            return apply("==", operands[0], 0)
        case ast.BoolOp(operator):
            return reduce(_both if isinstance(operator, ast.And) else _either, operands)
        case ast.Compare(_, operators):
            pairs = zip(operators, operands, operands[1:], strict=False)
            return reduce(_both, (apply(_COMPARISONS[type(test)], left, right) for test, left, right in pairs))
        case ast.Call(ast.Name("min" | "max" as name)):
            return reduce(lambda left, right: apply(name, left, right), operands)
        case ast.Call(ast.Name(name)):
            return apply(name, *operands)
    return operands[0]  # unary plus


# As choices, so that the left test guards the right one: x > 0 and log(x) < 1 is never NaN.
def _both(left: Expression, right: Expression) -> Expression:
    return apply("where", left, apply("!=", right, 0), 0)


def _either(left: Expression, right: Expression) -> Expression:
    return apply("where", left, 1, apply("!=", right, 0))
