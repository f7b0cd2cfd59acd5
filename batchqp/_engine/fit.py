"""Least squares, a piece of the batch at a time: reduce, solve, measure, polish what is in doubt.

The normal equations go through the ordinary kernels. Where they cannot be as accurate as an
orthogonal factorisation, their answer is the start for a kernel that works on R alone.
"""

import contextlib
import functools
import importlib
import itertools
import math
from collections.abc import Iterator
from typing import Any

import numpy as np

from .._kernels.compiler.jit import compile_kernel
from .._kernels.contract import codes
from .._kernels.contract.job import CORE_AXES, Job
from .._kernels.contract.layout import Variant
from .._kernels.fitting.reduction import NOTES, RESIDUAL_NORM
from .._kernels.simd.block import BlockType
from .._problem import Problem
from . import clock
from .inputs import Chunked, address, attach, broadcast
from .methods import Method
from .options import Options
from .plan import Stage, aligned_zeros
from .run import Batch, load_off_the_clock
from .sweep import Sweep, is_brief, thread_count

#: The share of its diagonal that makes an ill-conditioned R'R safely definite.
_RIDGE = 1e-8
#: What the records and results of one piece may take. Threads have no say, so bits cannot vary.
_PIECE_BYTES = 24 << 20
_LARGEST_BLOCK_BYTES = 6 << 20
_POLISH = Method("fitting.least_squares", width=1, iterations=100)
#: The fields of a `Job` through which `reduction` reads its inputs.
_SLOTS = dict(C="G", d="h", weights="soft")
_AXES = CORE_AXES | dict(C=2)

Arrays = dict[str, np.ndarray]
Workspaces = dict[tuple[Stage, int], tuple[np.ndarray, int]]


class _Pass(Stage):
    """A kernel with a loop of its own, which a `Sweep` can run like any other."""

    @functools.cached_property
    def kernel(self) -> Any:
        return _compiled(self.method.module, self.variant)


@functools.cache
def _compiled(name: str, variant: Variant) -> Any:
    module = importlib.import_module(f"batchqp._kernels.{name}")
    return compile_kernel(module.run, f"{name}_{variant}", BLOCK=BlockType(module.LAYOUT, variant))


@functools.lru_cache(maxsize=256)
def _pass_for(name: str, n: int, rows: int, many: bool, factors: bool = False) -> Stage:
    stage = _Pass(Method(name), Variant(8), n, rows)
    if not many or stage.workspace_bytes > _LARGEST_BLOCK_BYTES:
        stage = _Pass(Method(name), Variant(1), n, rows)
    factoring = stage.seconds
    if not factors:  # a long shared factorisation must still leave the caller free for Ctrl-C
        stage.seconds = max(1e-8 + 2e-10 * (n + rows) * (n + 2), 1e-3 * (factoring > 0.1))
    return stage


