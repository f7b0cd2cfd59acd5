"""Solve thousands to millions of small dense quadratic programs in one call."""

from ._files import read, write
from ._least_squares import lstsq, nnls
from ._linprog import linprog
from ._many import solve_many
from ._problem import Problem
from ._result import Result
from ._solve import solve
from ._solver import Solver
from ._status import Status

__version__ = "0.1.0"

__all__ = ["Problem", "Result", "Solver", "Status", "linprog", "solve", "solve_many"]
__all__ += ["read", "write"]
__all__ += ["lstsq", "nnls"]

_ON_DEMAND = ("compiled", "cvxpy", "dask", "jax", "mpc", "nonlinear", "torch")


def __getattr__(name: str) -> object:
    if name in _ON_DEMAND:
        from importlib import import_module

        return import_module(f"{__name__}.{name}")
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
