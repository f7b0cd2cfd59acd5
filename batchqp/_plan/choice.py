"""Which methods solve a batch, and in what order. docs/methods.md states the same rule.

Only sizes and a fixed sample of the problems have a say, never a clock, so results repeat.
"""

import math
from collections.abc import Callable, Iterable
from typing import Protocol

from .._kernels.contract import codes
from .._kernels.contract.branching import tree_entries
from .._kernels.contract.job import Counts, Statistics
from .._kernels.contract.layout import MOST_OWN_ORDER
from . import methods as m
from .costs import (
    ROUTES,
    Route,
    nanoseconds,
    normal_nanoseconds,
    sparse_nanoseconds,
    unprobed_nanoseconds,
)
from .methods import BOX, CONIC, DUAL, INTERIOR, LASSO, PACKED, PRIMAL, SPARSE, TABLEAU, Method
from .options import Options
from .plan import CAPPED, UNDECIDED, UNMEASURED, Outline, Plan, Step

#: From this n, vectors along one problem can beat lanes across problems.
_PACKED_N = 12
#: From this n they usually do, for want of room in the cache.
_LARGE_N = 40
#: Below this n the dual method's factors stay in the nearest cache, and own tableaux gain nothing.
_OWN_N = 16
#: The entries of a dense problem that may be tried again as a sparse one.
_MOST_AUGMENTED = 1 << 19
#: Of one problem's open nodes: 128 MB.
_MOST_TREE_ENTRIES = 1 << 24


class Probe(Protocol):
    """Solves a few of the batch's problems. There is none where that would not pay."""

    size: int

    def statistics(self, origin: int) -> Statistics: ...
    def projections(self) -> float: ...
    def left_by_tableau(self) -> float: ...
    def references(self) -> dict[str, int]: ...


def choose(
    o: Outline,
    options: Options,
    probe: Probe | None = None,
    count_factor: Callable[[], Counts | None] = lambda: None,
) -> Plan:
    """Filter the methods by what they can do, and rank the rest."""
    if o.integers:
        return Plan(o, *_integer_steps(o, options))
    if o.staged:
        rest = [step._replace(takes=1 << codes.UNSUPPORTED) for step in _steps(o, [PRIMAL])]
        first = Step(m.STAGED, m.STAGED.name, patient=True)
        return Plan(o, (first, *rest), "it has stages")
    if options.method == "auto":
        steps, reason, cost = _dense_steps(o, options, probe)
    else:
        steps, reason, cost = _named_steps(o, m.METHODS[options.method])
    # Even the analysis is saved where a factor with no fill would lose.
    least = Counts(o.cones, 0, 0, o.entries, o.entries)
    wanted = o.entries and options.method in ("auto", SPARSE.name)
    if wanted and sparse_nanoseconds(o, least) < cost and (counts := count_factor()):
        if (own := sparse_nanoseconds(o, counts)) < cost:
            patient = options.max_iter is not None and not steps
            steps = [Step(SPARSE, SPARSE.name, patient=patient), *steps]
            reason = f"the sparse factor has {counts.factor_entries:,} entries"
            if cost < math.inf:
                reason += f", and puts each at {own / 1e3:.3g} microseconds, not {cost / 1e3:.3g}"
    if (
        steps
        and steps[0].method is CONIC
        and o.n * (o.n + o.m + o.p + o.cone_rows) < _MOST_AUGMENTED
    ):
        steps.append(Step(m.AUGMENTED, CONIC.name, takes=CAPPED | 1 << codes.NUMERICAL_ERROR))
    return Plan(o, tuple(steps), reason)


