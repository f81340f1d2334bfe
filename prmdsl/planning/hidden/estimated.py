"""Plans on an estimate of a hidden model, which need not communicate or end."""

from prmdsl.language.ir.objectives import Discounted, Objective
from prmdsl.model.controller import Controller
from prmdsl.model.step_policy import StepPolicy
from prmdsl.numerics.beliefs.process import HiddenMachine, Memory, SeenWorld
from prmdsl.numerics.progress import unwatched, watched
from prmdsl.planning.hidden.grid_solvers import DISCOUNT_FOR_TOTALS
from prmdsl.planning.hidden.search import Search

_GAP, _WORK = 1e-3, 1_000_000


def best_controller(
    world: SeenWorld, machine: HiddenMachine, objective: Objective, work: int = _WORK
) -> tuple[Memory, StepPolicy]:
    """A good controller, with no proof. Its policy has a state for each `memory * O + o`.

    `work` is about the number of transitions that the search may build.
    """
    if objective.may_diverge:  # On an estimate, the total may have no limit.
        objective = Discounted(DISCOUNT_FOR_TOTALS)

    def search() -> Controller:
        with unwatched():
            found = Search(world, machine, objective, most_work=work)
            found.run(_GAP)
        return found.smallest_controller()

    controller = watched(search)
    return controller.memory, controller.policy
