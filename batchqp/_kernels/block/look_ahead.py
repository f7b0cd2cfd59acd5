"""Prefetching of the next block's matrices, a little at a time while this block is solved.

A block reads many short streams at once, which defeats the hardware's prefetcher, and asking for
all of it at once would stall just as loading does.
"""

from ..compiler.jit import step
from ..simd import Block, prefetch

_LINE = 64
#: An array with at most this many bytes for each problem is asked for all at once.
_SHORT = 256
#: A packed kernel asks this often beside its factor's calls, and for this many bytes at most.
_CALLS, _LONGEST = 8, 1 << 17


@step
def ask_if_short(w: Block, place: int, stride: int) -> None:
    """Ask for the part of an array that lies two blocks on from `place`."""
    if stride <= _SHORT:
        start = place + 2 * w.width * stride
        for line in range((w.width * stride + _LINE - 1) // _LINE):
            prefetch(start + line * _LINE)


@step
def look_ahead(w: Block) -> None:
    """Ask for the next part of the next block's P and G. Six calls ask for all."""
    job, part = w.job, w.prefetched
    if w.is_packed:
        _ask_for_some(w)
    elif part < 6 and (job.P_stride > _SHORT or job.G_stride > _SHORT):
        w.prefetched = part + 1
        _ask(w, job.P, job.P_stride, part)
        if w.has_rows:
            _ask(w, job.G, job.G_stride, part)


@step
def _ask_for_some(w: Block) -> None:
    """One large problem takes many calls."""
    job, done = w.job, w.prefetched
    size = min(job.P_stride + job.G_stride, _LONGEST)
    if done < size:
        lines = size // (_LINE * (_CALLS + (w.n >> 2))) + 1
        start = job.P + w.cursor * job.P_stride + done
        if done >= job.P_stride:
            start = job.G + w.cursor * job.G_stride + done - job.P_stride
        for line in range(lines):
            prefetch(start + line * _LINE)
        w.prefetched = done + lines * _LINE


@step
def _ask(w: Block, address: int, stride: int, part: int) -> None:
    if _SHORT < stride <= 1 << 16:
        lines = w.width * stride // (6 * _LINE) + 1
        start = address + w.cursor * stride + part * lines * _LINE
        for line in range(lines):
            prefetch(start + line * _LINE)
