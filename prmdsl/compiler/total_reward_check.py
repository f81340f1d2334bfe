"""Refuses a return that is ill-defined, and shows the cycle that makes it so."""

import numpy as np
from scipy import sparse

from prmdsl.compiler.counterexamples import Paths
from prmdsl.compiler.reward_distributions import evaluate_reward
from prmdsl.compiler.transition_tables import Machine, Product, World
from prmdsl.compiler.world import world_evaluator
from prmdsl.language.diagnostics import Report, Span
from prmdsl.language.ir.program import Program, Reward
from prmdsl.numerics.graphs import search
from prmdsl.numerics.progress import watched
from prmdsl.numerics.total_reward import DivergenceError
from prmdsl.support.arrays import Ints, owners

_WORDS = {
    "earns": ("a policy can earn without bound", "make the cycle end or stop paying"),
    "loses": ("every policy can lose without bound", "give the cycle a way to a `terminal` state"),
    "oscillates": ("the best sum of rewards has no limit", "make the cycle end or lose a little"),
}


def check_total(
    program: Program, world: World, machine: Machine, product: Product, report: Report
) -> None:
    def examine() -> None:
        total = product.total_reward_problem[0]
        total.require_finite(product.initial.states)
        if total.can_oscillate:
            total.solve()

    try:
        watched(examine)
    except DivergenceError as error:
        paths = Paths(program, world, machine, product)
        rows = product.usable_rows()[error.choices]
        cycle, actions = _cycle(product, rows, error.kind == "loses")
        paid = product.rewards[cycle[0], actions[0]]
        problem, fix = _WORDS[error.kind]
        report.error(
            _payer(paths, cycle[0], actions[0]),
            f"the return is not defined: {problem}",
            f"a run can repeat: {paths.walk(cycle, actions)}",
            f"the first of those steps pays {paid:.6g} on average",
            f"shortest way there: {paths.way(cycle[0])}",
            help=f"{fix}, or declare a `discount` or a `horizon`",
        )


def _cycle(product: Product, rows: Ints, losing: bool) -> tuple[list[int], list[int]]:
    """States and actions among these rows, from the one that pays most and back to it."""
    states, actions = product.rewards.shape
    rewards = product.rewards.ravel()[rows]
    state, action = divmod(int(rows[(-rewards if losing else rewards).argmax()]), actions)
    transitions = product.transitions[rows]
    row, target = rows[owners(transitions.indptr)], transitions.indices
    graph = sparse.csr_array((np.ones(len(row), bool), (row // actions, target)), (states, states))
    parent = search(graph, target[row == state * actions + action])[1]
    path, taken = [state], list[int]()
    while (before := int(parent[path[0]])) >= 0:
        taken.insert(0, int(row[(row // actions == before) & (target == path[0])][0] % actions))
        path.insert(0, before)
    return [state, *path], [action, *taken]


def _payer(paths: Paths, state: int, action: int) -> Span:
    """A reward that this step pays."""
    program, machine = paths.program, paths.machine
    steps = paths.steps_from(state)
    for outcome in steps.outcome[steps.row == action]:
        if machine.rewards.means[outcome]:
            row = np.searchsorted(machine.starts, outcome, side="right") - 1
            reward: Reward | None = (
                program.machine.rules[machine.rule[row]].outcomes[machine.outcome[outcome]].reward
            )
            if reward:
                return reward.span
    entries = steps.entry[steps.row == action]
    pair = np.full(len(entries), paths.product.observation[state] * paths.world.actions + action)
    step = world_evaluator(
        program, paths.world.states, pair, paths.world.transitions.indices[entries]
    )
    sizes = {
        r.span: np.abs(evaluate_reward(r, step, step.rows).means).max() for r in program.rewards
    }
    return max(sizes, key=sizes.__getitem__, default=program.machine.span)
