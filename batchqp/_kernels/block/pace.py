"""When a lane must stop although it has no answer yet."""

from ..compiler.jit import step
from ..contract import codes
from ..deadline import out_of_time
from ..simd import Block, Mask, count, some, where

#: Redoing a slow problem must cost less than keeping a nearly empty block running.
_PATIENCE = 6


@step
def count_iteration(w: Block, wanting: Mask) -> Mask:
    """Of the lanes that want another iteration, those that get it. The others get a status."""
    spent = wanting & (w.iterations >= w.job.max_iter)
    if some(spent):
        w.status = where(spent, codes.MAX_ITER, w.status)
        wanting &= ~spent
    if out_of_time(w):
        w.status = where(wanting, codes.TIME_LIMIT, w.status)
        wanting &= False
    elif _straggling(w, wanting):
        w.status = where(wanting, codes.DEFERRED, w.status)
        wanting &= False
    w.iterations += where(wanting, 1.0, 0.0)
    return wanting


@step
def _straggling(w: Block, wanting: Mask) -> bool:
    """Whether a lane or two have kept the block running well after the others finished."""
    if w.crowded < 0:
        return False
    crowded = 4 * count(wanting) > w.width  # no branch on it: it is as good as random
    w.crowded, w.lonely = w.crowded + crowded, w.lonely + (not crowded)
    return (w.lonely > _PATIENCE + w.crowded // 2) & (not crowded)
