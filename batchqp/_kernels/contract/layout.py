"""Where each named field of a workspace lies. The same arithmetic runs in Python and in kernels."""

from collections.abc import Iterable
from dataclasses import dataclass, field
from types import ModuleType
from typing import Any

from .job import Counts, Job, Record

#: A shape names sizes. `()` is one number for each lane, and `int` one integer for the whole block.
Fields = dict[str, Any]

#: `matrices` hold what depends on P, G and A alone. `basis` is what a warm start would keep.
GROUPS = ("matrices", "basis", "scratch")

#: What the driver and the verifier use, beside the fields of a structure and of a cone.
COMMON: dict[str, Fields] = dict(
    matrices=dict(
        cost_version=int,
        rows_version=int,
        flat=int,  # whether some variable in some lane has no curvature
        asymmetry=(),  # 0, or the cause for which P is refused
        # With P scaled to a unit diagonal. All are 0 until `structure.convexity` finds otherwise.
        least_eigenvalue=(),  # an estimate
        regularised=(),  # what was added to the diagonal to undo negative round-off
        regularisation=(),  # what would have to be, if that is more than round-off but still little
        col_scale=("n",),  # the natural size of each variable
        coupled=("n",),  # 0 where nothing relates that size to the other variables', else 1
        row_scale=("constraints_1",),  # 1 / the length of each constraint's row, in scaled columns
    ),
    basis=dict(basis_version=int),  # the sum of the two versions that it was made for
    scratch=dict(
        cursor=int,  # the next problem to consider
        in_order=int,  # whether the lanes hold consecutive problems
        followed=int,  # whether a block with a kept basis comes next
        reloads=int,  # whether this block loaded matrices, as the next is then likely to
        prefetched=int,
        asked=int,  # the lines that one call prefetches
        until_clock=int,  # see deadline.py
        broken_off=int,  # whether the deadline has left a factor half made
        crowded=int,  # the iterations that this block spent with many lanes running
        lonely=int,  # and with few
        problems=(),  # the problem in each lane, as int64
        status=(),
        iterations=(),
        objective=(),
        cause=(),
        q=("n",),
        x=("n",),
        gradient=("n",),  # Px + q
        Ctz=("n",),  # C'z, without the bounds
        # A constraint is a row of C or, after those, a variable. One spare entry ends each vector.
        z=("constraints_1",),
        value=("constraints_1",),  # Cx, then x
        # See verdicts/allowances.py.
        x_size=("n",),
        gradient_size=("n",),
        value_size=("constraints_1",),
        # Any step may use these, and none may expect them to outlast a call of another.
        work_1=("n",),
        work_2=("n",),
        work_3=("n",),
        wide_1=("constraints_1",),
        wide_2=("constraints_1",),
    ),
)

#: More soft rows than this are never at their limits together in a lane kernel.
MAX_SOFT_SLOTS = 1000
#: The most entries of a tableau that each lane holds for itself.
MOST_OWN_ORDER = 96
#: Up to this n, a kernel for one size does away with most of its loops.
MOST_TINY_N = 4
#: The numbers in a cache line, and in a pack: see simd/packs.py.
PACK = 8


@dataclass(frozen=True)
class Variant:
    """What is fixed when a kernel is compiled."""

    width: int
    n: int = 0  # 0 for any
    soft: bool = False
    packed: bool = False  # whether a kernel of width 1 has vectors along its problem

    def __str__(self) -> str:
        return f"w{self.width}n{self.n}{'s' * self.soft}{'p' * self.packed}"


@dataclass(frozen=True, eq=False)
class Layout:
    """A method's own fields, beside the common ones and those of its `parts`.

    A part is a module of steps, such as a structure or a cone. A kernel calls them as
    `w.structure.cost_times(...)`, which the compiler resolves, so it costs nothing.
    """

    name: str
    matrices: Fields = field(default_factory=dict)
    basis: Fields = field(default_factory=dict)
    scratch: Fields = field(default_factory=dict)
    parts: dict[str, ModuleType] = field(default_factory=dict)
    job: type[Record] = Job
    has_rows: bool = True
    is_fit: bool = False  # whether the method reads a fit's factor and ridge for itself
    has_cones: bool = False  # whether some of its rows may lie in second-order cones
    is_sparse: bool = False

    def fields(self, group: str) -> Fields:
        """Those made of packs come first, to start on cache lines.

        Then come those sized by n alone, so that a fixed n fixes their offsets.
        """

        def order(item: tuple[str, Any]) -> tuple[bool, bool]:
            names = set(axes(item[1]))
            return not any(k.endswith("_8") for k in names), bool(names - {"n", "n_1", "slots"})

        found = dict(COMMON[group])
        for part in self.parts.values():
            found |= getattr(part, group.upper(), {})
        return dict(sorted((found | getattr(self, group)).items(), key=order))

    def terms(self, group: str, name: str | None = None) -> dict[tuple[str, ...], int]:
        """How many fields of each shape precede `name` in `group`, or are in all of it."""
        counts: dict[tuple[str, ...], int] = {}
        for other, shape in self.fields(group).items():
            if other == name:
                break
            counts[axes(shape)] = counts.get(axes(shape), 0) + 1
        return counts

    def offset(self, group: str, name: str | None, sizes: dict[str, Any]) -> Any:
        return count_entries(self.terms(group, name).items(), sizes)


def count_entries(terms: Iterable[Any], sizes: dict[str, Any]) -> Any:
    """An entry is a float64 for each lane."""
    total = 0
    for shape, term in terms:
        for axis in shape:
            term = term * sizes[axis]
        total = total + term
    return total


def whole_packs(size: Any) -> Any:
    return (size + (PACK - 1)) // PACK * PACK


def axes(shape: Any) -> tuple[str, ...]:
    return () if shape is int else shape


def named_sizes(
    n: Any, rows: Any, counts: Counts, variant: Variant, smaller: Any = min
) -> dict[str, Any]:
    """The sizes that a shape may name."""
    soft = variant.soft
    slots = n + smaller(rows, MAX_SOFT_SLOTS) if soft else n
    constraints = rows + n
    n_8, rows_8 = whole_packs(n), whole_packs(rows)
    active_8 = 2 * n_8 if soft else n_8
    return dict(
        **counts._asdict(),
        n=n,
        n_1=n + 1,
        rows=rows,
        rows_1=rows + 1,
        constraints=constraints,
        constraints_1=constraints + 1,
        sides=2 * constraints,
        soft_sides=2 * constraints if soft else 0,
        pairs=(4 if soft else 2) * constraints,  # of a slack and its multiplier
        nodes=constraints + 2 * counts.cones,
        cone_rows_end=smaller(counts.cones, 1) * rows,  # entries that only a cone's rows use
        n_8=n_8,  # these are whole packs
        spare_8=n_8 + PACK,
        active_8=active_8,  # room for a working set
        pair_8=n_8 + active_8 + PACK,
        soft_8=n_8 + rows_8 + PACK if soft else 0,
        rows_8=rows_8,
        constraints_8=n_8 + rows_8 + PACK,
        packed=constraints // variant.width + 1,  # entries that hold a plain float for each
        n_plain=n // variant.width + 1,  # and for every variable
        n_shared=n // variant.width + 1 if variant.width > 1 else 0,
        pattern=(n + 1) // (2 * variant.width) + 1,  # and an int32 for every variable, and two more
        soft_1=constraints + 1 if soft else 0,
        slots=slots,
        own_order=smaller(constraints, MOST_OWN_ORDER) + 1 if variant.width > 1 else 0,
        pivots=4 * n + 8,
        soft_slots=slots if soft else 0,
    )
