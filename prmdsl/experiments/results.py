"""What goes into one run of a learner, and what comes out."""

from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from prmdsl.compiler.tables import Machine, Product, World
from prmdsl.model.model import Model
from prmdsl.model.structure import Structure
from prmdsl.planning.gain import solve
from prmdsl.support.arrays import Floats, Ints
from prmdsl.support.summary import Summarised
from prmdsl.support.version import __version__, code_hash

_FIGURES = (
    *("algorithm", "run", "regret", "gap_regret", "episodes"),
    *("policy_gain", "best_guess_gain", "seconds"),
)


@dataclass(frozen=True, eq=False)
class Problem:
    """The tables that a run needs, solved once and light enough to send to a worker."""

    world: World
    machine: Machine
    product: Product
    structure: Structure
    machine_transitions: sparse.csr_array
    gain: float
    gaps: Floats

    @staticmethod
    def of(model: Model) -> "Problem":
        tables = model.world, model.machine, model.product
        view, solution = (model.structure, model.machine_transitions), solve(model)
        return Problem(*tables, *view, solution.gain, solution.gaps.ravel())


@dataclass(frozen=True)
class Settings:
    """All that a run's figures depend on, beside the model, the learner and the run's number."""

    steps: int
    seed: int = 0
    delta: float = 0.05
    unknown_rewards: bool = False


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
    """The curves hold the regret after each step in `checkpoints`.

    A learner need not have a `policy`, and a run of format 1 has no best guess.
    """

    algorithm: str
    run: int
    steps: int
    gain: float
    regret: float
    gap_regret: float
    episodes: int
    policy_gain: float | None
    best_guess_gain: float | None
    seconds: float
    checkpoints: Ints
    regret_curve: Floats
    gap_regret_curve: Floats
    policy: Ints | None
    best_guess: Ints | None
    capped_plans: int
    provenance: Provenance

    def figures(self) -> dict[str, Any]:
        return {name: getattr(self, name) for name in _FIGURES}

    def summary(self) -> dict[str, str]:
        gains = {"best guess": self.best_guess_gain, "last policy": self.policy_gain}
        return {
            "learner": self.algorithm,
            "steps": f"{self.steps:,}",
            "regret": f"{self.regret:.6g}",
            "gap regret": f"{self.gap_regret:.6g}",
            "episodes": f"{self.episodes:,}",
            "optimal gain": f"{self.gain:.6g}",
            **{f"gain of the {name}": f"{x:.6g}" for name, x in gains.items() if x is not None},
        }
