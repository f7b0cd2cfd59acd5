"""The packed method for least squares of any shape and rank, with ridge and l1 terms.

It reads the records of `fitting.reduction`. R'R finds the working set, and the gradient then comes
from the residual, which corrects x to the accuracy of an orthogonal factorisation (Björck, 1987).
Where that does not converge, or leaves a multiplier in doubt, the problem goes on to the next
method.
"""

from ..block.load import load
from ..compiler.jit import step
from ..contract import codes
from ..contract.job import INFLATION, LEAST_INFLATION, MOST_INFLATION, NULL_SHARE
from ..contract.tolerances import VISIBLE
from ..layouts import padded_layout
from ..simd import Block, maximum, places, read_one, some, sqrt, write_one
from ..simd.loops import slices
from ..simd.packs import greatest, integers, spread
from ..verdicts.verify import optimal, set_objective, strict_tolerance
from . import rounds
from .basis import set_edge
from .columns import excess, multipliers
from .descent import DONE, STOPPED, size_of
from .pieces import breakpoints, open_pieces
from .rounds import balance, clip, meet_goals, optimise, prepare, publish, settle
from .vectors import add_multiple, combine, combine_sparse, dot, dots, set_all, set_multiple
from .vertex import start_at_guess, start_at_vertex

LAYOUT = padded_layout(
    "packed_fit",
    matrices=dict(R=("n", "n_8"), squares=("n_8",), **rounds.MATRICES),  # R by columns
    basis=rounds.BASIS,
    scratch=dict(c=("n_8",), miss=("n_8",), image=("n_8",), **rounds.SCRATCH),
    is_fit=True,
)

_ROUNDS = 6
_EPSILON = 2.0**-53
#: A correction leaves about its own square. Below this share, that is less than QR would leave.
_CONVERGED = 1e-8
#: A fit this close is exact, and nothing can improve it.
_EXACT = 4.0 * _EPSILON
#: A multiplier is clear of its range's ends when it is this many times its own round-off from them.
_CLEAR = 100.0


@step
def solve(w: Block, new_cost: bool, new_rows: bool) -> None:
    prepare(w, new_cost, new_rows)
    if new_cost:
        _load_factor(w)
    going = _load_target(w) and _start(w)
    for done in range(_ROUNDS):
        outcome = optimise(w, done) if going else STOPPED
        if w.status == codes.INFEASIBLE:
            return
        if outcome == STOPPED:
            _set_gradient(w)
            break
        if _settle(w, outcome == DONE, done == 0):
            w.status = codes.SOLVED
            write_one(_notes(w), INFLATION, -1.0)
            break
    if w.status != codes.SOLVED:
        publish(w)
    set_objective(w)


@step
def _start(w: Block) -> bool:
    if w.job.start_x:
        if start_at_guess(w):
            meet_goals(w)
            _set_gradient(w)
            balance(w)
            return True
        open_pieces(w)
    return start_at_vertex(w)


@step
def _notes(w: Block) -> tuple[int]:
    return places(w, w.problems, w.job.q + 16 * w.n, w.job.q_stride)


@step
def _load_factor(w: Block) -> None:
    """R, and the true diagonal of R'R, which the record may have raised."""
    for j in range(w.n):
        load(w, w.R[j], w.job.P + 8 * w.n * (w.n + j), w.job.P_stride, w.n)
        w.squares[j] = w.P[j, j] = dot(w.R[j], w.R[j], w.n_8) + 0.0 * w.P[j, j]  # keeps NaN


@step
def _load_target(w: Block) -> bool:
    """Returns whether the ridge is valid."""
    job, valid = w.job, True
    load(w, w.c, job.q + 8 * w.n, job.q_stride, w.n)
    load(w, w.ridge, job.ridge, job.ridge_stride, w.n if job.ridge else 0)
    for s in slices(w.n_8):
        w.diagonal[s] = w.squares[s] + w.ridge[s]
        valid &= not some(~(w.ridge[s] >= 0.0))
    return valid


