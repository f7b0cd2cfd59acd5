"""Solve one QP from inside your own ``@njit`` function or ``prange`` loop, with no allocation.

It runs the kernels of `batchqp.solve` at one lane, with the same checks and statuses.
"""

import functools
import inspect
import numbers
import sys
from typing import Any

import numpy as np
from numba import config, njit

from ._api.solve import solve as solve_in_python
from ._batch.embedded import bind, coarseness_of, fetch, new_workspace, open_job, rows_of, run
from ._kernels.contract.job import CORE_AXES
from ._model.arrays import check_size

__all__ = ["solve", "workspace"]
_REFUSAL = "batchqp.compiled takes no cones and no integrality: use batchqp.solve or a Solver."

# Numba's cache of a caller names the modules of what it calls, as they were in earlier releases.
sys.modules["batchqp._engine.embedded"] = sys.modules[open_job.__module__]


def workspace(
    n: int, m: int = 0, p: int = 0, *, soft: bool = False, count: int | None = None
) -> np.ndarray:
    """Make the memory that `solve` works in, and compile its kernels. Call it from Python.

    Parameters
    ----------
    n, m, p : int
        The most variables, rows of G and rows of A that a problem will have.
    soft : bool
        Whether problems may have `soft` or `soft_quadratic` weights.
    count : int, optional
        Make this many, as the rows of one array. Two threads must not use the same one at once.

    Returns
    -------
    ndarray
        Its contents are private.
    """
    for name, value, least in (("n", n, 1), ("m", m, 0), ("p", p, 0), ("count", count or 0, 0)):
        if not isinstance(value, numbers.Integral):
            raise TypeError(f"{name} is {value!r}, but must be an integer.")
        if value < least:
            raise ValueError(f"{name} is {value}, but must be {least} or more.")
    check_size("the workspace", m + p, n)
    one = new_workspace(int(n), int(m), int(p), bool(soft))
    return one if count is None else np.tile(one, (count, 1))


@njit(nogil=True)
def solve(
    workspace: np.ndarray,
    x: np.ndarray,
    P: np.ndarray,
    q: np.ndarray,
    G: Any = None,
    h: Any = None,
    A: Any = None,
    b: Any = None,
    lb: Any = None,
    ub: Any = None,
    h_lower: Any = None,
    soft: Any = None,
    soft_quadratic: Any = None,
    z: Any = None,
    y: Any = None,
    z_box: Any = None,
    warm: bool = False,
    tol: float = 1e-9,
    max_iter: int = -1,
    l1: Any = None,
    l1_center: Any = None,
    G_cone: Any = None,
    h_cone: Any = None,
    cones: Any = None,
    integrality: Any = None,
) -> int:
    """Solve one problem into `x`, and return its status: an integer to compare with `Status`.

    Parameters
    ----------
    workspace : ndarray
        From `workspace`.
    x : ndarray, (n,)
        Receives the answer, or NaN if the status has none.
    P, q, G, h, A, b, lb, ub, h_lower, soft, soft_quadratic, l1, l1_center
        As in `batchqp.solve`, with no batch axes. A problem with soft rows or an l1 term must be
        convex, and has no rescue by the primal method.
    z, y, z_box : ndarray, optional
        Receive the multipliers, or a certificate of infeasibility.
    warm : bool
        Start from the last answer in this workspace, if that had the same sizes.
    tol : float
    max_iter : int
        Negative for the default.
    G_cone, h_cone, cones, integrality
        Refused with a ValueError. Use `batchqp.solve` or a `Solver` for these.
    """
    if not (G_cone is None and h_cone is None and cones is None and integrality is None):
        raise ValueError(_REFUSAL)
    if (G is None) != (h is None and h_lower is None) or (A is None) != (b is None):
        raise ValueError("G needs h or h_lower, A needs b, and limits need their matrix.")
    if l1 is None and l1_center is not None:
        raise ValueError("l1_center needs l1.")
    n, m, p = len(P), rows_of(G), rows_of(A)
    is_soft = m > 0 and not (soft is None and soft_quadratic is None)
    job, room = open_job(workspace, n, m, p, is_soft, l1 is not None, warm)
    job.P, room = bind(P, "P", n, n, room)
    job.q, room = bind(q, "q", -1, n, room)
    job.G, room = bind(G, "G", m, n, room)
    job.h, room = bind(h, "h", -1, m, room)
    job.A, room = bind(A, "A", p, n, room)
    job.b, room = bind(b, "b", -1, p, room)
    job.lb, room = bind(lb, "lb", -1, n, room)
    job.ub, room = bind(ub, "ub", -1, n, room)
    job.h_lower, room = bind(h_lower, "h_lower", -1, m, room)
    job.soft, room = bind(soft, "soft", -1, m, room)
    job.soft_quadratic, room = bind(soft_quadratic, "soft_quadratic", -1, m, room)
    job.l1, room = bind(l1, "l1", -1, n, room)
    job.l1_center, room = bind(l1_center, "l1_center", -1, n, room)
    job.P_coarseness, job.bound_coarseness = coarseness_of(P), coarseness_of(lb, ub)
    job.A_coarseness = coarseness_of(A, b, lb, ub)
    job.G_coarseness = coarseness_of(G, h, h_lower, lb, ub)
    status = run(workspace, is_soft, tol, max_iter)
    fetch(x, "x", job.results, n)
    fetch(z, "z", job.results + job.z, m)
    fetch(y, "y", job.results + job.y, p)
    fetch(z_box, "z_box", job.results + job.z_box, n)
    return status


def _interpreted(*arguments: Any, **keywords: Any) -> int:
    """`solve` for a caller that is being debugged as plain Python. It always starts cold."""
    given = inspect.signature(solve).bind(*arguments, **keywords).arguments
    if any(given.get(name) is not None for name in ("G_cone", "h_cone", "cones", "integrality")):
        raise ValueError(_REFUSAL)
    arrays = {name: given[name] for name in CORE_AXES if name in given}
    limit = None if given.get("max_iter", -1) < 0 else given["max_iter"]
    result = solve_in_python(**arrays, tol=given.get("tol", 1e-9), max_iter=limit)
    for name in ("x", "z", "y", "z_box"):
        if given.get(name) is not None:
            given[name][:] = getattr(result, name)
    return int(result.status)


if config.DISABLE_JIT:
    solve = functools.wraps(solve)(_interpreted)
