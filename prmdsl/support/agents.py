"""A learner whose every step is compiled, as the simulator's kernel sees it."""

from typing import Protocol

from prmdsl.support.jit import by_class


class Agent(Protocol):
    """A named tuple of arrays. `age` counts the steps of the episode so far."""

    def act(self, state: int, age: int, uniform: float) -> int:
        """The action in a product state, or -1 if its values are no longer numbers."""

    def observe(self, state: int, age: int, action: int, reward: float, following: int) -> None: ...


@by_class
def act(agent: Agent, state: int, age: int, uniform: float) -> int:
    return agent.act(state, age, uniform)


@by_class
def observe(agent: Agent, state: int, age: int, action: int, reward: float, following: int) -> None:
    agent.observe(state, age, action, reward, following)
