"""Formulas as data: parsed from a whitelist, differentiated symbolically, evaluated by NumPy."""

from amrmg.expressions.derivatives import differentiate
from amrmg.expressions.expression import Expression, constant, variable
from amrmg.expressions.parser import check_parameters, parse
from amrmg.expressions.program import evaluate_all

__all__ = ["Expression", "check_parameters", "constant", "differentiate", "evaluate_all", "parse", "variable"]
