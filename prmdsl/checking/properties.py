"""Rewrites a PRISM property from the model's own names into those of its export."""

import re

from prmdsl.formats.prism import text
from prmdsl.formats.prism.header import Export
from prmdsl.model.model import Model
from prmdsl.support.errors import InputError, suggest
from prmdsl.support.files import tidy

_WORD = re.compile(
    r'\{\s*"(?P<reward>[^"]*)"\s*\} | "(?P<label>[^"]*)"'
    r"| C?discount\s*= | \d[\d.]*(e[-+]?\d+)? | (?P<name>[^\W\d]\w*(\[\d+\])?)",
    re.VERBOSE,
)
_OPERATOR = re.compile(r"([PRST]|LRA)(min|max)?|[CFGIUWX]|MP|min|max")
_BOUND = re.compile(r"rew(?=\s*\{)|(steps|time)(?=\s*[<>=\[])")


def in_export_names(formula: str, model: Model, exported: Export) -> str:
    """It also names each reward, as "reward" where the property leaves that out."""

    def rewrite(match: re.Match[str]) -> str:
        if match["label"] is not None:
            return f'"{_label(match["label"], model, exported)}"'
        if match["reward"] is not None:
            return f'{{"{_reward(match["reward"], exported)}"}}'
        return _name(match, model, exported) if match["name"] else match[0]

    return _WORD.sub(rewrite, tidy(formula))


def _label(name: str, model: Model, exported: Export) -> str:
    known = exported.names.quoted.by_model_name
    if name not in known and any(name == label.variable.name for label in model.program.labels):
        raise InputError(
            f'the label "{name}" reads an action or both ends of a step, so it does not belong to '
            "a state; ask about the variables or the machine's state instead"
        )
    if name not in known and name not in ("init", "deadlock", *known.values()):
        raise InputError(f'there is no label "{name}"; {suggest(name, known, "labels")}')
    return known.get(name, name)


def _reward(name: str, exported: Export) -> str:
    known = re.findall(r'^rewards "(.*)"', exported.program, re.M)
    if name not in known:
        raise InputError(f'there is no reward "{name}"; {suggest(name, known, "rewards")}')
    return name


def _name(match: re.Match[str], model: Model, exported: Export) -> str:
    name, known = match[0], exported.names.identifiers.by_model_name
    before, after = match.string[: match.start()].rstrip(), match.string[match.end() :].lstrip()
    is_ours = name in known or name in model.params
    if _OPERATOR.fullmatch(name) and (not is_ours or _is_operator(name, before, after)):
        unnamed = name[0] == "R" and re.match(r"=\s*\?|[<>]=?[^\[\]]*\[", after)
        return f'R{{"reward"}}{name[1:]}' if unnamed else name
    if re.search(r"\b[FU]\s*(\^\s*\{)?$|,$", before) and not is_ours and _BOUND.match(name + after):
        return name
    if name in ("and", "or", "not"):
        raise InputError(f"PRISM's `{name}` is `{ {'and': '&', 'or': '|', 'not': '!'}[name] }`")
    if after.startswith("(") and not re.search(r"[<>]=?$", before):
        return name  # A function.
    if isinstance(model.params.get(stem := name.partition("[")[0]), list):
        raise InputError(f"`{stem}` is a table; write the number, or name it with a `let`")
    if f"{name}[0]" in known:
        raise InputError(f"`{name}` is an array; write an element, as in `{name}[0]`, or a `let`")
    if name in model.params:
        value = model.params[name]
        is_truth = isinstance(value, bool)
        return (
            str(value).lower() if is_truth else text.number(text.fraction(value)).within(text.ATOM)
        )
    if not is_ours and name not in ("true", "false", *known.values()):
        is_label = name in exported.names.quoted.by_model_name
        hint = f'write the label as "{name}"' if is_label else suggest(name, known, "names")
        raise InputError(f"unknown name `{name}`; {hint}")
    is_value = name in exported.names.quoted.by_model_name and name not in model.program.lets
    is_value &= any(name in variable.values for variable in exported.names.values)
    if is_value and not re.search(r"[=?:]$", before) and not re.match(r"!?=(?!>)", after):
        raise InputError(f'`{name}` is a value, not a condition; quote it, as in "{name}"')
    return known.get(name, name)


def _is_operator(name: str, before: str, after: str) -> bool:
    """Tells PRISM's `F` or `max` from a name of the model that is spelled the same."""
    if name.islower():
        return after.startswith("(") or before.endswith("}")
    if name in ("C", "I", "S", "LRA", "MP") and re.search(r"\bR[^\[\]]*\[$", before):
        return True
    if name in ("U", "W"):
        return bool(re.search(r'[")\w]$', before)) and not re.search(r"\b[FGXUW]$", before)
    if name in ("F", "G", "X"):
        return bool(re.match(r'["({^\w]|!(?!=)|[<>]=?\s*\w+\s*(?![UW]\b)(["(!]|\b\w)', after))
    return bool(re.match(r"\{|=\s*\?|[<>]=?\s*-?[\d.]+\s*\[", after))
