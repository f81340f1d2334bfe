"""The best guess: the optimal policy of the model that a run's counts estimate.

The estimate uses what the learner was given: a flat learner's counts are not pooled across machine
states. A step of which nothing is known stays where it is, and pays the lowest reward.
"""

import dataclasses
from typing import Any

import numpy as np
from scipy import sparse

from prmdsl.compiler.firing import NO_RULE
from prmdsl.compiler.transition_tables import ProductTransitions
from prmdsl.experiments.ledger import Ledger
from prmdsl.experiments.problem import Problem
from prmdsl.learners.factory import knowledge_of
from prmdsl.model.controller import Controller
from prmdsl.model.knowledge.structure import Knowledge
from prmdsl.model.policies import Deterministic
from prmdsl.planning.estimates import best_policy
from prmdsl.support.arrays import Floats, Ints, owners


def _ratio(amounts: Floats | Ints, part: Ints, counts: Ints, whole: Ints) -> Floats:
    """For each transition, the amounts in its `part` divided by the counts in its `whole`."""
    with np.errstate(invalid="ignore"):
        return np.asarray(np.bincount(part, amounts)[part] / np.bincount(whole, counts)[whole])


def _estimates(
    problem: Problem,
    transitions: ProductTransitions,
    ledger: Ledger,
    knowledge: Knowledge,
    rewards_known: bool,
) -> tuple[Floats, Floats]:
    """The probability and the reward of each transition, or NaN where nothing was counted."""
    machine, counts = problem.machine, ledger.counts
    if knowledge == "flat":
        probability = _ratio(counts, np.arange(len(counts)), counts, transitions.row)
        if rewards_known:
            return probability, problem.product.rewards.ravel()[transitions.row]
        return probability, _ratio(ledger.reward_sums, transitions.row, counts, transitions.row)

    world_row = owners(problem.world.transitions.indptr)[transitions.entry]
    machine_row = owners(machine.starts)[transitions.outcome]
    idle = machine.rule[machine_row] == NO_RULE
    tau = np.where(
        idle | (knowledge == "machine") | (len(machine.states) == 1),
        machine.probability[transitions.outcome],
        _ratio(counts, transitions.outcome, counts, machine_row),
    )
    if rewards_known:
        means = np.bincount(owners(machine.starts), machine.probability * machine.rewards.means)
        reward: Floats = means[machine_row].astype(float)
        reward += problem.world.rewards.means[transitions.entry] if problem.world.rewards else 0
    elif problem.world.rewards:
        reward = _ratio(ledger.reward_sums, transitions.row, counts, transitions.row)
    else:
        reward = np.where(idle, 0, _ratio(ledger.reward_sums, machine_row, counts, machine_row))
    return _ratio(counts, transitions.entry, counts, world_row) * tau, reward


def best_guess(
    problem: Problem,
    transitions: ProductTransitions,
    ledger: Ledger,
    learner: Any,
    rewards_known: bool,
) -> Deterministic | Controller | None:
    if problem.hidden:
        return problem.hidden.best_guess(problem.world, learner)
    if (knowledge := knowledge_of(learner)) == "rules":  # Only it knows which steps are alike.
        pair, target, probability, reward = learner.estimate()
    else:
        pair, target = transitions.row, transitions.target
        probability, reward = _estimates(problem, transitions, ledger, knowledge, rewards_known)
    probability = np.nan_to_num(probability)
    product, objective = problem.product, problem.objective
    states, rows = len(product.terminal), product.rewards.size
    lowest = min(problem.structure.lowest_reward, 0 if objective.episodic else np.inf)
    weighted = probability * np.nan_to_num(reward, nan=lowest)
    unknown = product.available.ravel() - np.bincount(pair, probability, rows)
    rewards = np.bincount(pair, weighted, rows) + lowest * np.where(unknown > 1e-12, unknown, 0)
    estimate = dataclasses.replace(
        product,
        transitions=sparse.csr_array((probability, (pair, target)), (rows, states)),
        rewards=rewards.reshape(states, -1),
    )
    return best_policy(estimate, objective)
