"""Decides whether the product communicates, and explains why not."""

import itertools
from typing import Literal, TypeAlias

import numpy as np
from scipy.sparse import csgraph

from prmdsl.compiler.graphs import closed_classes, state_graph, without_dead_ends
from prmdsl.compiler.tables import Machine, Product, World, steps_from
from prmdsl.compiler.world import fire_world
from prmdsl.language.diagnostics import Report, Span
from prmdsl.language.program import Program
from prmdsl.support.arrays import Ints, Mask

Communication: TypeAlias = Literal["communicating", "weakly communicating", "not communicating"]
_SHOWN_STEPS = 6


def decide(
    program: Program, world: World, machine: Machine, product: Product, report: Report
) -> tuple[Communication, Mask]:
    """The verdict, and the states in a closed class."""
    graph = state_graph(product.transitions)
    classes = closed_classes(graph)
    closed = classes >= 0
    if closed.all():
        return "communicating", closed
    order, parent = csgraph.breadth_first_order(graph, product.start)
    explainer = _Explainer(program, world, machine, product, parent)
    entries = order[closed[order]]
    if classes.max() > 0:
        second = entries[classes[entries] != classes[entries[0]]][0]
        explainer.two_classes(classes, entries[0], second, report)
        return "not communicating", closed
    owner = np.repeat(np.arange(len(closed)), world.actions)
    if without_dead_ends(product.transitions, owner, ~closed[owner]).any():
        explainer.trap(closed, entries[0], report)
        return "not communicating", closed
    explainer.transient_start(closed, report)
    return "weakly communicating", closed


class _Explainer:
    def __init__(
        self, program: Program, world: World, machine: Machine, product: Product, parent: Ints
    ) -> None:
        self.program = program
        self.world = world
        self.machine = machine
        self.product = product
        self.parent = parent

    def trap(self, inside: Mask, entry: int, report: Report) -> None:
        span, help = self._blame(inside, entry)
        report.error(
            span,
            f"the model is not communicating: a run can reach {self._title(inside, entry)} "
            f"and never {'leave' if self._single(inside) else 'return'}",
            f"shortest way there: {self._way(entry)}",
            help=help,
        )

    def two_classes(self, classes: Ints, first: int, second: int, report: Report) -> None:
        masks = {entry: classes == classes[entry] for entry in (first, second)}
        titles = [self._title(mask, entry) for entry, mask in masks.items()]
        if titles[0] == titles[1]:
            titles = [f"`{self._name(entry)}`" for entry in masks]
        notes = [
            f"shortest way to {title}: {self._way(entry)}"
            for title, entry in zip(titles, masks, strict=True)
        ]
        if classes.max() > 1:
            notes.append(f"there are {classes.max() + 1:,} such closed classes in all")
        span, help = self._blame(masks[first], first)
        message = (
            f"the model is not communicating: a run can end up in {titles[0]} "
            f"or in {titles[1]}, and never leave either"
        )
        report.error(span, message, *notes, help=help)

    def transient_start(self, closed: Mask, report: Report) -> None:
        product = self.product
        returns = product.observation[product.start] in product.observation[closed]
        report.warning(
            (self.program.machine if returns else self.program.world).start_span,
            f"the start is transient: every policy leaves `{self._name(product.start)}` for good",
            f"the model is only weakly communicating: {(~closed).sum():,} of its "
            f"{len(closed):,} product states play no part in the gain",
            help="if no warm-up is meant, start in a state that runs come back to",
        )

    def _machine_name(self, state: int) -> str:
        return self.program.machine.describe(self.machine.states[self.product.machine_state[state]])

    def _world_name(self, state: int) -> str:
        return self.program.world.describe(self.world.states[self.product.observation[state]])

    def _name(self, state: int) -> str:
        return f"({self._machine_name(state)}, {self._world_name(state)})"

    def _single(self, inside: Mask) -> str | None:
        """The machine state or the observation that a class is stuck in, if there is one."""
        first = int(inside.argmax())
        if len(self.machine.states) > 1 and not np.ptp(self.product.machine_state[inside]):
            return self._machine_name(first)
        return None if np.ptp(self.product.observation[inside]) else self._world_name(first)

    def _title(self, inside: Mask, entry: int) -> str:
        return f"`{self._single(inside) or self._name(entry)}`"

    def _path(self, state: int) -> list[int]:
        path = [state]
        while path[-1] != self.product.start:
            path.append(int(self.parent[path[-1]]))
        return path[::-1]

    def _step(self, source: int, target: int) -> tuple[int, int]:
        """An action that can make this step, and the machine's entry for it."""
        q, o = self.product.machine_state, self.product.observation
        steps = steps_from(self.world, self.machine, q[[source]], o[[source]])
        fits = steps.target_key == q[target] * len(self.world.states) + o[target]
        likeliest = np.where(fits, steps.probability, -1).argmax()
        return int(steps.row[likeliest]), int(steps.outcome[likeliest])

    def _way(self, entry: int) -> str:
        def words(path: list[int]) -> str:
            return self._name(path[0]) + "".join(
                f" -{self.program.action.values[self._step(a, b)[0]]}-> {self._name(b)}"
                for a, b in itertools.pairwise(path)
            )

        path = self._path(entry)
        hidden = len(path) - 1 - 2 * _SHOWN_STEPS
        if hidden < 4:
            return words(path)
        head, tail = path[: _SHOWN_STEPS + 1], path[-_SHOWN_STEPS - 1 :]
        return f"{words(head)} ... {hidden:,} more steps ... {words(tail)}"

    def _blame(self, inside: Mask, entry: int) -> tuple[Span, str]:
        """The outcome that takes a run into the class, and how to let it out again."""
        product, program = self.product, self.program
        source = int(self.parent[entry])
        action, outcome = self._step(source, entry)
        q, o = product.machine_state, product.observation
        one_way_world = o[source] not in o[inside] and q[source] in q[inside]
        if q[source] != q[entry] and not one_way_world:
            row = np.searchsorted(self.machine.starts, outcome, side="right") - 1
            rule = program.machine.rules[self.machine.rule[row]]
            condition = self._machine_name(entry).replace(" = ", " == ").replace(", ", " and ")
            fix = f"{condition} on any -> {self._machine_name(product.start)}"
            help = f"long-run reward needs a task that repeats; add a rule such as `{fix}`"
            return rule.outcomes[self.machine.outcome[outcome]].span, help
        _, rules, branches = fire_world(program, self.world.states[o[[source]]])
        fits = (branches.row == action) & (branches.target == self.world.states[o[entry]]).all(1)
        span = program.world.rules[rules[action]].outcomes[branches.outcome[fits.argmax()]].span
        return (
            span,
            f"this step is one-way; add a rule that leads back to `{self._world_name(source)}`",
        )