@step(inline=False)
def _set_gradient(w: Block) -> None:
    """And `miss`, which is Rx - c."""
    set_multiple(w.miss, -1.0, w.c, w.n_8)
    combine_sparse(w, w.miss, w.R, integers(w.every), w.n, w.level)
    for s in slices(w.n_8):
        w.rise[s] = w.ridge[s] * w.level[s]
    dots(w.rise, w.R, integers(w.every), w.n, w.miss, w.n_8)


@step
def _settle(w: Block, optimised: bool, first: bool) -> bool:
    """Accept x as it is if R'R was accurate enough for its face. Otherwise correct it first."""
    if optimised and first and w.growth * w.count <= MOST_INFLATION and not w.ill_conditioned:
        settle(w)
        if _accept(w) and dot(w.miss, w.miss, w.n_8) > _hidden_miss(w) * dot(w.c, w.c, w.n_8):
            return True
    meet_goals(w)
    _set_gradient(w)
    return balance(w) <= _CONVERGED * size_of(w, w.level) and optimised and _accept(w)


@step
def _hidden_miss(w: Block) -> float:
    """The squared share of c beneath which a miss shows that error, as in `fitting.residuals`."""
    share = maximum(w.growth * w.count, LEAST_INFLATION) / MOST_INFLATION
    return share * share * share * share


@step(inline=False)
def _accept(w: Block) -> bool:
    """Verify a copy, so that the next round finds x as it was."""
    set_multiple(w.across, 1.0, w.level, w.n_8)
    clip(w)
    _set_gradient(w)
    publish(w)
    add_multiple(w.level, -1.0, w.across, w.n_8)
    clipped = size_of(w, w.level)
    set_multiple(w.level, 1.0, w.across, w.n_8)
    w.least_eigenvalue = 1.0 / w.growth  # of the face, which the multipliers then confirm
    return optimal(w, strict_tolerance(w), True) and _is_beyond_doubt(w, clipped)


@step
def _has_weights(w: Block) -> bool:
    found = False
    for j in range(w.n if w.job.ridge | w.job.l1_rows else 0):
        found |= w.ridge[j] > 0.0 or breakpoints(w, j)[0] > 0.0
    return found


@step
def _is_beyond_doubt(w: Block, clipped: float) -> bool:
    """An ill-conditioned fit can be far from its best while its gradient is next to nothing."""
    left, size = sqrt(dot(w.miss, w.miss, w.n_8)), sqrt(dot(w.c, w.c, w.n_8)) + size_of(w, w.level)
    noise = _CLEAR * _EPSILON * (sqrt(w.growth) * left + size)
    if not _has_weights(w):
        if left <= _EXACT * size:
            return True
        if clipped * clipped > _EXACT * size * left:  # the miss may be of the clip's making
            return False
    doubt = spread(0.0)
    for s in slices(w.n_8):
        doubt = maximum(noise + excess(w, s, multipliers(w)[s]) * w.worth[s], doubt)
    for c in range(w.n if greatest(doubt) > 0.0 else 0):
        if -excess(w, c, multipliers(w)[c]) * w.worth[c] < noise and _gains(w, c, left, size):
            return False
    return True


@step(inline=False)
def _gains(w: Block, c: int, left: float, size: float) -> bool:
    """Whether column c's multiplier, measured along its image in R, is wrong beyond round-off."""
    moved = set_edge(w, c)
    set_all(w.image, 0.0, w.n_8)
    combine(w.image, w.R, integers(w.moving), moved, w.edge, w.n_8)
    multiplier, reach, terms = -dot(w.image, w.miss, w.n_8), 0.0, 0.0
    for t in range(moved):
        j = integers(w.moving)[t]
        slope = w.ridge[j] * w.level[j] + (w.slope[j] if t < w.count else 0.0)
        multiplier, terms = multiplier - slope * w.edge[j], terms + abs(slope * w.edge[j])
        reach += abs(w.edge[j]) * w.size[j]
    length = sqrt(dot(w.image, w.image, w.n_8))
    if length <= read_one(_notes(w), NULL_SHARE) * reach and terms == 0.0:
        return False  # it adds no rank
    noise = 4.0 * _EPSILON * (reach * left + length * size + terms)
    hides_weights = 0.0 < VISIBLE * terms < noise  # then it must be right beyond round-off
    return excess(w, c, multiplier) > (-noise if hides_weights else noise)
