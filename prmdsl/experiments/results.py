"""What comes out of one run of a learner."""

from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from prmdsl.model.controller import Controller
from prmdsl.model.policies import Deterministic, Policy
from prmdsl.support.arrays import Floats, Ints
from prmdsl.support.summary import Summarised
from prmdsl.support.version import __version__, code_hash

_FIGURES = (
    *("algorithm", "run", "regret", "gap_regret", "regret_per_episode", "cut_episodes"),
    *("replans", "episodes", "policy_gain", "best_guess_gain", "seconds"),
)
_EPISODIC_FIGURES = ("policy_value", "best_guess_value", "task_episodes", "steps")


class Provenance(NamedTuple):
    """What made a run. `learner_source` is the hash of a user's own learner.

    A run of format 1 has only the version.
    """

    version: str
    code: str | None
    numpy: str | None
    learner_source: str | None

    @staticmethod
    def here(learner_source: str | None) -> "Provenance":
        return Provenance(__version__, code_hash(), np.__version__, learner_source)


@dataclass(frozen=True, eq=False, repr=False)
class LearningResult(Summarised):
    """One run of a learner. A figure that does not apply to the objective is None.

    On a task that ends, compare learners by `regret_per_episode`, or by `regret` after the same
    number of episodes. In a number of steps, a learner that stalls finishes few episodes, and so
    has little regret.

    Attributes:
        algorithm: The learner's name, with its options.
        run: The number of the run, from 0.
        steps: The number of steps taken.
        gain, value: The optimum, for the average reward or for a return.
        regret: The reward lost against the optimum. For a return, it sums the finished episodes.
        gap_regret: The undiscounted sum of the Bellman gaps of the actions taken. With a hidden
            machine it is None, unless the machine's state follows from what the learner sees.
        regret_per_episode: `regret` divided by `task_episodes`, if any episode finished.
        task_episodes: The number of episodes that finished, including those that were cut.
        cut_episodes: The number of episodes that the episode limit ended.
        replans: The number of plans that the learner made. `episodes` is the same number.
        policy: The learner's last policy, if it has one.
        best_guess: The optimal policy of the model that the run's data estimate. With a hidden
            machine both are controllers, and only a learner with a machine has a best guess.
        hidden: Whether the machine's state was hidden. The optimum is then what the controller of
            `solve(model, hidden=True)` earns.
        machine: The text of the last machine that `infer-prm` inferred.
        policy_gain, policy_value: What `policy` earns, exactly.
        best_guess_gain, best_guess_value: What `best_guess` earns, exactly.
        seconds: The time of the run, without compiling.
        checkpoints: About 200 numbers of steps, or of episodes if the run was given `episodes`.
        regret_curve, gap_regret_curve: The regrets at each checkpoint.
        reward_curve: At each checkpoint, the mean reward of a step since the one before.

    Example:
        >>> model = prmdsl.loads('''
        ...     observations x: 0..2
        ...     actions go
        ...     transitions { on go -> x = x + 1 }
        ...     reward 1
        ...     terminal x == 2
        ... ''')
        >>> result = prmdsl.learn(model, "q-learning", episodes=3)
        >>> result.steps, result.checkpoints.tolist(), result.reward_curve.tolist()
        (6, [1, 2, 3], [1.0, 1.0, 1.0])
    """

    algorithm: str
    run: int
    steps: int
    optimum: float
    optimum_text: str
    regret: float
    gap_regret: float | None
    replans: int
    task_episodes: int | None
    cut_episodes: int | None
    # A score is a gain or a value, whichever the objective has.
    policy_score: float | None
    best_guess_score: float | None
    seconds: float
    policy: Policy | Controller | None
    best_guess: Deterministic | Controller | None
    capped_plans: int
    provenance: Provenance
    # What the checkpoints count: "steps" or "episodes".
    unit: str
    checkpoints: Ints
    regret_curve: Floats
    gap_regret_curve: Floats | None
    # The steps and the finished episodes at each checkpoint. Before format 3, a saved run of a
    # return lacks the curves of episodes and of rewards, and its discount.
    step_curve: Ints
    episode_curve: Ints | None
    reward_curve: Floats | None
    discount: float | None
    episode_limit: int | None
    # Pairs of a checkpoint and the value of the learner's policy then, if that was traced.
    policy_curve: Floats | None = None
    # Whether it was saved when regret counted a cut episode in another way.
    has_old_regret: bool = False
    # Whether some step of the model pays on average, and yet none that the run took does.
    missed_all_rewards: bool = False
    hidden: bool = False
    machine: str | None = None

    @property
    def measure(self) -> str:
        return "gain" if self.task_episodes is None else "value"

    @property
    def optimum_name(self) -> str:
        return f"{self.measure} with the state hidden" if self.hidden else f"optimal {self.measure}"

    @property
    def regret_per_episode(self) -> float | None:
        return self.regret / self.task_episodes if self.task_episodes else None

    def _as(self, measure: str, score: float | None) -> float | None:
        return score if measure == self.measure else None

    episodes = property(lambda self: self.replans)
    gain = property(lambda self: self._as("gain", self.optimum))
    value = property(lambda self: self._as("value", self.optimum))
    policy_gain = property(lambda self: self._as("gain", self.policy_score))
    policy_value = property(lambda self: self._as("value", self.policy_score))
    best_guess_gain = property(lambda self: self._as("gain", self.best_guess_score))
    best_guess_value = property(lambda self: self._as("value", self.best_guess_score))

    def figures(self) -> dict[str, Any]:
        names = _FIGURES if self.task_episodes is None else _FIGURES + _EPISODIC_FIGURES
        return {name: getattr(self, name) for name in names}

    def summary(self) -> dict[str, str]:
        counts = {
            "steps": self.steps,
            "finished episodes": self.task_episodes,
            "cut episodes": self.cut_episodes,
            "replans": self.replans,
        }
        reals = {
            "regret per episode": self.regret_per_episode,
            "regret": self.regret,
            "gap regret": self.gap_regret,
            f"{self.measure} of the last policy": self.policy_score,
            f"{self.measure} of the best guess from its data": self.best_guess_score,
        }
        return {
            "learner": self.algorithm,
            self.optimum_name: self.optimum_text,
            **{name: f"{count:,}" for name, count in counts.items() if count is not None},
            **{name: f"{real:.6g}" for name, real in reals.items() if real is not None},
        }
