"""Decides when `infer-prm` explores.

Every machine is owed some walks for each pair of a state and a label: when it is new, and again
whenever the steps double. One that predicts every reward needs no more. A random one can be wrong
in ways that only many steps show, so it also gets a share of the steps. That share falls as
t^(-1/3) while the machine is in doubt, and much faster once it has stood unchanged.
"""

from prmdsl.model.knowledge.hidden_structure import HiddenStructure

# The walks owed for each pair of a state and a label: by a new machine, and as the steps double.
_FIRST_TESTS, _LATER_TESTS = 6, 2
# Times t^(-1/3), the share of steps for a random machine, and for a controller that is not paid.
_IF_RANDOM, _IF_UNPAID = 7, 35
# The other steps follow the controller, since only they can refute what the machine promises.
_GREATEST_SHARE = 0.75
# A controller is not paid if it has waited this many times as long as it usually does.
_LONG_WAIT = 10
_SOME_PAYS = 5


class Schedule:
    """`patience` is the usual limit on the steps of a walk.

    The learner sets `fits_badly` while some sequence of labels pays more than is predicted, and
    `misses_a_reward` while it seeks the highest one.
    """

    def __init__(self, structure: HiddenStructure, patience: int) -> None:
        self._structure, self._patience = structure, patience
        self.is_random = self.fits_badly = self.misses_a_reward = False
        self._steps, self._states, self._changed_at = 0, 1, 0
        # With only costs the end is the prize, and a run that never ends has none.
        self._has_prize = structure.highest_reward > 0 or structure.episodic
        self._owed_walks, self._next_debt = 0, 1
        self._owed_steps, self._is_paying_steps = 0.0, False
        self._exploited, self._pays, self._wait, self._usual_wait = 0, 0, 0, 0.0

    @property
    def is_due(self) -> bool:
        return self._owed_walks > 0 or self._owed_steps > 0

    @property
    def is_settled(self) -> bool:
        """Whether further steps are unlikely to change the machine."""
        is_recent = self.is_random and self._steps < 4 * self._changed_at
        return not (self._owed_walks or is_recent or self.fits_badly or self._is_unpaid())

    @property
    def is_nearly_right(self) -> bool:
        """Whether the machine is random, and its controller has been paid again and again."""
        return self.is_random and self._pays >= _SOME_PAYS and not self._is_unpaid()

    def _is_unpaid(self) -> bool:
        longest = max((2 + self._states) * self._patience, _LONG_WAIT * self._usual_wait)
        return self._wait > longest and self._has_prize

    def _share(self) -> float:
        rate = 0.0
        if self._is_unpaid():  # Where the world pays, it may be best to ignore the machine.
            rate = _IF_RANDOM if self._structure.world_pays else _IF_UNPAID
        elif self.misses_a_reward:
            rate = _IF_RANDOM
        elif self.is_random:
            rate = _IF_RANDOM * (1 if self.fits_badly else self._changed_at / self._steps) ** 0.5
        return float(min(rate / self._steps ** (1 / 3), _GREATEST_SHARE))

    def adopt(self, states: int, is_random: bool, is_new: bool, has_changed: bool) -> None:
        """Takes note of a machine that has just been inferred. A new one is owed tests."""
        if has_changed:
            self._changed_at, self.fits_badly, self._pays = self._steps, False, 0
        self._states, self.is_random = states, is_random
        if is_new:
            self._owed_walks, self._wait = _FIRST_TESTS * states * self._structure.labels, 0

    def count_exploiting_step(self) -> None:
        self._wait, self._exploited = self._wait + 1, self._exploited + 1

    def count_pay(self) -> None:
        self._usual_wait += (self._wait - self._usual_wait) / 8
        self._wait, self._pays = 0, self._pays + 1

    def advance_to(self, steps: int, has_walked: bool) -> None:
        """Only steps that exploit run up a debt, so they always come round again."""
        if has_walked and self._is_paying_steps:
            self._owed_steps -= steps - self._steps
        self._steps = steps
        if self._exploited:
            share = self._share()
            self._owed_steps += self._exploited * share / (1 - share)
            self._exploited = 0
        if steps >= self._next_debt:
            tests = _LATER_TESTS * self._states * self._structure.labels
            self._owed_walks, self._next_debt = max(self._owed_walks, tests), 2 * steps

    def begin_bout(self, walks: int) -> None:
        self._is_paying_steps = self._owed_steps > 0
        self._owed_walks = max(self._owed_walks - walks, 0)
