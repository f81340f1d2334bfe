"""A folder of saved runs. docs/commands.md describes its files."""

import contextlib
import csv
import dataclasses
import io
import json
import time
from pathlib import Path
from typing import Any

import numpy as np

from prmdsl.experiments.results import LearningResult, Settings
from prmdsl.experiments.tasks import Task
from prmdsl.model.model import Model
from prmdsl.model.policies import by_name
from prmdsl.support.errors import InputError
from prmdsl.support.files import PathLike, check_writable, read_json, reason, write_text
from prmdsl.support.version import __version__

FORMAT = 1
_MANIFEST, _TABLE, _RUNS = "experiment.json", "results.csv", "runs"
_CURVES = ("checkpoints", "regret_curve", "gap_regret_curve")
_REALS = ("gain", "regret", "gap_regret", "policy_gain", "seconds")
_TABLE_EVERY_SECONDS = 10


def read_manifest(folder: PathLike) -> dict[str, Any]:
    path = Path(folder, _MANIFEST)
    if not path.exists():
        raise InputError(f"{folder} holds no saved results: `learn --out {folder}` makes them")
    manifest = read_json(path, "a record of an experiment", FORMAT)
    kinds = {"model": str, "fingerprint": str, "settings": dict, "params": dict}
    if not all(isinstance(manifest.get(key), kind) for key, kind in kinds.items()):
        raise InputError(f"{path} is damaged: it lacks one of {', '.join(kinds)}")
    return manifest


def read_runs(folder: PathLike) -> dict[Task, LearningResult]:
    """The saved runs, without their policies, which need the model."""
    manifest = read_manifest(folder)
    results = [_read_run(path, manifest) for path in Path(folder, _RUNS).glob("[!.]*.json")]
    return {
        Task(r.algorithm, r.run): r for r in sorted(results, key=lambda r: (r.algorithm, r.run))
    }


def _read_run(path: Path, manifest: dict[str, Any]) -> LearningResult:
    advice = "move it away, and `learn` will do that run again"
    try:
        saved = read_json(path, "a saved run", FORMAT)
    except InputError as error:
        raise InputError(f"{error}; {advice}") from None
    if any(saved.get(key) != manifest[key] for key in ("fingerprint", "settings")):
        raise InputError(f"{path} belongs to another experiment; {advice}")
    try:
        checkpoints, regret, gap_regret = np.array([saved[key] for key in _CURVES], float)
        if (
            checkpoints[-1] != saved["settings"]["steps"]
            or not np.isfinite(regret + gap_regret).all()
        ):
            raise ValueError("its curves are cut short")
        return LearningResult(
            algorithm=str(saved["algorithm"]),
            run=int(saved["run"]),
            steps=int(saved["settings"]["steps"]),
            episodes=int(saved["episodes"]),
            capped_plans=int(saved["capped_plans"]),
            checkpoints=checkpoints.astype(np.int64),
            regret_curve=regret,
            gap_regret_curve=gap_regret,
            policy=np.zeros(0, np.int64),
            **{key: float(saved[key]) for key in _REALS},
        )
    except (LookupError, TypeError, ValueError, OverflowError) as error:
        raise InputError(f"{path} is damaged ({type(error).__name__}: {error}); {advice}") from None


class Store:
    """Opens a folder for this model and these settings, or refuses it and leaves it untouched."""

    def __init__(self, folder: PathLike, model: Model, settings: Settings) -> None:
        self.folder = Path(folder)
        self.results: dict[Task, LearningResult] = {}
        self._model = model
        self._table_time = time.monotonic()
        self._header: dict[str, Any] = {
            "format": FORMAT,
            "version": __version__,
            "model": model.name,
            "params": model.params,
            "fingerprint": model.fingerprint,
            "settings": dataclasses.asdict(settings),
        }
        try:
            self._open()
        except OSError as error:
            raise InputError(f"cannot save results in {folder}: {reason(error)}") from None

    def _open(self) -> None:
        folder = self.folder
        if folder.exists() and not folder.is_dir():
            raise InputError(f"cannot save results in {folder}: it is a file, not a folder")
        if (folder / _MANIFEST).exists():
            self._require_same(read_manifest(folder))
            self.results = read_runs(folder)
        elif (folder / _TABLE).exists() or (folder / _RUNS).exists():
            raise InputError(
                f"{folder} has a {_TABLE} or {_RUNS} but no {_MANIFEST}; choose another folder"
            )
        else:
            folder.mkdir(parents=True, exist_ok=True)
            write_text(folder / _MANIFEST, json.dumps(self._header, indent=1) + "\n")
        (folder / _RUNS).mkdir(exist_ok=True)
        check_writable(folder / _RUNS / _MANIFEST)
        check_writable(folder / _TABLE)

    def _require_same(self, saved: dict[str, Any]) -> None:
        def differences(key: str) -> list[str]:
            ours, theirs = self._header[key], saved[key]
            changed = [name for name in ours if ours[name] != theirs.get(name)]
            return [f"{name} is {theirs.get(name)} there and {ours[name]} here" for name in changed]

        if saved["fingerprint"] != self._header["fingerprint"]:
            changes = differences("params") if saved["model"] == self._model.name else []
            cause = f"another model ({'; '.join([saved['model'], *changes])})"
        elif changes := differences("settings"):
            cause = f"other settings ({'; '.join(changes)})"
        else:
            return
        raise InputError(f"{self.folder} holds results for {cause}; choose another folder")

    def save(self, result: LearningResult) -> None:
        content = self._header | result.figures()
        content |= {"gain": result.gain, "capped_plans": result.capped_plans}
        content |= {key: getattr(result, key).tolist() for key in _CURVES}
        content["policy"] = by_name(self._model, result.policy)
        path = self.folder / _RUNS / f"{result.algorithm}-{result.run}.json"
        try:
            write_text(path, json.dumps(content) + "\n")
        except InputError as error:
            advice = "the runs saved so far are safe, and the same command goes on from them"
            raise InputError(f"{error}; {advice}") from None
        self.results[Task(result.algorithm, result.run)] = result
        if time.monotonic() - self._table_time > _TABLE_EVERY_SECONDS:
            with contextlib.suppress(InputError):  # The last write reports a lasting fault.
                self.write_table()

    def write_table(self) -> None:
        text = io.StringIO()
        table = csv.writer(text, lineterminator="\n")
        table.writerow(["algorithm", "run", "step", "regret", "gap_regret"])
        for task in sorted(self.results):
            curves = (getattr(self.results[task], key).tolist() for key in _CURVES)
            table.writerows([*task, *point] for point in zip(*curves, strict=True))
        write_text(self.folder / _TABLE, text.getvalue())
        self._table_time = time.monotonic()
