"""Measures each speed beside its baseline in one run, and prints the table of docs/performance.md.

python benchmarks/speed.py [PART ...]

The part `peer` installs a package, so it runs only when it is named.
"""

import functools
import os
import subprocess
import sys
import tempfile
from pathlib import Path
from unittest import mock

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
import prmdsl.learners.model_based.learner as learner_module
from prmdsl.compiler.transition_tables import product_transitions
from prmdsl.experiments.problem import Problem, Settings
from prmdsl.experiments.run import start_run
from prmdsl.learners.factory import run_generators
from prmdsl.learners.model_based.average_reward_planner import RELATIVE
from prmdsl.learners.spec import resolve

PEER_CAP_SECONDS = 60


def slower(work, baseline, ours, theirs):
    print_row(work, duration(ours), baseline, duration(theirs), f"{ours / theirs:.2f}x the time")


def faster(work, baseline, ours, theirs, capped=False):
    ratio = f"{'over ' if capped else ''}{theirs / ours:,.0f}x faster"
    print_row(work, duration(ours), baseline, duration(theirs), ratio)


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
    planners = dict.fromkeys(("ucrl-prm-l1", "ucrl-prm-b", "ucrl-prm-kl"), 8)
    for name, power in (planners | {"q-learning": 7, "crm": 7}).items():
        times = side_by_side(
            lambda name=name, power=power: prmdsl.learn(model, name, 10**power),
            lambda power=power: bare_walk(*tables, 10**power),
            rounds=3,
        )
        slower(f"`{name}`, riverswim_patrol, 1e{power} steps", "a bare Numba walk", *times)


def episodes():
    """The target is at most 30 times the time of Q-learning, with a tenth more regret at most."""
    floor = prmdsl.load(HERE / "shapes/floor.prm")
    for name, model in {"taxi": load("taxi"), "craft": load("craft"), "floor": floor}.items():
        works = [
            functools.partial(prmdsl.learn, model, learner, 10**6)
            for learner in ("ucrl-prm-kl", "q-learning")
        ]
        slower(f"`ucrl-prm-kl`, {name}, 1e6 steps", "`q-learning`", *side_by_side(*works, rounds=3))


def replanning():
    """Sets local replanning against a full plan after every epoch. The target is 5 times faster."""
    for name, model in {
        "warehouse N=20 K=10": load("warehouse", N=20, K=10),
        "taxi": load("taxi"),
    }.items():
        prmdsl.learn(model, "ucrl-prm-kl", 10)
        local = prmdsl.learn(model, "ucrl-prm-kl", 10**6)
        with mock.patch.object(learner_module, "_FREE_BACKUPS", 10**15):
            full = prmdsl.learn(model, "ucrl-prm-kl", 10**6)
        faster(
            f"`ucrl-prm-kl`, {name}, 1e6 steps (gap regret {local.gap_regret:,.0f})",
            f"a full plan after every epoch ({full.gap_regret:,.0f})",
            local.seconds,
            full.seconds,
        )


class Idle:
    def __init__(self, structure, rng):
        self.count = 0

    def act(self, q, o):
        self.count += 1
        return self.count // 3 % 2

    def observe(self, q, o, a, reward, next_q, next_o):
        pass


def harness():
    def bare():
        learner = Idle(None, None)
        for _ in range(10**6):
            learner.observe(0, 0, learner.act(0, 0), 0.0, 0, 0)

    for name in ("laundry", "courier"):
        model = load(name)
        ours, theirs = side_by_side(lambda m=model: prmdsl.learn(m, Idle, 10**6), bare, rounds=5)
        work = f"an idle Python learner, {name}, 1e6 steps"
        print_row(
            work,
            duration(ours),
            "its calls alone",
            duration(theirs),
            f"{ours - theirs:.2f} µs more a step",
        )


def peer():
    for name in ("riverswim_patrol", "laundry"):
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
        baseline = "the peer's UCRL2"
        if capped:
            baseline += f", stopped after {visits.sum():,} steps"
        for learner, ours in zip(learners, np.median(before + rounds(), axis=0), strict=True):
            faster(f"`{learner}`, {name}, 1e6 steps", baseline, ours, theirs, capped)


def sweep():
    model = load("warehouse", N=20, K=10)
    problem, product, repeats = Problem.of(model), model.product, 20
    moves = product_transitions(model.world, model.machine, product)
    values = np.random.default_rng(0).random(len(product.rewards))

    def scipy_sweeps():
        for _ in range(repeats):
            (product.rewards + (product.transitions @ values).reshape(-1, 4)).max(axis=1)

    for name in ("ucrl-prm-l1", "ucrl-prm-l1-nested", "ucrl-prm-kl", "ucrl-prm-b"):
        run = start_run(problem, moves, resolve(name), Settings(10**6), run_generators(0, 0))
        while run.steps < 10**6:
            run.advance(10**6 - run.steps)
        learner = run.learner
        learner.start_epoch()

        def our_sweeps(learner=learner):
            for _ in range(repeats):
                precision = learner.planner.precision
                learner.planner.sweeps.run(learner.sets, learner.counts, RELATIVE, precision, 1)

        times = side_by_side(our_sweeps, scipy_sweeps, rounds=10) / repeats
        slower(
            f"one sweep of `{name}`, warehouse N=20 K=10, at step 1e6",
            "a SciPy sweep",
            *times,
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
    slower("compiling warehouse N=100 K=10", "Storm building its export", compiling, building)
    slower("Storm building that export", "Storm on a compact version", building, compact)


def draws():
    def build():
        return stormpy.build_model(stormpy.parse_prism_program(str(HERE / "sysadmin.prism")))

    assert build().nr_transitions == load("sysadmin", N=10).product.transitions.nnz
    times = side_by_side(lambda: load("sysadmin", N=10), build, rounds=3)
    slower("compiling sysadmin N=10", "Storm building the same", *times)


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
        slower(f"`check`, {name} {large} (peak {max(peaks)} MB)", f"the same at {small}", *times)


def first():
    """The target is at most 4 times the time of a later `learn`."""
    for name, steps in (
        ("door", 10**6),
        ("frozen_lake", 1000),
        ("frozen_lake", 10**6),
        ("laundry", 10**6),
        ("taxi", 10**6),
    ):
        with tempfile.TemporaryDirectory() as cache:
            arguments = "learn", MODELS / f"{name}.prm", f"--steps={steps}"
            work = functools.partial(command, *arguments, NUMBA_CACHE_DIR=cache)
            cold, warm = seconds(work), side_by_side(work, rounds=2)[0]
        slower(f"the first `learn`, {name}, {steps:,} steps", "a later one", cold, warm)


def waits():
    print_header("Command", "Time")
    print_row("`--help`", duration(seconds(lambda: command("--help"))))
    time = seconds(lambda: command("analyze", MODELS / "warehouse.prm", "--set=N=20", "--set=K=10"))
    print_row("`analyze`, warehouse N=20 K=10 (4,000 states)", duration(time))


if __name__ == "__main__":
    # A child's peak memory starts at its parent's, so `scale` goes before the large models.
    parts = {
        part.__name__: part
        for part in (
            scale,
            walk,
            episodes,
            replanning,
            harness,
            peer,
            sweep,
            storm,
            draws,
            first,
            waits,
        )
    }
    print_header("Work", "Time", "Baseline", "Its time", "Ratio")
    for chosen in sys.argv[1:] or [name for name in parts if name != "peer"]:
        parts[chosen]()