def _integer_steps(o: Outline, options: Options) -> tuple[tuple[Step, ...], str]:
    search = Step(m.SEARCH, m.SEARCH.name, takes=UNDECIDED & ~CAPPED)
    rows, soft = o.m + o.p + o.n * o.l1, o.l1 or o.soft_rows
    if options.method != "auto":
        return (search,), f"{options.method} is named, and solves the relaxations"
    if lacking := o.needs - m.BRANCH.takes:
        return (search,), f"a search in lanes cannot take {min(lacking)}"
    if tree_entries(o.n, rows, soft, o.integers) > _MOST_TREE_ENTRIES:
        return (search,), "the factors of the open nodes would take too much memory"
    patient = options.max_iter is not None
    return (Step(m.BRANCH, m.BRANCH.name, patient=patient), search), "some variables are whole"


def _named_steps(o: Outline, named: Method) -> tuple[list[Step], str, float]:
    """As `_dense_steps`."""
    needs, forms = o.needs - ({m.START} - named.takes), m.FORMS.get(named.name, [named])
    able = [form for form in forms if form is named or needs <= form.takes and _suits(form, o)]
    if not (steps := _steps(o, able, named.name)):
        return [], f"it cannot take {' or '.join(sorted(needs - named.takes))}", math.inf
    return [*steps[:-1], steps[-1]._replace(patient=True)], "it is named", normal_nanoseconds(o)


def _dense_steps(
    o: Outline, options: Options, probe: Probe | None
) -> tuple[list[Step], str, float]:
    """The steps for dense matrices, why the first is first, and its nanoseconds for one problem."""
    needs, able = o.needs, candidates(o)
    if not able:
        steps, _, cost = _named_steps(o, INTERIOR)
        return steps, f"no other method takes {m.CONES if o.cones else m.LARGE}", cost
    # No other method gains on a small tableau without bounds to rest on.
    unrivalled = able[0] is TABLEAU and not o.bounded and o.m <= 3 * o.n < 3 * _LARGE_N
    if probe and probe.size and PACKED in able and not (unrivalled and BOX not in able):
        costs = sorted(costs_by_probe(o, probe).items(), key=lambda item: item[1])
        (first, origin), cost = costs[0]
        listed = (f"{ROUTES.get(k, k[0].name)} {v / 1e3:.3g}" for k, v in costs)
        reason = f"a probe of {probe.size} problems puts each at {', '.join(listed)} microseconds"
    else:
        (first, reason), origin = _by_size(o, able), codes.EITHER
        cost = unprobed_nanoseconds(o) if o.entries else 0.0
    for passed in (LASSO if o.l1 else TABLEAU, PACKED):
        if _suits(passed, o) and passed not in able:
            reason += f"; {passed.name} cannot take {min(needs - passed.takes)}"
    settings = dict(origin=origin) if origin else {}
    if first is TABLEAU and probe and m.OWN_MATRICES not in needs:
        settings = probe.references()
    lanes, packs = DUAL if o.m + o.p or o.l1 else BOX, PACKED in able
    if first is DUAL and packs:  # the packed method takes a singular P sooner
        settings = dict(definite_only=1)
    rest = [PACKED] * (packs and first is not PACKED) + [lanes] * (first is not lanes or packs)
    step, *others = _steps(o, [first, *rest, PRIMAL, INTERIOR])
    if options.max_iter is not None:
        others.append(others[-2]._replace(takes=CAPPED, patient=True))
    return [step._replace(settings={**step.settings, **settings}), *others], reason, cost


def candidates(o: Outline, probed: bool = False) -> list[Method]:
    """Those that may come first."""
    firsts = LASSO if o.l1 else TABLEAU, PACKED, BOX, DUAL
    return [k for k in firsts if o.needs <= k.takes and _suits(k, o, probed)]


def _steps(o: Outline, methods: Iterable[Method], name: str = "") -> list[Step]:
    """For those that can solve the batch, if need be with slack variables or from a cold start."""
    needs, steps = o.needs - {m.START}, []
    for method in methods:
        slacks = not needs <= method.takes
        if not slacks or needs - {m.SOFT_ROWS, m.L1} | {m.ROWS} <= method.takes:
            settings = dict(bound_rows=o.bound_rows) if method is BOX else {}
            steps.append(Step(method, name or method.name, settings, slacks))
    return steps


