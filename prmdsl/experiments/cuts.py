"""How regret counts an episode that the limit cuts after L steps, in a state s.

The regret of an episode is `benchmark[start] - (return + credit[s])`, where the benchmark is what
the optimal policy expects for the bracket. So the optimal policy has no expected regret.

Under a discount the credit is the remainder, `discount**L * V(s)`. No function of s alone will do
for V, since an idle policy may be cut in the same state as the best one. So V is the value of going
on as the learner has been acting, and a fixed policy's regret is its loss in value at any limit.
`cut_rule` credits V*, and `RemainingLoss` gives what to take off that.

With no discount that would spare a learner which wanders, and could charge one without bound. So
the limit is a deadline: the rewards to come are lost, and the costs, `min(V*(s), 0)`, are charged.
The same holds where the machine is hidden, as a learner then does not act by the state.
"""

import dataclasses
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from prmdsl.compiler.transition_tables import Product
from prmdsl.language.ir.objectives import Objective
from prmdsl.model.policies import Policy
from prmdsl.planning.chains import under
from prmdsl.planning.estimates import chain_values
from prmdsl.support.arrays import Floats, Ints

# Smaller shares of a value are lost in the solver's rounding.
ROUNDING = 1e-12
_ENOUGH_VISITS = 100


class CutRule(NamedTuple):
    """`credit` is by the last state of an episode, and `benchmark` by its first."""

    credit: Floats
    benchmark: Floats


def _left_at_the_cut(product: Product, policy: Policy, values: Floats, length: int) -> Floats:
    """From each state, the mean of `max(V*, 0)` after `length` steps of the policy."""
    chain, left = under(product, np.asarray(policy))[0], values.clip(min=0)
    negligible = ROUNDING * left.max()
    for _ in range(length):
        left = chain @ left
        if left.max() <= negligible:
            return np.zeros(len(values))
    return np.asarray(left)


def cut_rule(
    product: Product,
    objective: Objective,
    length: int,
    policy: Policy,
    values: Floats,
    is_deadline: bool,
) -> CutRule:
    """`policy` and `values` are the optimal ones."""
    weight = objective.discount**length
    if objective.horizon or weight < ROUNDING:
        return CutRule(np.zeros_like(values), values)
    if not is_deadline:
        return CutRule(weight * values, values)
    left = _left_at_the_cut(product, policy, values, length)
    return CutRule(weight * values.clip(max=0), values - weight * left)


class RemainingLoss:
    """What a learner would lose against the optimum if it went on as it has been acting.

    In each state it takes the actions as often as it did in the last stretch of steps, with earlier
    ones to make up enough visits. From a state where it has never acted, each step loses the mean
    gap of the last stretch.

    A few visits mislead: a random policy that waited until the cut looks as if it waited for ever.
    So a cut is valued anew after each stretch, until its state has had enough visits.
    """

    def __init__(self, product: Product, discount: float, values: Floats, gaps: Floats) -> None:
        gaps = np.where(product.available, gaps.reshape(product.rewards.shape), 0)
        self._product, self._discount = dataclasses.replace(product, rewards=gaps), discount
        worst = min(0.0, product.rewards[product.available].min()) / (1 - discount)
        self._most = np.where(product.terminal, 0, values - worst).clip(min=0)
        self._counted, self._recent = np.zeros((2, *product.rewards.shape))
        self._loss: Floats | None = None
        self._open_cuts, self._closed_loss = np.zeros(len(values)), 0.0

    def add(self, states: Ints) -> None:
        """Episodes were cut in these states."""
        np.add.at(self._open_cuts, states, 1)

    def total(self, count_visits: Callable[[], Floats]) -> float:
        """The loss after all the cuts so far. `count_visits` counts each (s, a) of the run."""
        if not self._open_cuts.any():
            return self._closed_loss
        stretch = count_visits().reshape(self._counted.shape) - self._counted
        # A stretch has a step for each state, so that a large model is not solved too often.
        if self._loss is None or stretch.sum() >= len(stretch):
            lacking = (_ENOUGH_VISITS - stretch.sum(axis=1)).clip(min=0)
            kept = (lacking / self._recent.sum(axis=1).clip(min=1)).clip(max=1)
            self._recent = stretch + kept[:, None] * self._recent
            self._counted += stretch
            self._loss = self._solved((stretch * self._product.rewards).sum() / stretch.sum())
            is_known = self._counted.sum(axis=1) >= _ENOUGH_VISITS
            self._closed_loss += float((self._open_cuts * self._loss)[is_known].sum())
            self._open_cuts[is_known] = 0
        return self._closed_loss + float((self._open_cuts * self._loss).sum())

    def _solved(self, mean_gap: float) -> Floats:
        discount, visits = self._discount, self._recent.sum(axis=1)
        has_acted, policy = visits > 0, self._recent / visits.clip(min=1)[:, None]
        loss = np.where(has_acted, 0, self._most.clip(max=mean_gap / (1 - discount)))
        chain, gaps = under(self._product, policy)
        chain = chain[has_acted]
        losses = gaps[has_acted] + discount * (chain @ loss)
        if losses.any():
            leaving = chain @ (~has_acted).astype(float)
            loss[has_acted] = chain_values(chain[:, has_acted], leaving, losses, discount)
        return loss


def credited_return(
    product: Product, policy: Policy, length: int, credit: Floats, discount: float = 1.0
) -> float:
    """The expected return of `length` steps of a policy, with the credit for a cut."""
    (chain, rewards), values = under(product, np.asarray(policy)), credit / discount**length
    for _ in range(length):
        later, values = values, rewards + discount * (chain @ values)
        if (values == later).all():
            break
    return product.initial.mean(values)
