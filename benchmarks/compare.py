"""batchqp beside the installed peers, one core each: python -m benchmarks.compare [--plot PATH].

Also prints the gain from a second thread, and the distance from the machine's limits. Exits 1 if
batchqp leaves a problem unsolved, or differs from every peer on a workload.
"""

import argparse
import platform
import re
import sys
from collections.abc import Callable
from functools import partial
from importlib.metadata import version
from pathlib import Path
from typing import NamedTuple

import numpy as np

import batchqp

from . import applications, peers, workloads
from .limits import roofline
from .timing import figure, interleave, ratio, seconds, table
from .workloads import Arrays


class Match(NamedTuple):
    """One peer on one workload. Times are seconds per problem."""

    ours: np.ndarray
    theirs: np.ndarray
    choice: peers.Choice

    @property
    def agrees(self) -> bool:
        return self.choice.agreement >= peers.QUORUM

    @property
    def speedup(self) -> float:
        return ratio(self.theirs, self.ours)


Matches = dict[str, dict[str, Match]]  # by workload, then by peer


def solver(problem: Arrays, threads: int = 1) -> Callable[[], batchqp.Result]:
    return partial(batchqp.solve, **problem, threads=threads)


def play(problem: Arrays, peer: peers.Peer, rounds: int) -> Match | None:
    """batchqp on the whole batch and the peer on its first problems, in turns."""
    solve, count = solver(problem), len(problem["q"])
    few = min(peer.sample, count // 10)
    choice = peer.best(workloads.take(problem, slice(few)), solve().x[:few])
    if choice is None:
        return None
    times = [(seconds(solve) / count, choice.run()[0] / few) for _ in range(rounds)]
    return Match(*np.transpose(times), choice)


def speed_table(problems: dict[str, Arrays], matches: Matches, names: list[str]) -> str:
    def cell(match: Match | None) -> str:
        if match is None:
            return ""
        share = f" ({match.choice.agreement:.0%} agree)"
        return f"{figure(match.speedup)}x{'' if match.agrees else share}"

    def mean(name: str) -> str:
        ratios = [row[name].speedup for row in matches.values() if name in row and row[name].agrees]
        return f"{figure(np.exp(np.log(ratios).mean()))}x" if ratios else ""

    rows = []
    for workload, row in matches.items():
        ours = 1e6 * np.median([match.ours for match in row.values()]) if row else ""
        size = ", ".join(map(str, workloads.sizes(problems[workload])))
        rows.append([workload, size, ours, *(cell(row.get(name)) for name in names)])
    rows.append(["geometric mean", "", "", *map(mean, names)])
    return table(["workload", "n, m, p", "batchqp, µs", *names], rows)


def settings_table(matches: Matches) -> str:
    rows = [
        [workload, name, 1e6 * np.median(m.theirs), f"{m.choice.agreement:.1%}", m.choice.settings]
        for workload, row in matches.items()
        for name, m in row.items()
    ]
    return table(["workload", "peer", "µs", "agree", "settings"], rows)


def threads_table(problems: dict[str, Arrays], rounds: int) -> str:
    rows = []
    for name, problem in problems.items():
        one, two = interleave(solver(problem), solver(problem, 2), rounds=rounds, at_least=0.03)
        count = len(problem["q"])
        rates = [count / np.median(times) for times in (one, two)]
        rows.append([name, f"{count:,}", *rates, f"{ratio(one, two):.2f}x"])
    return table(["workload", "batch", "one thread, QP/s", "two threads, QP/s", "gain"], rows)


def limits_table(problems: dict[str, Arrays], rounds: int) -> str:
    (read, read_bytes), (fma, fma_flops) = roofline.bandwidth_probe(), roofline.fma_probe()
    rows, peaks = [], []
    for name, problem in problems.items():
        if hasattr(applications, name):  # the count of flops knows nothing of structure
            continue
        result, count = solver(problem)(), len(problem["q"])
        moved, flops = roofline.bytes_moved(problem, result), roofline.flops(problem, result)
        reading, ours, adding = interleave(read, solver(problem), fma, rounds=rounds)
        peaks.append([read_bytes / reading, fma_flops / adding])
        memory, arithmetic = ratio(moved / peaks[-1][0], ours), ratio(flops / peaks[-1][1], ours)
        shares = f"{memory:.0%}", f"{arithmetic:.1%}", f"{1 / max(memory, arithmetic):.1f}x"
        rows.append([name, f"{moved / count:,.0f}", f"{flops / count:,.0f}", *shares])
    bandwidth, rate = np.median(peaks, axis=(0, 2)) / 1e9
    header = ["workload", "bytes", "flops", "of bandwidth", "of FMA rate", "time over the floor"]
    return f"One core: {bandwidth:.1f} GB/s and {rate:.0f} GFLOP/s.\n\n{table(header, rows)}"


def plot(matches: Matches, names: list[str], path: str) -> None:
    from matplotlib.figure import Figure

    picture = Figure(figsize=(8, 1.6 + 0.36 * len(matches)), layout="constrained")
    axes = picture.subplots()
    ours = [1e6 * np.median([m.ours for m in row.values()]) for row in matches.values()]
    axes.scatter(ours, list(matches), 110, "black", marker="*", label="batchqp", zorder=3)
    for name, marker in zip(names, "os^vDP", strict=False):
        # Placed by the median ratio, so that distances match the table on a drifting machine.
        points = [
            (time * row[name].speedup, workload)
            for time, (workload, row) in zip(ours, matches.items(), strict=True)
            if name in row and row[name].agrees
        ]
        if points:
            axes.scatter(*zip(*points, strict=True), marker=marker, label=name, zorder=2)
    axes.set(xscale="log", xlabel="microseconds per problem on one core (lower is better)")
    axes.xaxis.set_major_formatter("{x:g}")
    axes.invert_yaxis()
    axes.grid(color="0.9")
    picture.legend(loc="outside upper center", ncols=4, frameon=False)
    picture.savefig(path, dpi=110)


def describe(installed: list[peers.Peer]) -> str:
    """The processor, and the versions of what is compared."""
    info = Path("/proc/cpuinfo")
    model = re.search(r"model name\s*: (.*)", info.read_text()) if info.exists() else None
    packages = dict.fromkeys(["numpy", "numba", *(peer.package for peer in installed)])
    versions = ", ".join(f"{package} {version(package)}" for package in packages)
    processor = model[1] if model else platform.processor()
    return f"{processor}; Python {platform.python_version()}, {versions}."


def main(arguments: list[str] | None = None) -> int:
    parser = argparse.ArgumentParser(prog="python -m benchmarks.compare", description=__doc__)
    parser.add_argument("workloads", nargs="*", help=f"any of {', '.join(workloads.WORKLOADS)}")
    parser.add_argument("--plot", metavar="PATH", help="also draw the comparison")
    parser.add_argument("--peers", nargs="+", choices=sorted({p.package for p in peers.PEERS}))
    parser.add_argument("--settings", action="store_true", help="list each peer's chosen settings")
    parser.add_argument("--rounds", type=int, default=7)
    parser.add_argument("--seed", type=int, default=0)
    options = parser.parse_args(arguments)
    if unknown := set(options.workloads) - set(workloads.WORKLOADS):
        parser.error(f"no workload {', '.join(unknown)}: choose from {list(workloads.WORKLOADS)}")
    wanted = [p for p in peers.PEERS if not options.peers or p.package in options.peers]
    installed = [peer for peer in wanted if peer.is_installed()]
    if not any(peer.package != "scipy" for peer in installed):
        parser.error('no QP solver to compare with: pip install ".[bench]"')
    print(describe(installed))
    if absent := {peer.package for peer in wanted if peer not in installed}:
        print(f"Not installed: {', '.join(sorted(absent))}.")

    chosen = options.workloads or workloads.WORKLOADS
    problems = {name: workloads.make(name, seed=options.seed) for name in chosen}
    wrong = [name for name, problem in problems.items() if not solver(problem)().solved.all()]
    print(f"\n## Threads\n\n{threads_table(problems, options.rounds)}", flush=True)
    peers.keep_to_one_core()
    print(f"\n## The machine's limits\n\n{limits_table(problems, options.rounds)}", flush=True)

    matches: Matches = {}
    for name, problem in problems.items():
        played = {peer.name: play(problem, peer, options.rounds) for peer in installed}
        matches[name] = {peer: match for peer, match in played.items() if match}
        if not any(match.agrees for match in matches[name].values()):
            wrong.append(name)
    names = [peer.name for peer in installed]
    print(f"\n## Each peer's time over batchqp's\n\n{speed_table(problems, matches, names)}")
    if options.settings:
        print(f"\n## Settings\n\n{settings_table(matches)}")
    if options.plot:
        plot(matches, names, options.plot)
    if wrong:
        print(f"\nUnsolved, or confirmed by no peer: {', '.join(dict.fromkeys(wrong))}.")
        return 1
    print(f"\nAll solved. Peers agree to {peers.AGREEMENT:g}, except where a cell gives a share.")
    return 0


if __name__ == "__main__":
    sys.exit(main())
