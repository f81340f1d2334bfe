"""Asks Storm about PRISM properties, written with the model's own names."""

import json
import re
import subprocess
import sys
import tempfile
from collections.abc import Sequence
from pathlib import Path
from typing import Any

from prmdsl.checking.properties import in_export_names
from prmdsl.formats.prism import text
from prmdsl.formats.prism.export import Export, export
from prmdsl.model.model import Model
from prmdsl.planning.gain import PolicyLike, fixed_policy
from prmdsl.support.errors import InputError, PrmdslError, import_extra

# Up to this many product states, rational arithmetic is quick, and slow mixing cannot stall it.
_LARGEST_EXACT = 20
_LONG_RUN = (
    r'R\{"reward"\}\s*(?:min|max)?\s*(?:=\s*\?|[<>]=?(?P<bound>[^\[\]]+))\s*\[\s*(?:S|LRA)\s*\]'
)
_UNBOUNDED_REWARD = re.compile(r'R\{"reward"\}[^\[]*\[(?!\s*(C\s*<|I\s*=))')
_STEP_BOUND = re.compile(r"\b([CFGU]\s*[<>\[]|I\s*=)")


def verify(
    model: Model, properties: str | Sequence[str], policy: PolicyLike | None = None
) -> list[float | bool]:
    """The value of each property at the start, on the model or on a policy's chain."""
    import_extra("stormpy", "storm")
    wanted = [properties] if isinstance(properties, str) else list(properties)
    exported = export(model, fixed_policy(model, policy), rational=True)
    plans = [_question(in_export_names(p, model, exported), model, exported) for p in wanted]
    questions, shifts = [plan[0] for plan in plans], [plan[1] for plan in plans]
    answers = _ask(exported.program, questions)
    if "error" in answers:
        cause = _plain(answers["error"])
        if answers["at"] is None:
            raise PrmdslError(f"Storm could not build the model: {cause}")
        raise InputError(f"Storm cannot check `{wanted[answers['at']]}`: {cause}")
    return [v - shift if shift else v for v, shift in zip(answers["values"], shifts, strict=True)]


def _question(formula: str, model: Model, exported: Export) -> tuple[dict[str, Any], float]:
    """What to ask Storm, and what to subtract from its answer.

    In floating point Storm hangs on a negative gain and gets other negative rewards wrong. Its
    exact mode is right, but too slow for the gain of a model with choices. So a gain is asked
    of the shifted rewards, and other unbounded sums of negative rewards in the exact mode.
    """
    shift = text.number(exported.shift).code

    def shifted(match: re.Match[str]) -> str:
        result = match[0].replace('"reward"', '"reward_shifted"')
        if match["bound"]:
            head, _, tail = result.rpartition(match["bound"])
            result = f"{head}(({match['bound']})+{shift}){tail}"
        return result

    exact = len(model.closed) <= _LARGEST_EXACT and not _STEP_BOUND.search(formula)
    if exact or not exported.shift:
        return {"property": formula, "exact": exact}, 0
    gain = re.search(_LONG_RUN, formula)
    formula = re.sub(_LONG_RUN, shifted, formula)
    question = {"property": formula, "exact": bool(_UNBOUNDED_REWARD.search(formula))}
    return question, float(exported.shift) if gain and not gain["bound"] else 0


def _plain(error: str) -> str:
    message = " ".join(re.sub(r"^\w+Exception: ", "", error).replace("^", "").split())
    if "minimal or maximal" in message:
        return "the model has choices, so write `min` or `max`, as in `Pmax=?`, or give a policy"
    return message


def _ask(program: str, questions: list[dict[str, Any]]) -> Any:
    """Storm gets a process of its own: it logs to standard output, and is deaf to Ctrl-C."""
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        (folder / "model.prism").write_text(program)
        (folder / "questions.json").write_text(json.dumps(questions))
        script = Path(__file__).with_name("storm_process.py")
        finished = subprocess.run([sys.executable, "-P", script, folder], capture_output=True)
        if not (folder / "answers.json").exists():
            cause = f"Storm stopped without an answer (status {finished.returncode})"
            if any(q["exact"] and _UNBOUNDED_REWARD.search(q["property"]) for q in questions):
                cause += (
                    "; it does so when a cycle of negative reward makes the least total infinite"
                )
            raise PrmdslError(cause)
        return json.loads((folder / "answers.json").read_text())
