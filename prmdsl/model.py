"""A compiled model, and the two ways to get one."""

import contextlib
import functools
import gc
import hashlib
import json
import math
import numbers
from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from pathlib import Path

import numpy as np
from scipy import sparse

from prmdsl.arrays import Mask
from prmdsl.compiler.communication import Communication, decide
from prmdsl.compiler.faults import FaultLog
from prmdsl.compiler.labelling import learners_view
from prmdsl.compiler.lints import lint
from prmdsl.compiler.product import assemble_product, compile_product
from prmdsl.compiler.structure import Structure
from prmdsl.compiler.tables import Machine, Product, World
from prmdsl.compiler.world import compile_world
from prmdsl.errors import InputError, whole_number
from prmdsl.files import PathLike, read_text, tidy
from prmdsl.language import limits
from prmdsl.language.checker import check
from prmdsl.language.diagnostics import Diagnostic, ModelError, Report, Source
from prmdsl.language.includes import gather
from prmdsl.language.program import Program
from prmdsl.summary import Summarised


@dataclass(frozen=True, eq=False, repr=False)
class Model(Summarised):
    """docs/python.md lists the public attributes. The others may change."""

    name: str
    product: Product
    communication: Communication
    diagnostics: tuple[Diagnostic, ...]
    program: Program
    world: World
    machine: Machine
    closed: Mask

    @property
    def params(self) -> dict[str, bool | int | float]:
        return dict(self.program.parameters)

    @property
    def action_names(self) -> tuple[str, ...]:
        return self.program.action.values

    @functools.cached_property
    def observation_names(self) -> tuple[str, ...]:
        return tuple(map(self.program.world.name, self.world.states.tolist()))

    @functools.cached_property
    def machine_state_names(self) -> tuple[str, ...]:
        return tuple(map(self.program.machine.name, self.machine.states.tolist()))

    @functools.cached_property
    def label_names(self) -> tuple[tuple[str, ...], ...]:
        """The propositions in each label that the world can show."""
        names = [label.variable.name for label in self.program.labels]
        return tuple(tuple(names[i] for i in np.flatnonzero(s)) for s in self.world.label_sets)

    def state_names(self, state: int) -> tuple[str, str]:
        """The machine state and the observation of a product state."""
        return (
            self.machine_state_names[self.product.machine_state[state]],
            self.observation_names[self.product.observation[state]],
        )

    @property
    def sizes(self) -> dict[str, int]:
        return {
            "observations": len(self.world.states),
            "actions": self.world.actions,
            "machine_states": len(self.machine.states),
            "product_states": len(self.closed),
        }

    def require_communication(self) -> None:
        if self.communication == "not communicating":
            raise ModelError(d for d in self.diagnostics if d.severity == "error")

    @functools.cached_property
    def _learners_view(self) -> tuple[Structure, sparse.csr_array]:
        self.require_communication()
        return learners_view(self.program, self.world, self.machine, self.product, self.closed)

    @property
    def structure(self) -> Structure:
        """What a learner may know."""
        return self._learners_view[0]

    @property
    def machine_transitions(self) -> sparse.csr_array:
        """The true tau, for the learners that are told it."""
        return self._learners_view[1]

    @functools.cached_property
    def fingerprint(self) -> str:
        """A hash of the names and tables, which comments and layout do not change.

        Saved results hold it, so what goes into it must stay as it is.
        """
        world, machine = self.world, self.machine
        names = (
            self.action_names,
            self.observation_names,
            self.machine_state_names,
            self.label_names,
        )
        digest = hashlib.sha256(json.dumps([names, self.product.start]).encode())
        rows = world.transitions.indptr, world.transitions.indices, world.label
        pairs = (
            machine.pairs,
            machine.rule >= 0,
            machine.starts,
            machine.target,
            machine.rewards.kind,
        )
        for integers in (*rows, *pairs):
            digest.update(integers.astype("<i8").tobytes())
        for reals in (world.transitions.data, machine.probability, *machine.rewards[1:]):
            fraction, exponent = np.frexp(reals)  # The last bits may differ between machines.
            digest.update(np.ldexp(fraction.round(12) + 0.0, exponent).astype("<f8").tobytes())
        return digest.hexdigest()

    def summary(self) -> dict[str, str]:
        facts = {"model": self.name}
        if self.params:
            facts["parameters"] = ", ".join(
                f"{k} = {str(v).lower()}" for k, v in self.params.items()
            )
        facts |= {name.replace("_", " "): f"{size:,}" for name, size in self.sizes.items()}
        return facts | {"communication": self.communication}


def load(
    path: PathLike, params: Mapping[str, float] | None = None, *, max_states: int = limits.STATES
) -> Model:
    """Compiles a `.prm` file. Raises ModelError with every mistake that it finds."""
    try:
        text = read_text(path, limits.FILE_BYTES)
    except InputError as error:
        raise ModelError([Diagnostic("error", str(error), str(path))]) from None
    return _compile(Source(str(path), text), Path(path), params, max_states)


def loads(
    text: str, params: Mapping[str, float] | None = None, *, max_states: int = limits.STATES
) -> Model:
    """Compiles a model's text. Its includes are relative to the current folder."""
    if len(text) > limits.FILE_BYTES:
        message = f"the text is larger than the limit of {limits.FILE_BYTES >> 20} MB"
        raise ModelError([Diagnostic("error", message, "<text>")])
    return _compile(Source("<text>", tidy(text)), None, params, max_states)


def _override(name: str, value: object) -> bool | int | float:
    if isinstance(value, bool | np.bool_):
        return bool(value)
    if isinstance(value, numbers.Integral):
        return int(value)
    if isinstance(value, numbers.Real) and math.isfinite(value):
        return float(value)
    raise InputError(
        f"cannot set `{name}` to {value!r}: it must be a finite number or a truth value"
    )


@contextlib.contextmanager
def _without_garbage_collection() -> Iterator[None]:
    """A long file makes millions of lasting objects, which the collector would keep scanning."""
    was_enabled = gc.isenabled()
    gc.disable()
    try:
        yield
    finally:
        if was_enabled:
            gc.enable()


@_without_garbage_collection()
def _compile(
    source: Source, path: Path | None, params: Mapping[str, float] | None, max_states: int
) -> Model:
    max_states = whole_number("max_states", max_states, 1, 2**31 - 1)
    try:
        overrides = {tidy(str(k)): _override(k, v) for k, v in (params or {}).items()}
    except InputError as error:
        raise ModelError([Diagnostic("error", str(error), source.name)]) from None
    report = Report()
    log = FaultLog(report)
    try:
        program = check(source, gather(source, path, report), overrides, report)
        world = compile_world(program, max_states, log)
        machine, machine_state, observation = compile_product(program, world, max_states, log)
    except ModelError as error:  # A limit stops the work, but what was found before still counts.
        raise ModelError(dict.fromkeys([*report.diagnostics, *error.diagnostics])) from None
    report.raise_errors()
    product = assemble_product(program, world, machine, machine_state, observation, max_states)
    communication, closed = decide(program, world, machine, product, report)
    lint(program, world, machine, product, report)
    name = path.name if path else source.name
    return Model(name, product, communication, report.diagnostics, program, world, machine, closed)
