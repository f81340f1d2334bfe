"""What is maximised."""

import numbers
from dataclasses import dataclass
from typing import Literal

from prmdsl.support.errors import InputError, whole_number

LONGEST_HORIZON = 10**9
# Where nothing else ends an episode, a simulation cuts it after this many steps.
EPISODE_LIMIT = 1000


@dataclass(frozen=True)
class Objective:
    """The long-run `average` reward, or the `return`: the discounted sum of one episode."""

    name: Literal["average", "return"] = "average"
    discount: float = 1.0
    horizon: int | None = None

    @property
    def is_return(self) -> bool:
        return self.name == "return"

    @property
    def is_total(self) -> bool:
        """Whether a run may gather undiscounted rewards for ever."""
        return self.is_return and self.discount == 1 and self.horizon is None

    @property
    def measure(self) -> str:
        """What a policy's worth is called."""
        return "value" if self.is_return else "gain"

    def episode_length(self, limit: object) -> int | None:
        """The most steps in an episode, given the user's `episode_limit` or None."""
        if limit is not None and not self.is_return:
            raise InputError("an episode limit needs a model with `terminal` or `discount`")
        if limit is not None and self.horizon:
            raise InputError("the horizon ends this model's episodes, so they take no limit")
        if limit is not None:
            return whole_number("the episode limit", limit, 1)
        return (self.horizon or EPISODE_LIMIT) if self.is_return else None

    def __str__(self) -> str:
        parts = [self.name, *[f"discount {self.discount:.15g}"] * (self.discount < 1)]
        return ", ".join(parts + [f"horizon {self.horizon or 0:,}"] * bool(self.horizon))


def checked_discount(value: object) -> float:
    if isinstance(value, bool) or not isinstance(value, numbers.Real) or not 0 <= float(value) <= 1:
        raise InputError(f"the discount must be a number from 0 to 1, not {value!r}")
    return float(value)


def checked_horizon(value: object) -> int:
    return whole_number("the horizon", value, 1, LONGEST_HORIZON)
