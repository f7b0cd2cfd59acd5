"""What each route would cost for one problem of a batch, given what a probe has counted.

A cost is a sum of terms, each a count of some kind of work times its weight in nanoseconds.
`python -m benchmarks.fit_costs` measures the weights, and says how well they choose.
"""

from .._kernels.contract import codes
from .._kernels.contract.job import Counts, Statistics
from .methods import BOX, DUAL, PACKED, TABLEAU, Method
from .plan import Outline

#: A method, and where it starts.
Route = tuple[Method, int]
ROUTES: dict[Route, str] = {
    (PACKED, codes.FREE): "packed",
    (PACKED, codes.VERTEX): "packed from a vertex",
    (DUAL, codes.EITHER): DUAL.name,
    (TABLEAU, codes.EITHER): TABLEAU.name,
    (BOX, codes.EITHER): BOX.name,
}

WEIGHTS: dict[str, dict[str, float]] = {
    "packed": dict(vectors=35, load=1.3, factor=0.017, steps=150, updates=0.064, pricing=0.63),
    "packed from a vertex": dict(vectors=36, load=2.1, steps=210, updates=0.073, pricing=0.05),
    "dual_active_set": dict(
        vectors=14, load=1.7, factor=0.02, products=0.5, steps=1.4, updates=0.08
    ),
    "tableau": dict(
        vectors=29, load=1.7, factor=0.03, products=0.41, building=0.53, gram=0.033, updates=0.04
    ),
    "gradient_projection": dict(load=0.6, steps=2, factor=0.013),
}


def nanoseconds(route: Route, o: Outline, found: Statistics) -> float:
    counts = work(route, o, found)
    return sum(weight * counts[term] for term, weight in WEIGHTS[ROUTES[route]].items())


def sparse_nanoseconds(o: Outline, counts: Counts) -> float:
    """The interior point on sparse matrices, with its share of the analysis."""
    vectors, factor = o.n + o.m + o.p + o.cone_rows + o.n * o.l1, counts.factor_entries
    path = 130 * vectors + 25 * (factor + o.entries) + 1.5 * counts.updates
    return path * _idle_lanes(o) + (4e5 + 150 * factor) / o.count


def normal_nanoseconds(o: Outline) -> float:
    """The interior point on dense matrices."""
    n, rows = o.n, o.m + o.p + o.cone_rows + o.n * o.l1
    return (130 * (n + rows) + 4 * n * (n + rows) + 0.2 * n**3) * _idle_lanes(o)


def unprobed_nanoseconds(o: Outline) -> float:
    """A dense method, if a third of the variables end on constraints."""
    active = min(o.n, o.m + o.n * o.bounded) / 3
    found = Statistics(active, active, o.n - active, o.entries, o.entries, 1.0, 1.0)
    once = nanoseconds(
        (PACKED, codes.FREE), o._replace(own_cost=True, own_rows=True), found._replace(iterations=0)
    )
    return nanoseconds((PACKED, codes.FREE), o, found) + once / o.count


def _idle_lanes(o: Outline) -> float:
    return max(1.0, 5 / o.count)


def work(route: Route, o: Outline, found: Statistics) -> dict[str, float]:
    (method, origin), n, rows, steps = route, o.n, o.m + o.p, found.iterations
    counts: dict[str, float] = dict(vectors=n + rows, load=n * (o.own_cost * n + o.own_rows * rows))
    counts |= dict(factor=o.own_cost * n**3, products=n**2 + found.entries)
    if method is BOX:
        turns = 1.5 * steps - 0.4
        return counts | dict(steps=turns * n**2, factor=counts["factor"] + turns * n**3)
    if method is PACKED:
        counts["factor"] *= found.dense
        if origin == codes.VERTEX:
            return counts | _iterations(steps, 1, n * found.moving, found.general)
        active, own = min(found.active, steps) + o.p, o.own_cost or o.own_rows
        updates = n * (active + own * found.dense * n)
        return counts | _iterations(steps + own * o.p, 1, updates, (n * found.general) ** 0.5)
    steps = max(steps, found.active)  # lanes have no presolve, and add every active constraint
    if method is TABLEAU:
        order = o.m + n * o.bounded
        turns = _turns(1.5 * steps - 0.5 * found.active)  # a drop takes a turn of its own
        own = o.own_cost or o.own_rows
        counts |= dict(vectors=order, building=(not own) * n * (n + order) ** 2 / o.count)
        counts["gram"] = own * n * (order + o.p) * (n + order + 4 * o.p)
        return counts | _iterations(turns, order, order * turns, 0)
    rows += n * o.l1
    slow = max(1.0, n * (3 * n + rows) / 12_000) ** 0.3  # beyond the cache
    updates = slow * (n + found.active + o.p) ** 2
    return counts | _iterations(_turns(steps) + o.p, n + rows, updates, 0)


def _iterations(count: float, length: float, updates: float, pricing: float) -> dict[str, float]:
    """Each passes over vectors of this length, updates a factor, and prices the rows."""
    return dict(steps=count * length, updates=count * updates, pricing=count * pricing)


def _turns(steps: float) -> float:
    """A block runs until its slowest lane is done."""
    return 1.4 * steps + 2
