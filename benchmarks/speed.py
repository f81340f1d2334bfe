"""Measures each speed beside its baseline in one run, and prints the table of docs/performance.md.

python benchmarks/speed.py [PART ...]
"""

import os
import subprocess
import sys
import tempfile
from pathlib import Path

import numba
import numpy as np
import stormpy
from common import (
    HERE,
    MODELS,
    duration,
    load,
    print_header,
    print_row,
    run_peer,
    seconds,
    side_by_side,
)

import prmdsl
from prmdsl.experiments.results import Problem, Settings
from prmdsl.experiments.run import Run

PEER_CAP_SECONDS = 420


def at_most(work, baseline, ours, theirs, target):
    met = "yes" if ours <= target * theirs else "**no**"
    ratio = f"{ours / theirs:.2f}x the time"
    print_row(work, duration(ours), baseline, duration(theirs), ratio, f"at most {target}x", met)


def faster(work, baseline, ours, theirs, target, capped=False):
    met = "yes" if theirs >= target * ours else "**no**"
    ratio = f"{'over ' * capped}{theirs / ours:,.0f}x faster"
    print_row(work, duration(ours), baseline, duration(theirs), ratio, f"{target:,}x faster", met)


@numba.njit
def bare_walk(starts, bounds, targets, state, steps):
    """As fast as we could make it: unsigned indices, and a xorshift generator in registers."""
    counts = np.zeros(len(targets), np.int64)
    here, bits = np.uint32(state), np.uint64(88172645463325252)
    for _ in range(steps):
        bits ^= bits << np.uint64(13)
        bits ^= bits >> np.uint64(7)
        bits ^= bits << np.uint64(17)
        draw, entry = np.int64(bits >> np.uint64(11)) / 2.0**53, np.uint64(starts[here])
        while draw >= bounds[entry]:
            entry += np.uint64(1)
        counts[entry] += 1
        here = targets[entry]
    return counts


def walk():
    model = load("riverswim_patrol")
    policy = prmdsl.solve(model).policy
    chain = model.product.transitions[np.arange(len(policy)) * 2 + policy]
    bounds = np.concatenate([row.cumsum() for row in np.split(chain.data, chain.indptr[1:-1])])
    bounds[chain.indptr[1:] - 1] = 2
    tables = chain.indptr.astype("u4"), bounds, chain.indices.astype("u4"), model.product.start
    for name in ("ucrl-prm-l1", "ucrl-prm-b", "ucrl-prm-kl"):
        times = side_by_side(
            lambda name=name: prmdsl.learn(model, name, 10**8),
            lambda: bare_walk(*tables, 10**8),
            rounds=3,
        )
        at_most(f"`{name}`, riverswim_patrol, 1e8 steps", "a bare Numba walk", *times, 2)


def peer():
    for name, target in (("riverswim_patrol", 200), ("laundry", 1000)):
        model = load(name)
        learners = ("ucrl2", "ucrl-prm-l1")

        def rounds(model=model, learners=learners):
            return [
                [seconds(lambda a=a: prmdsl.learn(model, a, 10**6)) for a in learners]
                for _ in range(5)
            ]

        # The peer runs once, for long, so it is set against our median from before and after.
        before = rounds()
        theirs, visits = run_peer("UCRL2", model, 10**6, PEER_CAP_SECONDS)
        capped = bool(visits.sum() < 10**6)
        baseline = "the peer's UCRL2" + f", stopped after {visits.sum():,} steps" * capped
        for learner, ours in zip(learners, np.median(before + rounds(), axis=0), strict=True):
            faster(f"`{learner}`, {name}, 1e6 steps", baseline, ours, theirs, target, capped)


