"""Overruling the choice between NumPy and a generated kernel."""

import math
from contextlib import contextmanager
from unittest import mock

from amrmg.operators import generated


@contextmanager
def _at_cost(cost):
    generated._evaluator_for.cache_clear()
    with mock.patch.multiple(generated, _LOADING=cost, _COMPILING=cost, _COMPILING_PER_NODE=0):
        yield
    generated._evaluator_for.cache_clear()


def kernels_at_once():
    return _at_cost(0)


def no_kernels():
    return _at_cost(math.inf)
