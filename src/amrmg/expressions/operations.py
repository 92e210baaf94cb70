"""What each operation computes. Truth values are 1.0 and 0.0, so that a NaN can pass through them."""

from __future__ import annotations

from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np

Operation = Callable[..., Any]

_LARGEST_MULTIPLIED_POWER = 8


def _keep_nan(result: Any, *operands: Any) -> Any:
    for operand in operands:
        undefined = np.isnan(operand)
        if undefined.any():
            result = np.where(undefined, np.nan, result)
    return result


def _compare(test: Operation, left: Any, right: Any) -> Any:
    return _keep_nan(test(left, right).astype(np.float64), left, right)


def _where(test: Any, if_true: Any, if_false: Any) -> Any:
    return _keep_nan(np.where(test, if_true, if_false), test)


def _chain(outer: Any, inner: Any) -> Any:
    """The chain rule's product: zero where the inner function is flat, even if the outer slope is infinite."""
    return np.where(inner, outer * inner, 0.0)


def _whole_power(exponent: int, base: Any) -> Any:
    if exponent < 0:
        return np.reciprocal(_whole_power(-exponent, base))
    if exponent == 1:
        return base
    result = np.square(_whole_power(exponent // 2, base))
    if exponent % 2:
        result *= base
    return result


def fast_power(exponent: float) -> Operation | None:
    """A function of the base alone that is cheaper than `np.power`, if there is one."""
    if exponent == 0.5:
        return np.sqrt
    if exponent.is_integer() and 0 < abs(exponent) <= _LARGEST_MULTIPLIED_POWER:
        return partial(_whole_power, int(exponent))
    return None


COMPARISONS: dict[str, Operation] = {
    "<": partial(_compare, np.less),
    "<=": partial(_compare, np.less_equal),
    ">": partial(_compare, np.greater),
    ">=": partial(_compare, np.greater_equal),
    "==": partial(_compare, np.equal),
    "!=": partial(_compare, np.not_equal),
}

# What users may call by name.
FUNCTIONS: dict[str, Operation] = {
    "sin": np.sin,
    "cos": np.cos,
    "tan": np.tan,
    "exp": np.exp,
    "log": np.log,
    "sqrt": np.sqrt,
    "sinh": np.sinh,
    "cosh": np.cosh,
    "tanh": np.tanh,
    "atan": np.arctan,
    "atan2": np.arctan2,
    "abs": np.abs,
    "min": np.minimum,
    "max": np.maximum,
    "where": _where,
}

OPERATIONS: dict[str, Operation] = {
    "+": np.add,
    "-": np.subtract,
    "*": np.multiply,
    "/": np.divide,
    "**": np.power,
    "negative": np.negative,
    "chain": _chain,
    **COMPARISONS,
    **FUNCTIONS,
}
