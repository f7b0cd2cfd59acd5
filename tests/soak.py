"""Awkward problems by the million: `python tests/soak.py [--count N] [--method M] [FAMILY ...]`.

Exits 1 on any false verdict, or if more than 1 problem in 1,000 is left undecided.
"""

import argparse
import sys
from collections import Counter

import exact_families
import families
import numpy as np
from families import Rescaling, judge

import batchqp

SIZES = (1, 2, 3, 4, 5, 6, 8, 12, 24)
FAMILIES = families.FAMILIES + exact_families.FAMILIES


def trial(family, seed, count, rescaled, **options):
    """One batch of a family: its case, the result, and the masks of `judge`."""
    rng = np.random.default_rng(seed)
    case = family(rng, count, SIZES[seed % len(SIZES)])
    if family in exact_families.FAMILIES:
        result = batchqp.solve(**case.problem, **options)
        return case, result, *exact_families.judge(case, result)
    if rescaled:
        rescaling = Rescaling(rng, case.problem)
        result = rescaling.undo(batchqp.solve(**rescaling.apply(case.problem), **options))
    else:
        result = batchqp.solve(**case.problem, **options)
    return case, result, *judge(case, result)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("families", nargs="*")
    parser.add_argument("--count", type=int, default=10_000_000)
    parser.add_argument("--batch", type=int, default=2000)
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--method", default="auto")
    options, total = parser.parse_args(), Counter()
    chosen = [f for f in FAMILIES if not options.families or f.__name__ in options.families]
    for family in chosen:
        counts, examples = Counter(), []
        for k in range(-(-options.count // (len(chosen) * options.batch))):
            seed = options.seed + k
            _, result, false, undecided = trial(
                family, seed, options.batch, seed % 2, method=options.method
            )
            counts.update(problems=options.batch, false=false.sum(), undecided=undecided.sum())
            examples += [(seed, int(i), result[i].status.name) for i in np.flatnonzero(false)[:1]]
        print(
            f"{family.__name__:24}",
            *(f"{v:,} {k}" for k, v in counts.items()),
            *examples[:3],
            sep="  ",
            flush=True,
        )
        total += counts
    print("all", *(f"{total[k]:,} {k}" for k in ("problems", "false", "undecided")), sep="  ")
    return total["false"] > 0 or total["undecided"] > total["problems"] / 1000


if __name__ == "__main__":
    sys.exit(int(main()))
