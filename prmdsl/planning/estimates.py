"""Plans on an estimate of a model, which need not communicate or end."""

import dataclasses

import numpy as np
from scipy import sparse

from prmdsl.compiler.transition_tables import Product
from prmdsl.language.ir.objectives import Objective
from prmdsl.model.policies import Deterministic
from prmdsl.numerics.choices import Choices
from prmdsl.numerics.progress import watched
from prmdsl.numerics.refinement import Refinement
from prmdsl.planning import finite_horizon
from prmdsl.support.arrays import Floats

# A discount this near 1 ranks policies as the gain or the total does, and is always well defined.
_LARGEST_DISCOUNT = 1 - 1e-7


def _with_self_loops(product: Product) -> Product:
    matrix = product.transitions
    lack = product.available.ravel() - matrix @ np.ones(matrix.shape[1])
    rows = np.flatnonzero(lack > 0)
    loops = sparse.csr_array((lack[rows], (rows, rows // product.rewards.shape[1])), matrix.shape)
    return dataclasses.replace(product, transitions=sparse.csr_array(matrix + loops))


def best_policy(product: Product, objective: Objective) -> Deterministic:
    """An optimal policy, with no proof. What a row lacks of 1 is a self-loop."""
    if horizon := objective.horizon:
        whole = _with_self_loops(product)
        return watched(lambda: finite_horizon.solve(whole, objective.discount, horizon))[0].policy
    choices, rows = product.choices(min(objective.discount, _LARGEST_DISCOUNT))
    rewards = product.rewards.ravel()[rows]
    if not objective.episodic:  # Without its common part, a reward adds less rounding.
        rewards = rewards - np.median(rewards)
    best = watched(lambda: Refinement(choices).refined(rewards, choices.best(rewards))).policy
    return product.actions_of(rows[best])


def chain_values(
    transitions: sparse.csr_array, leaving: Floats, rewards: Floats, discount: float
) -> Floats:
    """The discounted values of a chain, with no proof. `leaving` is what each row lacks of 1."""
    states = np.arange(len(rewards))
    transitions.sort_indices()
    chain = Choices.of(transitions, states, 1 - discount + discount * leaving, discount)
    return watched(lambda: Refinement(chain).refined(rewards, states)).values
