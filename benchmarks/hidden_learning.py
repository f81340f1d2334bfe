"""Measures the learners for a hidden machine. It prints the manual's tables.

    python benchmarks/hidden_learning.py [PART]... [--runs N] [--jobs J]

`regret` compares `belief-prm` with `psrl-prm`, which sees the state. `infer` rates the best guesses
of `infer-prm`, and is the only part with times. The others are slow, and run only when named:
`long` runs `infer-prm` and `ucrl-prm-kl` for a million steps, `stuck` runs `belief-prm` on every
bundled model, and `family` runs both hidden learners on random tasks.

The late loss is the regret of a run's second half, as a share of what the optimum earns meanwhile.
"""

import argparse
import functools
import sys
import time
import warnings
from concurrent.futures import ProcessPoolExecutor

import numpy as np
from common import HERE, MODELS, load, print_header, print_row

import prmdsl
from prmdsl.experiments.problem import Problem, Settings
from prmdsl.experiments.report import estimate
from prmdsl.experiments.run import run_learner
from prmdsl.learners.spec import resolve
from prmdsl.support.cores import usable_cores

sys.path.append(str(HERE.parent))
from tests.support.hidden_tasks import ENDINGS, random_task

HIDDEN = "belief-prm", "infer-prm"
STEPS = {
    "two_rooms": 20_000,
    "office/errand": 20_000,
    "laundry": 100_000,
    "office/patrol": 100_000,
    "office/deliver": 100_000,
}


@functools.cache
def problem_of(name, hidden):
    """`name` is that of a bundled model, or the arguments of a random task."""
    model = load(name) if isinstance(name, str) else prmdsl.loads(random_task(*name))
    with warnings.catch_warnings(action="ignore"):  # Some bounds stay wide.
        return Problem.of(model, hidden=hidden)


@functools.cache
def compile_kernels(learner):
    run_learner(problem_of("door", True), resolve(learner), Settings(500, hidden=True), 0)


def one_run(name, learner, steps, number):
    """The result, and its CPU seconds with the best guess."""
    hidden = learner in HIDDEN
    problem = problem_of(name, hidden)
    if hidden:
        compile_kernels(learner)
    started = time.process_time()
    result = run_learner(problem, resolve(learner), Settings(steps, seed=1, hidden=hidden), number)
    return result, time.process_time() - started


def runs_of(pool, name, learner, steps, runs):
    return zip(
        *pool.map(functools.partial(one_run, name, learner, steps), range(runs)), strict=True
    )


def late_loss(result):
    start = result.checkpoints.searchsorted(result.steps // 2)
    counts = result.step_curve if result.episode_curve is None else result.episode_curve
    earned = abs(result.optimum) * max(counts[-1] - counts[start], 1)
    # With no discount, the gaps add up to the same regret with less noise.
    has_gaps = result.gap_regret_curve is not None and result.discount == 1
    curve = result.gap_regret_curve if has_gaps else result.regret_curve
    return (curve[-1] - curve[start]) / earned


def guess_share(result):
    return 1 - (result.optimum - result.best_guess_score) / abs(result.optimum)


def regret(pool, runs):
    print_header("Steps on `laundry`", "`belief-prm`, hidden", "`psrl-prm`, seen", "Ratio")
    for steps in (10**5, 10**6):
        hidden, seen = (
            [result.regret for result in next(runs_of(pool, "laundry", learner, steps, runs))]
            for learner in ("belief-prm", "psrl-prm")
        )
        print_row(f"{steps:,}", estimate(hidden), estimate(seen), f"{sum(hidden) / sum(seen):.2f}")


def infer(pool, runs):
    print_header("Model", "Steps", "Best guess, median", "Worst", "CPU seconds, median", "Most")
    for name, steps in STEPS.items():
        results, seconds = runs_of(pool, name, "infer-prm", steps, runs)
        shares = list(map(guess_share, results))
        figures = f"{np.median(shares):.1%}", f"{min(shares):.1%}"
        print_row(
            f"`{name}`", f"{steps:,}", *figures, f"{np.median(seconds):.1f}", f"{max(seconds):.1f}"
        )


def long(pool, runs):
    print_header("Model", "Learner", "Regret at 1e5", "At 5e5", "At 1e6", "Late loss", "Worst")
    for name in [*STEPS, "gold_mine"]:
        for learner in ("infer-prm", "ucrl-prm-kl"):
            results, _ = runs_of(pool, name, learner, 10**6, runs)
            curves = [np.interp([1e5, 5e5, 1e6], r.checkpoints, r.regret_curve) for r in results]
            regrets = (f"{x:,.0f}" for x in np.mean(curves, axis=0))
            losses = list(map(late_loss, results))
            figures = f"{np.mean(losses):.1%}", f"{max(losses):.1%}"
            print_row(f"`{name}`", f"`{learner}`", *regrets, *figures)


def stuck(pool, runs):
    paths = sorted(path for path in MODELS.rglob("*.prm") if path.stem != "floor")
    print_header("Model", "Late loss, worst", "Best guess, worst")
    for name in (path.relative_to(MODELS).with_suffix("").as_posix() for path in paths):
        results, _ = runs_of(pool, name, "belief-prm", 400_000, runs)
        loss, guess = max(map(late_loss, results)), min(map(guess_share, results))
        print_row(f"`{name}`", f"{loss:.1%}", f"{guess:.1%}")


def family(pool, runs):
    """One run on each of `runs` tasks with each ending."""
    print_header(
        "Learner", "Machines", "Late loss, median", "Worst", "Best guess, worst", "Above 97%"
    )
    for learner in HIDDEN:
        for is_random in (False, True):
            tasks = [(100 + seed, is_random, ending) for seed in range(runs) for ending in ENDINGS]
            run = functools.partial(one_run, learner=learner, steps=10**5, number=0)
            results = [result for result, _ in pool.map(run, tasks)]
            losses, shares = (np.array([*map(f, results)]) for f in (late_loss, guess_share))
            print_row(
                f"`{learner}`",
                "random" if is_random else "deterministic",
                f"{np.median(losses):.1%}",
                f"{losses.max():.1%}",
                f"{shares.min():.1%}",
                f"{np.sum(shares > 0.97)} of {len(tasks)}",
            )
            for task, loss, share in zip(tasks, losses, shares, strict=True):
                if loss > 0.2 or share < 0.97:
                    print(f"task {task} loses {loss:.1%}, guesses {share:.1%}", file=sys.stderr)


if __name__ == "__main__":
    parts = {part.__name__: part for part in (regret, infer, long, stuck, family)}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("parts", nargs="*", metavar="PART", default=["regret", "infer"])
    parser.add_argument("--runs", type=int, default=10)
    parser.add_argument("--jobs", type=int, default=usable_cores())
    arguments = parser.parse_args()
    if unknown := set(arguments.parts) - parts.keys():
        parser.error(f"there is no part {unknown.pop()}; the parts are {', '.join(parts)}")
    with ProcessPoolExecutor(arguments.jobs) as workers:
        for chosen in arguments.parts:
            parts[chosen](workers, arguments.runs)