def sweep():
    model = load("warehouse", N=20, K=10)
    problem, product, repeats = Problem.of(model), model.product, 20
    values = np.random.default_rng(0).random(len(product.rewards))

    def scipy_sweeps():
        for _ in range(repeats):
            (product.rewards + (product.transitions @ values).reshape(-1, 4)).max(axis=1)

    targets = {"ucrl-prm-l1": 5, "ucrl-prm-l1-nested": 5, "ucrl-prm-kl": 10, "ucrl-prm-b": 30}
    for name, target in targets.items():
        run = Run(problem, name, Settings(10**7), 0)
        while run.steps < 5 * 10**6:
            run.advance(5 * 10**6 - run.steps)
        learner = run.learner
        learner.start_episode()

        def our_sweeps(learner=learner):
            for _ in range(repeats):
                learner.planner.sweep(learner.rows, learner.precision, 1)

        times = side_by_side(our_sweeps, scipy_sweeps, rounds=10) / repeats
        at_most(
            f"one sweep of `{name}`, warehouse N=20 K=10, at step 5e6",
            "a SciPy sweep",
            *times,
            target,
        )


def storm():
    def build(path):
        return stormpy.build_model(stormpy.parse_prism_program(str(path)))

    model = load("warehouse", N=100, K=10)
    with tempfile.TemporaryDirectory() as folder:
        export = Path(folder, "warehouse.prism")
        export.write_text(prmdsl.to_prism(model))
        compiling, building, compact = side_by_side(
            lambda: load("warehouse", N=100, K=10),
            lambda: build(export),
            lambda: build(HERE / "warehouse.prism"),
            rounds=3,
        )
        assert build(export).nr_transitions == build(HERE / "warehouse.prism").nr_transitions
    at_most("compiling warehouse N=100 K=10", "Storm building its export", compiling, building, 1)
    at_most("Storm building that export", "Storm on a compact version", building, compact, 5)


def command(*arguments, **environment):
    """Runs prmdsl, and gives its peak memory in MB."""
    words = [sys.executable, "-m", "prmdsl", *map(str, arguments)]
    quiet = {"stdout": subprocess.DEVNULL, "stderr": subprocess.DEVNULL}
    process = subprocess.Popen(words, env=os.environ | environment, **quiet)
    _, status, usage = os.wait4(process.pid, 0)
    process.returncode = status
    assert status == 0, words
    return usage.ru_maxrss >> 10


def scale():
    for name, large, small in (
        ("warehouse", "N=316 K=10", "N=100 K=10"),
        ("riverswim_patrol", "N=200000", "N=20000"),
    ):
        peaks = []

        def check(settings, name=name, peaks=peaks):
            options = [f"--set={setting}" for setting in settings.split()]
            return lambda: peaks.append(command("check", MODELS / f"{name}.prm", *options))

        times = side_by_side(check(large), check(small), rounds=3)
        at_most(
            f"`check`, {name} {large} (peak {max(peaks)} MB)", f"the same at {small}", *times, 15
        )


def waits():
    print_header("Command", "Time")
    with tempfile.TemporaryDirectory() as cache:
        for title in ("the first `learn`, which compiles", "a later `learn`"):
            arguments = "learn", MODELS / "door.prm", "--steps=1000"
            time = seconds(lambda a=arguments: command(*a, NUMBA_CACHE_DIR=cache))
            print_row(f"{title} (door, 1,000 steps)", duration(time))
    print_row("`--help`", duration(seconds(lambda: command("--help"))))
    time = seconds(lambda: command("analyze", MODELS / "warehouse.prm", "--set=N=20", "--set=K=10"))
    print_row("`analyze`, warehouse N=20 K=10 (4,000 states)", duration(time))


if __name__ == "__main__":
    # A child's peak memory starts at its parent's, so `scale` goes before the large models.
    parts = {part.__name__: part for part in (scale, walk, peer, sweep, storm, waits)}
    print_header("Work", "Time", "Baseline", "Its time", "Ratio", "Target", "Met")
    for chosen in sys.argv[1:] or parts:
        parts[chosen]()
