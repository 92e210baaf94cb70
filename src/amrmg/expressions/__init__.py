"""Formulas as data: parsed from a whitelist, differentiated symbolically, evaluated by NumPy."""

from amrmg.expressions.expression import Expression, constant, variable
from amrmg.expressions.parser import check_parameters, parse
from amrmg.expressions.program import evaluate_all

__all__ = ["Expression", "check_parameters", "constant", "evaluate_all", "parse", "variable"]
