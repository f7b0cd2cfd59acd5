"""`solve_many`: problems of mixed sizes."""

import time
from collections.abc import Callable, Iterable
from typing import Any

import numpy as np

from ._arrays import stack, widened
from ._engine.options import Options, check_options
from ._precision import job_fields
from ._problem import Problem, as_problem
from ._progress import progress_bar
from ._result import Result
from ._solve import solve, starts_from

#: Stacking copies, so it is done this many bytes at a time.
_STACK_BYTES = 32 << 20


def solve_many(problems: Iterable[Any], **options: Any) -> list[Result]:
    """Solve problems of any sizes, as batches of those with the same shapes.

    Parameters
    ----------
    problems : iterable
        Each a `Problem`, a dict of the arrays of `solve`, or a ``qpsolvers.Problem``.
    **options
        The options of `solve`. `time_limit` is for the whole call, and `warm_start` is a list with
        a `Result`, a point or None for each problem.

    Returns
    -------
    list of Result
        In the order of `problems`.
    """
    if isinstance(problems, dict) or hasattr(problems, "P"):
        raise TypeError("problems must be a list of problems, but is a single one: use solve.")
    starts, progress = options.pop("warm_start", None), options.pop("progress", False)
    if unknown := options.keys() - Options._fields:
        raise TypeError(
            f"solve_many got {', '.join(sorted(unknown))}, but takes only warm_start and:"
            f" {', '.join(Options._fields)}. Arrays belong in each problem."
        )
    seconds = check_options(**options).time_limit
    options.pop("time_limit", None)
    checked = [_naming(i, as_problem, problem) for i, problem in enumerate(problems)]
    starts = [None] * len(checked) if starts is None else list(starts)
    if len(starts) != len(checked):
        raise ValueError(
            f"warm_start has {len(starts)} entries, but there are {len(checked)} problems."
        )
    for i, start in enumerate(starts):
        if start is not None:
            _naming(i, starts_from, start, checked[i])
    results: dict[int, Result] = {}
    with progress_bar(progress, len(checked), "QP") as report:
        for group in _groups(checked, starts):
            problem, start = _stacked([checked[i] for i in group], [starts[i] for i in group])
            if seconds is not None:
                # Given no time, this only loads or compiles the kernel, which is off the clock.
                solve(problem, time_limit=0, **options)
            began = time.monotonic()
            found = solve(problem, warm_start=start, time_limit=seconds, **options)
            if seconds is not None:
                seconds = max(0.0, seconds - (time.monotonic() - began))
            results.update(zip(group, found if len(group) > 1 else [found], strict=True))
            report(len(results))
    return [results[i] for i in range(len(checked))]


def _naming(i: int, check: Callable[..., Any], *arguments: Any) -> Any:
    """Run a check, and say in its error which problem failed it."""
    try:
        return check(*arguments)
    except (TypeError, ValueError) as error:
        raise type(error)(f"problems[{i}]: {error}") from None


def _groups(problems: list[Problem], starts: list[Any]) -> list[list[int]]:
    """Indices to be stacked together. A problem that is already a batch stands alone."""
    alike: dict[Any, list[int]] = {}
    for i, (problem, start) in enumerate(zip(problems, starts, strict=True)):
        arrays = problem._arrays()
        key = problem._sizes, frozenset(arrays), start is None, *job_fields(arrays).values()
        alike.setdefault(i if problem.batch_shape else key, []).append(i)
    groups = []
    for members in alike.values():
        n, m, p = problems[members[0]]._sizes
        size = max(1, _STACK_BYTES // (8 * (n + 4) * (n + m + p)))
        groups += [members[first : first + size] for first in range(0, len(members), size)]
    return groups


def _stacked(problems: list[Problem], starts: list[Any]) -> tuple[Problem, Any]:
    """A group as one batch, and its warm start."""
    if len(problems) == 1:
        return problems[0], starts[0]
    stacked = {name: _stack([getattr(p, name) for p in problems]) for name in problems[0]._arrays()}
    stacked["q"] = np.broadcast_to(stacked["q"], (len(problems), problems[0]._sizes[0]))
    points = None
    if starts[0] is not None:
        points = _stack([starts_from(s, p)["x"] for s, p in zip(starts, problems, strict=True)])
    return Problem(**stacked), points


def _stack(arrays: list[np.ndarray]) -> np.ndarray:
    """One array that they all are stays shared."""
    if all(array is arrays[0] for array in arrays):
        return widened(arrays[0])
    return stack(arrays)
