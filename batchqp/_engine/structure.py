"""What, in a batch's sizes and shared matrices, calls for another kernel than the usual one."""

import numpy as np

from .._kernels.contract.job import Job

#: A smaller batch repays neither looking for structure nor compiling a kernel for it.
FEWEST_FOR_STRUCTURE = 256
#: From this n a singular P is solved sooner by the interior point than by proximal rounds.
_INTERIOR_N, _FEWEST_FOR_INTERIOR = 24, 16
#: With more limits for each variable than this, the tableau's iterations are the slower.
_LIMITS_PER_VARIABLE = 6
#: With bounds alone, the tableau beats gradient projection once n times cond(P) is this large.
_HARD_FOR_SWEEPS = 400


def suits_interior(n: int, m: int, count: int) -> bool:
    return n >= _INTERIOR_N and m > 0 and count >= _FEWEST_FOR_INTERIOR


def suits_tableau(job: Job, P: object, count: int) -> bool:
    """Whether `shared_dual` applies, and will repay its tableau."""
    if job.P_stride | job.G_stride | job.A_stride | job.ridge_stride or not isinstance(
        P, np.ndarray
    ):
        return False
    rows = job.m + job.p
    if max(rows + job.bounds, job.n) > min(512, count // 2, _LIMITS_PER_VARIABLE * job.n):
        return False
    try:  # the kernel decides for itself: this only saves it a wasted pass
        factor = np.linalg.cholesky(P * (1.0 - 1e-10 * np.eye(job.n)))
    except np.linalg.LinAlgError:
        return False
    if rows or job.n <= 4 or not np.isfinite(factor).all():
        return rows > 0
    scaled = factor / np.linalg.norm(factor, axis=1, keepdims=True)
    return not job.bounds or bool(job.n * np.linalg.cond(scaled) ** 2 > _HARD_FOR_SWEEPS)


def fold_table(job: Job, G: object) -> np.ndarray | None:
    """The table that `_kernels.fold` describes, if every row is a bound in disguise."""
    if job.p or job.G_stride or not job.m or not isinstance(G, np.ndarray):
        return None
    rows, columns = np.nonzero(G)
    if len(rows) != job.m or (rows != np.arange(job.m)).any():
        return None
    entries = G[rows, columns]
    if not ((np.abs(entries) > 1e-100) & (np.abs(entries) < 1e100)).all():
        return None
    return np.concatenate([columns, 1.0 / entries])
