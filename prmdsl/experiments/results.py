"""What goes into one run of a learner, and what comes out."""

from dataclasses import dataclass
from typing import Any

from scipy import sparse

from prmdsl.compiler.tables import Machine, Product, World
from prmdsl.model.model import Model
from prmdsl.model.structure import Structure
from prmdsl.planning.gain import solve
from prmdsl.support.arrays import Floats, Ints
from prmdsl.support.summary import Summarised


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


@dataclass(frozen=True, eq=False, repr=False)
class LearningResult(Summarised):
    """The curves hold the regret after each step in `checkpoints`."""

    algorithm: str
    run: int
    steps: int
    gain: float
    regret: float
    gap_regret: float
    episodes: int
    policy_gain: float
    seconds: float
    checkpoints: Ints
    regret_curve: Floats
    gap_regret_curve: Floats
    policy: Ints
    capped_plans: int

    def figures(self) -> dict[str, Any]:
        names = ("algorithm", "run", "regret", "gap_regret", "episodes", "policy_gain", "seconds")
        return {name: getattr(self, name) for name in names}

    def summary(self) -> dict[str, str]:
        return {
            "learner": self.algorithm,
            "steps": f"{self.steps:,}",
            "regret": f"{self.regret:.6g}",
            "gap regret": f"{self.gap_regret:.6g}",
            "episodes": f"{self.episodes:,}",
            "gain of the last policy": f"{self.policy_gain:.6g} (optimal: {self.gain:.6g})",
        }