def fit(arrays: Arrays, shape: tuple[int, ...], options: Options) -> Arrays:
    """The fields of a result. `arrays` holds C, d, any weights, constraints and starts, by name."""
    call = _Fit(arrays, options)
    count, most = math.prod(shape), max(1, _PIECE_BYTES // _bytes_for_one(arrays))
    if count <= most and not options.progress:
        return call.solve(arrays, shape)
    whole: Arrays = {}
    with _progress_bar(options.progress, count) as bar:
        for index, own in _pieces(shape, most):
            part = {name: _cut(name, array, shape, index) for name, array in arrays.items()}
            for name, value in call.solve(part, own).items():
                if name not in whole:
                    whole[name] = np.zeros(shape + value.shape[len(own) :], value.dtype)
                whole[name][index] = value
            if bar is not None:
                bar.update(math.prod(own))
    return whole


def _progress_bar(shown: bool, count: int) -> Any:
    if not shown:
        return contextlib.nullcontext()
    from tqdm.auto import tqdm

    return tqdm(total=count, unit="fit", unit_scale=True)


def _shares_factor(arrays: Arrays) -> bool:
    """Whether one factorisation serves the whole batch."""
    for name in {"C", "weights"} & arrays.keys():
        array, axes = arrays[name], _AXES.get(name, 1)
        steps = zip(array.shape[:-axes], array.strides, strict=False)
        if any(k > 1 and (stride or np.ma.isMaskedArray(array)) for k, stride in steps):
            return False
    return True


def _bytes_for_one(arrays: Arrays) -> int:
    n = arrays["C"].shape[-1]
    rows = sum(arrays[name].shape[-2] for name in "GA" if name in arrays)
    return 8 * (4 * n + rows + NOTES + 3 + (0 if _shares_factor(arrays) else 2 * n * n))


def _pieces(shape: tuple[int, ...], most: int) -> Iterator[tuple[tuple[Any, ...], tuple[int, ...]]]:
    """Indices that cut a batch into views of like size and `most` problems, with their shapes."""
    if math.prod(shape) <= most:
        yield (), shape
        return
    axis = next(k for k in range(len(shape)) if math.prod(shape[k + 1 :]) <= most)
    length, inner = shape[axis], shape[axis + 1 :]
    parts = -(-length // (most // math.prod(inner)))
    for outer in itertools.product(*map(range, shape[:axis])):
        for k in range(parts):
            first, last = k * length // parts, (k + 1) * length // parts
            yield (*outer, slice(first, last)), (last - first, *inner)


def _cut(name: str, array: np.ndarray, shape: tuple[int, ...], index: tuple[Any, ...]) -> Any:
    axes = _AXES.get(name, 1)
    return array if array.ndim == axes else broadcast(array, shape + array.shape[-axes:])[index]


class _Fit:
    """What the pieces of one call share: the clock, and the factor of a shared C."""

    def __init__(self, arrays: Arrays, options: Options) -> None:
        self.options = options._replace(progress=False)
        self.rows, self.n = arrays["C"].shape[-2:]
        self.polishes = options.method == "auto" and not {"soft", "soft_quadratic"} & arrays.keys()
        self.kept: Workspaces | None = {} if _shares_factor(arrays) else None
        self.job = Job(n=self.n, m=self.rows, tol=_RIDGE * self.polishes)
        if options.time_limit is not None:
            self.job.clock, self.job.clock_id = clock.ADDRESS, clock.ID
            self.job.deadline = clock.now() + int(1e9 * options.time_limit)

    def solve(self, arrays: Arrays, shape: tuple[int, ...]) -> Arrays:
        n, (P, q) = self.n, self._reduce(arrays, shape)
        limits = {name: array for name, array in arrays.items() if name in CORE_AXES}
        batch = Batch(Problem(P[..., :n, :], q[..., :n], **limits), self._options_from_now())
        for name, array in arrays.items():
            if name.startswith("start_"):
                batch.attach(name, array)
        batch.solve()
        self.job.deadline = batch.job.deadline
        view = functools.partial(batch.outputs.view, batch.buffer)
        status = view("status")
        if status.size:
            self._measure(batch, self.polishes)
        if status.any():  # a sum of squares is bounded: R'R has rounded a direction away
            status[status == codes.UNBOUNDED] = codes.NUMERICAL_ERROR
            if self.polishes and np.isin(status, (codes.NUMERICAL_ERROR, codes.MAX_ITER)).any():
                load_off_the_clock(batch.stage(_POLISH), batch.job)
                self.job.deadline = batch.job.deadline
                batch.finish(1 << codes.NUMERICAL_ERROR, (_POLISH,))
                self._measure(batch, False)
        names = ("x", "z", "y", "z_box", "objective", "status", "iterations")
        return {name: view(name) for name in names} | dict(
            _cause=np.where(status == codes.SOLVED, 0, view("_cause")),
            residual_norm=q[..., 2 * n + RESIDUAL_NORM].copy(),
        )

    def _options_from_now(self) -> Options:
        if not self.job.deadline:
            return self.options
        # Records may be unwritten once the time is up, so the deadline must stay in the past.
        left = self.job.deadline - clock.now()
        return self.options._replace(time_limit=1e-9 * left if left > 0 else -1e-3)

    def _reduce(self, arrays: Arrays, shape: tuple[int, ...]) -> tuple[np.ndarray, np.ndarray]:
        """The records of P and q that `_kernels.reduction` describes."""
        n, count = self.n, math.prod(shape)
        shared = count > 1 and _shares_factor(arrays)
        P = np.empty((() if shared else shape) + (2 * n, n))
        q = np.empty((*shape, 2 * n + NOTES))
        if count:
            stage = _pass_for("fitting.reduction", n, self.rows, count > 2, not shared)
            load_off_the_clock(stage, self.job)
            job = Job.from_buffer_copy(self.job)
            job.P, job.P_stride = address(P), 0 if shared else 16 * n * n
            job.q, job.q_stride = address(q), 8 * q.shape[-1]
            inputs = [
                attach(job, slot, arrays[name], CORE_AXES[slot], shape)
                for name, slot in _SLOTS.items()
                if name in arrays
            ]
            self._run(stage, job, count, {} if self.kept is None else self.kept, [*inputs, P, q])
        return P, q

    def _measure(self, batch: Batch, reopen: bool) -> None:
        count = batch.outputs.count
        stage = _pass_for("fitting.residuals", self.n, 0, count > 2)
        load_off_the_clock(stage, batch.job)
        self.job.deadline = batch.job.deadline
        job = Job.from_buffer_copy(batch.job)
        job.retry = reopen
        self._run(stage, job, count, {}, [batch])

    def _run(self, stage: Stage, job: Job, count: int, spaces: Workspaces, held: list[Any]) -> None:
        """One pass over a piece. `held` has all that `job` points at."""
        chunked = [source for source in held if type(source) is Chunked]
        workers = thread_count(stage, count, self.options.threads)
        for worker in range(workers):
            if (stage, worker) not in spaces:
                spaces[stage, worker] = aligned_zeros(stage.workspace_bytes)
        places = [spaces[stage, worker][1] for worker in range(workers)]
        if workers == 1 and not chunked and is_brief(stage, count):
            stage.kernel(job.address, places[0], 0, count)
        else:
            Sweep(stage, job, count, chunked, places).run(None, (held, spaces))
