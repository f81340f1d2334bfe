"""Asks Storm about PRISM properties, written with the model's own names."""

import json
import re
import subprocess
import sys
import tempfile
from collections.abc import Sequence
from pathlib import Path
from typing import Any

from prmdsl.errors import InputError, PrmdslError, import_extra, suggest
from prmdsl.files import tidy
from prmdsl.interop.prism import text
from prmdsl.interop.prism.export import Export, export
from prmdsl.model import Model
from prmdsl.planning.gain import PolicyLike, fixed_policy

# Up to this many product states, rational arithmetic is quick, and slow mixing cannot stall it.
_LARGEST_EXACT = 20
_REWARDS = ("reward", "steps")
_WORD = re.compile(r'(?P<braced>\{\s*"[^"]*"\s*\})|"(?P<label>[^"]*)"|\d[\w.]*|(?P<name>[^\W\d]\w*)')
_OPERATOR = re.compile(r"[PRST](min|max)?|LRA(min|max)?|[CFGIUWX]|min|max|floor|ceil|multi")
_LONG_RUN = r'R\{"reward"\}\s*(?:min|max)?\s*(?:=\s*\?|[<>]=?(?P<bound>[^\[\]]+))\s*\[\s*(?:S|LRA)\s*\]'
_UNBOUNDED_REWARD = re.compile(r'R\{"reward"\}[^\[]*\[(?!\s*(C\s*<|I\s*=))')
_STEP_BOUND = re.compile(r"\b([CFGU]\s*[<>\[]|I\s*=)")


def verify(
    model: Model, properties: str | Sequence[str], policy: PolicyLike | None = None
) -> list[float | bool]:
    """The value of each property at the start, on the model or on a policy's chain."""
    import_extra("stormpy", "storm")
    wanted = [properties] if isinstance(properties, str) else list(properties)
    exported = export(model, fixed_policy(model, policy), rational=True)
    plans = [_question(_in_export_names(p, model, exported), model, exported) for p in wanted]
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


def _in_export_names(original: str, model: Model, exported: Export) -> str:
    names, source = exported.names, tidy(original)
    parameters = {
        name: str(value).lower() if isinstance(value, bool) else text.number(text.fraction(value)).within(text.ATOM)
        for name, value in model.params.items()
    }
    identifiers = parameters | names.identifiers.by_model_name

    def refuse(cause: str) -> InputError:
        return InputError(f"cannot check `{original}`: {cause}")

    def label(name: str) -> str:
        known = names.quoted.by_model_name
        if name not in known and any(name == x.variable.name for x in model.program.labels):
            raise refuse(
                f'the label "{name}" reads an action or `next`, so it belongs to a step and not '
                "to a state; ask about the variables or the machine's state instead"
            )
        if name not in known and name not in ("init", "deadlock", *known.values()):
            raise refuse(f'there is no label "{name}"; {suggest(name, known, "labels")}')
        return f'"{known.get(name, name)}"'

    def translate(match: re.Match[str]) -> str:
        if match["label"] is not None:
            return label(match["label"])
        if match["braced"]:
            reward = match["braced"].split('"')[1]
            if reward not in _REWARDS and not (exported.shift and reward == "reward_shifted"):
                raise refuse(f'there is no reward "{reward}"; {suggest(reward, _REWARDS, "rewards")}')
            return f'{{"{reward}"}}'
        name, before, after = match[0], source[: match.start()], source[match.end() :]
        if _OPERATOR.fullmatch(name) and (name not in identifiers or _is_operator(name, before, after)):
            unnamed = name[0] == "R" and re.match(r"\s*(=\s*\?|[<>]=?[^\[\]]*\[)", after)
            return f'R{{"reward"}}{name[1:]}' if unnamed else name
        if match["name"] and name not in identifiers and not after.lstrip().startswith("("):
            if name not in ("true", "false", *identifiers.values()):
                hint = f'write the label as "{name}"' if name in names.quoted.by_model_name else None
                raise refuse(f"unknown name `{name}`; {hint or suggest(name, identifiers, 'names')}")
        return identifiers.get(name, name)

    return _WORD.sub(translate, source)


def _is_operator(name: str, before: str, after: str) -> bool:
    """Tells PRISM's `F` or `max` from a variable of the model that has the same name."""
    before, after = before.rstrip(), after.lstrip()
    if name.islower():
        return after.startswith("(") or before.endswith("}")
    if name in ("C", "I", "S", "LRA") and before.endswith("[") and re.search(r"(^|\W)R[^\[\]]*\[$", before):
        return True
    if name in ("U", "W"):
        return bool(re.search(r'([")]|\w)$', before)) and not re.search(r"\b[FGXUW]$", before)
    if name in ("F", "G", "X"):
        return bool(re.match(r'["(\w]|!(?!=)|[<>]=?\s*\w+\s+["(!\w]', after))
    return bool(re.match(r"\{|=\s*\?|[<>]=?\s*[\d.]+\s*\[", after))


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
                cause += "; it does so when a cycle of negative reward makes the least total infinite"
            raise PrmdslError(cause)
        return json.loads((folder / "answers.json").read_text())
