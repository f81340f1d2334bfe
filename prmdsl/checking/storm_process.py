"""Run by storm.py: answers the questions in a folder with Storm."""

import json
import sys
from pathlib import Path
from typing import Any


def _answer(folder: Path) -> dict[str, Any]:
    import stormpy

    questions = json.loads((folder / "questions.json").read_text())
    at, values = None, []
    try:
        program = stormpy.parse_prism_program(str(folder / "model.prism"))
        properties = []
        for at, question in enumerate(questions):  # noqa: B007
            properties.append(stormpy.parse_property(question["property"], program))
        for at, question in enumerate(questions):
            build = stormpy.build_model[stormpy.Rational if question["exact"] else float]
            model = build(program, properties[at])
            environment = stormpy.environments.default(model)
            if not question["exact"]:  # The default, optimistic value iteration, can get stuck.
                method = stormpy.environments.MinMaxMethod.SOUND_VALUE_ITERATION
                environment.solver().min_max().method = method
            result = stormpy.model_checking(
                model, properties[at], only_initial_states=True, environment=environment
            )
            start = model.initial_states[0]
            is_number = hasattr(result, "get_value")
            values.append(float(result.get_value(start)) if is_number else bool(result[start]))
    except Exception as error:  # Storm's errors have no common class.
        return {"error": str(error), "at": at}
    return {"values": values}


if __name__ == "__main__":
    Path(sys.argv[1], "answers.json").write_text(json.dumps(_answer(Path(sys.argv[1]))))
