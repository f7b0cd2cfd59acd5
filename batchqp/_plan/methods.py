"""Every kernel that exists, and what each can do."""

from typing import NamedTuple

from .._kernels.contract import job as jobs

# What a batch may need of a method. A plan prints these words.
ROWS, BOUND_ROWS, SOFT_ROWS, L1 = "general rows", "rows that are bounds", "soft rows", "an l1 term"
START, CONES, LARGE = "a warm start", "cones", "a size that only sparse matrices allow"
SINGULAR, OWN_MATRICES = "a singular P", "matrices that the batch does not share"

_HARD = frozenset((ROWS, BOUND_ROWS, START, SINGULAR, OWN_MATRICES))
_ALL = _HARD | {SOFT_ROWS, L1}


class Method(NamedTuple):
    """How a module of `batchqp._kernels` may be run."""

    name: str  # for `Result.method`
    module: str
    purpose: str  # for the notice of a compile
    takes: frozenset[str] = _HARD
    width: int = 4  # its lanes on a CPU without 512-bit vectors; 1 if it has no lane form
    iterations: int = 20  # the default `max_iter` is this many times (n + rows + 10)
    sized: int = 0  # up to this n, forms for one n alone earn their keep
    packed: bool = False  # whether its vectors lie along one problem, at width 1
    bulk: int = 1  # about how many arrays of constraints by variables its workspace holds
    plain: bool = True  # whether it has a form without soft rows and l1 terms
    job: type[jobs.Record] = jobs.Job  # with the fields that only this kernel reads

    @property
    def soft(self) -> bool:
        """Whether it has a second form, for soft rows or l1 terms."""
        return bool(self.takes - _HARD)


DUAL = Method("dual_active_set", "dual.active_set", "the dual active-set method", _ALL)
DUAL = DUAL._replace(iterations=5, sized=8, job=jobs.DualJob)
BOX = Method("gradient_projection", "projection.gradient", "gradient projection", _HARD - {ROWS})
BOX = BOX._replace(width=8, iterations=5, sized=12, job=jobs.BoxJob)
PRIMAL = Method("primal_active_set", "primal.active_set", "the primal method", _HARD, 1, 50)
INTERIOR = Method("interior_point", "interior.dense", "the interior point", iterations=5)
INTERIOR = INTERIOR._replace(takes=_HARD - {START}, job=jobs.InteriorJob)
_NAMED = (
    DUAL,
    BOX,
    PRIMAL,
    Method("simplex", "primal.simplex", "the simplex method", _HARD, 1, 50),
    INTERIOR,
    Method("augmented_lagrangian", "iterative.augmented_lagrangian", "the augmented Lagrangian"),
    Method("quadratic_penalty", "iterative.quadratic_penalty", "the quadratic penalty"),
    Method("dual_cg", "iterative.dual_cg", "dual CG", _HARD - {SINGULAR}, iterations=100),
)
METHODS = {method.name: method for method in _NAMED}

TABLEAU = Method("tableau", "dual.on_tableau", "the tableau", _ALL - {L1, SINGULAR})
TABLEAU = TABLEAU._replace(iterations=5, sized=4, bulk=5, job=jobs.TableauJob)
LASSO = TABLEAU._replace(module="dual.lasso", takes=frozenset((L1, SINGULAR, START)), sized=0)
LASSO = LASSO._replace(plain=False)
CONIC = INTERIOR._replace(
    module="interior.conic", purpose="cones", takes=_ALL - {START} | {CONES}, plain=False
)
SPARSE = CONIC._replace(
    module="interior.sparse", purpose="sparse matrices", takes=CONIC.takes | {LARGE}
)
STAGED = Method("riccati", "interior.staged", "MPC in stages", _ALL - {L1} | {LARGE}, iterations=5)
STAGED = STAGED._replace(job=jobs.InteriorJob)
PACKED = Method("packed", "packed.quadratic", "the packed method", _ALL, 1, 5)
PACKED = PACKED._replace(packed=True, job=jobs.PackedJob)
BRANCH = Method("branch_and_bound", "branch.depth_first", "integers", _ALL, job=jobs.BranchJob)
#: `_batch.search`, which has no kernel of its own.
SEARCH = Method(BRANCH.name, "", "", SPARSE.takes | {START})
#: `_batch.augmented`, which takes dense matrices to the kernel for sparse ones.
AUGMENTED = CONIC._replace(module="")
#: Gradient projection, one problem at a time, for the saddle points that its lanes cannot judge.
PAST_SADDLES = Method(BOX.name, "projection.past_saddles", "leaving saddle points", BOX.takes, 1)
#: The kernels that a name stands for, in their order, where there are several.
FORMS = {
    DUAL.name: (TABLEAU, DUAL),
    BOX.name: (BOX, PAST_SADDLES),
    INTERIOR.name: (CONIC, INTERIOR),
}

# A fit's own methods, and the passes that give no verdict of their own.
PACKED_FIT = PACKED._replace(module="packed.fit", purpose="sparse or wide least squares")
PACKED_FIT = PACKED_FIT._replace(takes=_ALL - {SOFT_ROWS}, plain=False)
POLISH = Method("least_squares", "fitting.least_squares", "ill-conditioned fits", _ALL, 1, 100)
POLISH = POLISH._replace(plain=False)
REDUCTION = Method("", "fitting.reduction", "factoring fits", width=8, bulk=2, job=jobs.FitJob)
RESIDUALS = Method("", "fitting.residuals", "residuals of fits", _HARD, 8, 0, job=jobs.FitJob)
RECHECK = Method("", "recheck", "checking answers found with slack variables", _ALL, 1, plain=False)
STACKING = Method("", "stacking", "stacking lists", width=1, job=jobs.TableJob)
ORDERING = Method("", "kkt.ordering", "ordering sparse matrices", width=1, job=jobs.TableJob)
ADJOINT = Method("", "adjoint.backward", "gradients", _ALL, bulk=2, job=jobs.AdjointJob)
CONDENSING = Method("", "control.condensing", "condensing MPC", width=8, job=jobs.TableJob)
#: What each use runs beside the methods of `auto`.
PASSES = dict(
    lstsq={REDUCTION, RESIDUALS, PACKED_FIT, POLISH},
    gradients={ADJOINT},
    mpc={CONDENSING, STAGED, ORDERING},
    cones={CONIC, SPARSE, ORDERING},
    integers={BRANCH},
    sparse={SPARSE, ORDERING},
)


def reached_by(name: str) -> set[Method]:
    """The kernels that "auto", a method or one of `PASSES` may run."""
    if name in METHODS:
        slacks = ROWS in METHODS[name].takes and not METHODS[name].soft
        return {*FORMS.get(name, [METHODS[name]]), *[RECHECK] * slacks} - {CONIC}
    auto = {DUAL, BOX, PRIMAL, INTERIOR, TABLEAU, LASSO, PACKED, RECHECK, STACKING}
    return auto | PASSES.get(name, set())
