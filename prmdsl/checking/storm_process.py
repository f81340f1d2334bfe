"""Run by storm.py: reads a program and questions from standard input, and answers with Storm."""

import ctypes
import json
import os
import signal
import sys
import tempfile
from pathlib import Path
from typing import Any

# Storm's error can pass the precision that it is asked for, so this is below what we promise.
_PRECISION = 1e-9
_SET_PARENT_DEATH_SIGNAL = 1


def _values(program: Any, question: dict[str, Any]) -> list[list[float | bool]]:
    """In each set of states that the question is about, or else at the start."""
    import stormpy

    asked = stormpy.parse_property(question["property"], program)
    sets = [stormpy.parse_property(condition, program) for condition in question["states"]]
    build = stormpy.build_model[stormpy.Rational if question["exact"] else float]
    # With a single property, Storm builds only what that needs from the start.
    model = build(program, [asked, *sets] if sets else asked)
    environment = stormpy.environments.default(model)
    if not question["exact"]:
        solver = environment.solver()
        # The default, optimistic value iteration, can get stuck.
        solver.min_max().method = stormpy.environments.MinMaxMethod.SOUND_VALUE_ITERATION
        solver.min_max().precision = solver.native().precision = stormpy.Rational(_PRECISION)
    result = stormpy.model_checking(
        model, asked, only_initial_states=not question["states"], environment=environment
    )
    if result is None:
        raise ValueError("unsupported")
    chosen = (stormpy.model_checking(model, where, environment=environment) for where in sets)
    groups = [[state for state in range(model.nr_states) if holds[state]] for holds in chosen]
    is_number = hasattr(result, "get_value")
    return [
        [float(result.get_value(state)) if is_number else bool(result[state]) for state in group]
        for group in groups or [model.initial_states]
    ]


def main() -> None:
    if sys.platform == "linux":  # Storm is deaf to all else while it works.
        ctypes.CDLL(None).prctl(_SET_PARENT_DEATH_SIGNAL, signal.SIGKILL)
    answers = os.fdopen(os.dup(1), "w", buffering=1)
    os.dup2(2, 1)  # Storm logs to standard output.
    request = json.load(sys.stdin)
    import stormpy

    try:
        with tempfile.TemporaryDirectory() as folder:
            Path(folder, "model.prism").write_text(request["program"])
            program = stormpy.parse_prism_program(str(Path(folder, "model.prism")))
        print(json.dumps("read"), file=answers)
        for question in request["questions"]:
            print(json.dumps(_values(program, question)), file=answers)
    except Exception as error:  # Storm's errors have no common class.
        print(json.dumps({"error": str(error)}), file=answers)


if __name__ == "__main__":
    main()
