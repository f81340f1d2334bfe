"""Reads the files of a folder of saved runs. docs/commands.md describes them."""

import re
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np

from prmdsl.experiments.results import LearningResult, Provenance
from prmdsl.experiments.tasks import Task
from prmdsl.language.ir.objectives import EPISODE_LIMIT
from prmdsl.simulation.episodes import cut_matters
from prmdsl.support.errors import InputError
from prmdsl.support.files import PathLike, read_json

FORMAT = 3
# A run without this key credited a cut, discounted episode by its last state alone.
REGRET_DEFINITION = 2
MANIFEST, RUNS = "experiment.json", "runs"
CURVES = (
    *("checkpoints", "regret_curve", "gap_regret_curve"),
    *("reward_curve", "step_curve", "episode_curve", "policy_curve"),
)


def read_manifest(folder: PathLike) -> dict[str, Any]:
    path = Path(folder, MANIFEST)
    if not path.exists():
        raise InputError(f"{folder} holds no saved results: `learn --out {folder}` makes them")
    manifest = read_json(path, "a record of an experiment", FORMAT)
    kinds = {"model": str, "fingerprint": str, "settings": dict, "params": dict}
    if not all(isinstance(manifest.get(key), kind) for key, kind in kinds.items()):
        raise InputError(f"{path} is damaged: it lacks one of {', '.join(kinds)}")
    return manifest


def require_same_view(folder: PathLike, manifest: dict[str, Any], hidden: bool) -> None:
    if bool(manifest["settings"].get("hidden")) != hidden:
        raise InputError(
            f"{folder} holds results for learners that {'see' if hidden else 'do not see'} the "
            "machine's state; choose another folder"
        )


def run_files(folder: PathLike) -> list[Path]:
    return list(Path(folder, RUNS).glob("[!.]*.json"))


def read_runs(folder: PathLike) -> dict[Task, LearningResult]:
    """The saved runs, without their policies, which need the model."""
    manifest = read_manifest(folder)
    results = [read_run(path, manifest) for path in run_files(folder)]
    return {
        Task(r.algorithm, r.run): r for r in sorted(results, key=lambda r: (r.algorithm, r.run))
    }


def sweep_folders(folder: PathLike) -> list[Path]:
    """The folders that a sweep made in this one, in the order of their values."""

    def numbers_and_words(path: Path) -> list[tuple[float, str]]:
        parts = re.split(r"(-?\d+\.?\d*(?:e-?\d+)?)", path.name)
        return [(float(part), "") if index % 2 else (0, part) for index, part in enumerate(parts)]

    return sorted((p.parent for p in Path(folder).glob(f"*=*/{MANIFEST}")), key=numbers_and_words)


def _optional(kind: Callable[[Any], Any], value: Any) -> Any:
    return None if value is None else kind(value)


def _upgraded(saved: dict[str, Any]) -> dict[str, Any]:
    """A run of format 1 or 2, with what format 3 adds. What cannot be worked out is None."""
    steps, settings = np.array(saved["checkpoints"], float), saved["settings"]
    added: dict[str, Any] = {"step_curve": steps, "cut_episodes": None, "discount": None}
    if "value" not in saved:
        rewards = steps * float(saved["gain"]) - np.array(saved["regret_curve"], float)
        added["reward_curve"] = np.diff(rewards, prepend=0) / np.diff(steps, prepend=0)
    elif "horizon" in saved or settings["steps"] < settings.get("episode_limit", EPISODE_LIMIT):
        added["cut_episodes"] = 0
    return saved | added


def _has_old_regret(saved: dict[str, Any]) -> bool:
    if saved["cut_episodes"] is None:
        return True
    if saved.get("regret_definition") == REGRET_DEFINITION or not saved["cut_episodes"]:
        return False
    discount = saved["discount"]
    return discount < 1 and cut_matters(discount, saved["settings"]["episode_limit"])


def _result(saved: dict[str, Any]) -> LearningResult:
    measure, settings = "value" if "value" in saved else "gain", saved["settings"]
    unit = "episodes" if "episodes" in settings else "steps"
    has_gaps = not settings.get("hidden") or saved["gap_regret"] is not None
    keys = ["checkpoints", "step_curve", "regret_curve"]
    if has_gaps:
        keys.append("gap_regret_curve")
    checkpoints, steps, *regrets = np.array([saved[key] for key in keys], float)
    if checkpoints[-1] != settings[unit] or np.isnan(regrets).any():
        raise ValueError("its curves are cut short")

    def curve(key: str, kind: type) -> Any:
        return _optional(lambda points: np.array(points, kind).reshape(steps.shape), saved.get(key))

    return LearningResult(
        algorithm=str(saved["algorithm"]),
        run=int(saved["run"]),
        steps=int(steps[-1]),
        optimum=float(saved[measure]),
        optimum_text=f"{float(saved.get('rounded_optimum', saved[measure])):.6g}",
        regret=float(saved["regret"]),
        gap_regret=float(saved["gap_regret"]) if has_gaps else None,
        replans=int(saved["episodes"]),
        task_episodes=int(saved["task_episodes"]) if measure == "value" else None,
        cut_episodes=_optional(int, saved["cut_episodes"]),
        policy_score=_optional(float, saved[f"policy_{measure}"]),
        best_guess_score=_optional(float, saved.get(f"best_guess_{measure}")),
        seconds=float(saved["seconds"]),
        policy=None,
        best_guess=None,
        capped_plans=int(saved["capped_plans"]),
        provenance=Provenance._make(_optional(str, saved.get(key)) for key in Provenance._fields),
        unit=unit,
        checkpoints=checkpoints.astype(np.int64),
        regret_curve=regrets[0],
        gap_regret_curve=regrets[1] if has_gaps else None,
        step_curve=steps.astype(np.int64),
        episode_curve=curve("episode_curve", np.int64),
        reward_curve=curve("reward_curve", float),
        discount=_optional(float, saved["discount"]),
        episode_limit=_optional(int, settings.get("episode_limit")),
        policy_curve=_optional(
            lambda points: np.array(points, float).reshape(-1, 2), saved.get("policy_curve")
        ),
        has_old_regret=measure == "value" and _has_old_regret(saved),
        missed_all_rewards=bool(saved.get("missed_all_rewards")),
        hidden=bool(settings.get("hidden")),
        machine=_optional(str, saved.get("machine")),
    )


def read_run(path: Path, manifest: dict[str, Any]) -> LearningResult:
    advice = "move it away, and `learn` will do that run again"
    try:
        saved = read_json(path, "a saved run", FORMAT)
    except InputError as error:
        raise InputError(f"{error}; {advice}") from None
    if any(saved.get(key) != manifest[key] for key in ("fingerprint", "settings")):
        raise InputError(f"{path} belongs to another experiment; {advice}")
    try:
        return _result(saved if saved["format"] == FORMAT else _upgraded(saved))
    except (LookupError, TypeError, ValueError, OverflowError) as error:
        raise InputError(f"{path} is damaged ({type(error).__name__}: {error}); {advice}") from None