def _suits(method: Method, o: Outline, probed: bool = False) -> bool:
    """Whether the sizes are right for it. Only a probe can show that own tableaux pay."""
    if method is CONIC:
        return o.cones > 0
    if method not in (TABLEAU, LASSO):
        return method is not PACKED or o.n >= _PACKED_N
    # The batch must repay building one, and its rows must not be too long.
    order = o.m + o.n * o.bounded
    if m.OWN_MATRICES in o.needs and not (probed and o.n >= _OWN_N and order <= MOST_OWN_ORDER):
        return False
    fits = o.n <= 256 and order <= min(512, 6 * o.n, o.n**2) and o.count >= 8 + order // 4
    return fits and (o.m + o.p > 0 or o.n > 4 or o.l1)


def _by_size(o: Outline, able: list[Method]) -> tuple[Method, str]:
    """The first rule that fits decides."""
    if PACKED in able and o.n >= _LARGE_N:
        return PACKED, "blocks of such large problems would outgrow the cache"
    if able[0] in (TABLEAU, LASSO) and not o.bound_rows:
        return able[0], "the matrices are shared"
    if PACKED in able and (o.count < 3 or o.l1):
        return PACKED, "an l1 term needs no rows there" if o.l1 else "too few to fill the lanes"
    return (BOX, "there are only bounds") if BOX in able else (DUAL, "it takes any rows in lanes")


def costs_by_probe(o: Outline, probe: Probe) -> dict[Route, float]:
    """After the first, a probe runs only for a route that could still be the cheapest."""
    free, vertex, box = (PACKED, codes.FREE), (PACKED, codes.VERTEX), (BOX, codes.EITHER)
    able, tableau = candidates(o, probed=True), (TABLEAU, codes.EITHER)
    found = probe.statistics(codes.FREE)  # without a definite P, or with l1, it starts at a vertex
    routes = [vertex if found.definite < 0.5 or o.l1 else free]
    if found.definite >= 0.5:
        routes += [(method, codes.EITHER) for method in (DUAL, TABLEAU) if method in able]
    costs = {route: nanoseconds(route, o, found) for route in routes}
    if LASSO in able:  # its active entries are the variables that move
        mirrored = found._replace(active=found.moving)
        costs[LASSO, codes.EITHER] = nanoseconds(tableau, o, mirrored)
    # From a vertex, each variable that moves takes an iteration at least.
    least = nanoseconds(vertex, o, found._replace(iterations=found.moving))
    sparse = o.bounded and 8 * o.p <= o.n and 2 * found.moving <= o.n
    if vertex not in costs and sparse and least < min(costs.values()):
        costs[vertex] = nanoseconds(vertex, o, probe.statistics(codes.VERTEX))
    if BOX in able and nanoseconds(box, o, found._replace(iterations=1)) < min(costs.values()):
        costs[box] = nanoseconds(box, o, found._replace(iterations=probe.projections()))
    if min(costs, key=costs.__getitem__) == tableau:  # what it cannot verify is solved again
        costs[tableau] += probe.left_by_tableau() * costs[free]
    return costs


def for_fit(plan: Plan, packed_first: bool, polishes: bool) -> Plan:
    """A plan for the normal equations, with the steps that correct them from R.

    `RESIDUALS` reopens the answers in doubt. `POLISH` needs a feasible start, so the ordinary
    methods run again after `PACKED_FIT` fails.
    """
    usual = plan._steps
    measure = Step(m.RESIDUALS, "", dict(polishes=polishes), takes=UNMEASURED)
    if not polishes:
        return Plan(plan._outline, (*usual, measure), plan._reason)
    steps = (*usual, measure)
    if plan._outline.needs - {m.START} <= m.PACKED_FIT.takes:
        steps = (*steps * (not packed_first), Step(m.PACKED_FIT, PACKED.name), *steps)
    polish = Step(m.POLISH, m.POLISH.name, patient=True)
    return Plan(plan._outline, (*steps, polish, measure._replace(settings={})), plan._reason)
