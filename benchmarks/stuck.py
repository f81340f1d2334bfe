"""Looks for runs that have stopped learning, on generated models under each objective.

python benchmarks/stuck.py [MODELS_OF_EACH_FAMILY]

For the average reward, a run is stuck if its second half loses at least 80% of what its first half
did, and at least 5% of what random actions lose. For a return, it is stuck if an episode of its
last quarter loses a fifth of what one of random actions does, or of the optimum if that is less.
Such a run is made ten times longer, up to twice, since it may only be exploring. The longest is
only slow, and is marked so, if that loss is under half of that in its second quarter.
"""

import contextlib
import sys

import numpy as np
from common import HERE, print_header, print_row

import prmdsl
from prmdsl.experiments.problem import Problem, Settings
from prmdsl.experiments.run import run_learner
from prmdsl.language.ir.objectives import EPISODE_LIMIT
from prmdsl.learners.spec import resolve

sys.path.append(str(HERE.parent))
from tests.support.episodic import random_process
from tests.support.families import drifting_chain, random_grid
from tests.support.traps import far_reward, large_penalty, rare_prize, toll_road

LEARNERS = ["ucrl-prm-kl", "psrl-prm", "ucrl-prm-rules"]
RANDOM = "q-learning(epsilon=1)"
STEPS = [10**4, 10**5, 10**6]
# The arguments of `loads`, and the episode limit.
OBJECTIVES = {
    "a total": ({}, None),
    "a total, cut after 30 steps": ({}, 30),
    "a discount of 0.95": ({"discount": 0.95}, None),
    "a horizon of 15": ({"horizon": 15}, None),
}


def ending_tasks(seed):
    yield "process", random_process(seed).replace("0.001", "0.05")
    yield "lake", random_grid(seed, [3, 4, 5])
    yield "costly lake", random_grid(seed, [3, 4, 5], "costs")
    yield "chain", drifting_chain(seed, 10, episodic=True)
    yield "rare prize", rare_prize(seed)
    yield "large penalty", large_penalty(seed)
    yield "toll road", toll_road(seed)


def far_tasks(seed):
    yield "far reward", far_reward(seed)


def endless_tasks(seed):
    yield "lake", random_grid(seed, [3, 4, 5], "repeat")
    yield "costly lake", random_grid(seed, [3, 4, 5], "repeat with a penalty")
    yield "chain", drifting_chain(seed, 10, episodic=False)


def halves(problem, name, settings):
    result = run_learner(problem, resolve(name), settings, 0)
    first = result.gap_regret_curve[result.checkpoints.searchsorted(settings.steps // 2)]
    return first, result.gap_regret - first


def losses(problem, name, settings):
    """The regret of an episode in the second quarter, and in the last."""
    result = run_learner(problem, resolve(name), settings, 0)
    ends = result.checkpoints.searchsorted(settings.steps * np.array([0.25, 0.5, 0.75, 1]))
    lost = np.diff(result.gap_regret_curve[ends])
    if problem.objective.discount < 1:  # Gap regret then overstates the loss, but has no noise.
        lost = np.minimum(lost, np.diff(result.regret_curve[ends]))
    return (lost / np.diff(result.episode_curve[ends]).clip(1))[::2]


def verdict(problem, name, settings):
    """None if the learner has learned, and otherwise "stuck" or "slow"."""
    if problem.objective.episodic:
        scale = losses(problem, RANDOM, Settings(10**5, **settings))[1]
        scale = min(scale, abs(problem.optimum) or 1)
        for steps in STEPS:
            early, late = losses(problem, name, Settings(steps, **settings))
            if late < 0.2 * scale or scale < 1e-12:
                return None
        return "slow" if late < early / 2 else "stuck"
    for steps in STEPS:
        first, second = halves(problem, name, Settings(steps, **settings))
        if second < 0.8 * first or second <= 1e-9 * steps:
            return None
        if second < 0.05 * halves(problem, RANDOM, Settings(steps, **settings))[1]:
            return None
    return "stuck"


def search(title, tasks, options, limit, count, unknown_rewards):
    settings = {"episode_limit": limit, "unknown_rewards": unknown_rewards}
    # The last one does not take unknown rewards.
    learners = LEARNERS[:-1] if unknown_rewards else LEARNERS
    models, stuck = 0, {name: [] for name in learners}
    for seed in range(count):
        for family, text in tasks(seed):
            # A generated model may not communicate, or may have no finite optimum.
            with contextlib.suppress(prmdsl.ModelError):
                model = prmdsl.loads(text, **options)
                steps = getattr(prmdsl.solve(model), "expected_steps", None)
                if steps and steps > (limit or EPISODE_LIMIT):
                    continue  # Even the optimal policy would be cut.
                problem = Problem.of(model, map(resolve, LEARNERS))
                models += 1
                for name in learners:
                    if found := verdict(problem, name, settings):
                        stuck[name].append(f"{family} {seed} ({found})")
    cells = (", ".join(stuck.get(name, ["-"])) or "none" for name in LEARNERS)
    print_row(title, "unknown" if unknown_rewards else "known", models, *cells)


if __name__ == "__main__":
    count = int(sys.argv[1]) if sys.argv[1:] else 3
    print_header("Objective", "Rewards", "Models", *(f"`{name}`" for name in LEARNERS))
    for unknown in (False, True):
        search("the average reward", endless_tasks, {}, None, count, unknown)
        for title, (options, limit) in OBJECTIVES.items():
            search(title, ending_tasks, options, limit, count, unknown)
        search("a discount of 0.9", far_tasks, {"discount": 0.9}, None, count, unknown)
