"""Saves runs in a folder, which several commands may share."""

import contextlib
import csv
import dataclasses
import hashlib
import io
import json
import time
import urllib.parse
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any, cast

from prmdsl.experiments.cuts import ROUNDING
from prmdsl.experiments.locking import locked
from prmdsl.experiments.problem import Settings
from prmdsl.experiments.result_files import (
    CURVES,
    FORMAT,
    MANIFEST,
    REGRET_DEFINITION,
    RUNS,
    read_manifest,
    read_run,
    require_same_view,
    run_files,
)
from prmdsl.experiments.results import LearningResult
from prmdsl.experiments.tasks import Task
from prmdsl.learners.spec import LearnerSpec
from prmdsl.model.controller import Controller
from prmdsl.model.controller_files import as_content
from prmdsl.model.model import Model
from prmdsl.model.policies import Deterministic, Policy, by_name, is_stochastic
from prmdsl.support.errors import InputError
from prmdsl.support.files import PathLike, check_writable, reason, to_json, write_text
from prmdsl.support.version import __version__

_TABLE = "results.csv"
_TABLE_EVERY_SECONDS = 10
_LONGEST_STEM = 100


def _file_name(result: LearningResult) -> str:
    """A learner's options may hold anything, and be long."""
    stem = urllib.parse.quote(result.algorithm.replace(", ", ","), safe="()=,")
    if len(stem) > _LONGEST_STEM or "'" in result.algorithm:  # Some disks ignore case.
        stem = f"{stem[:_LONGEST_STEM]}~{hashlib.sha256(result.algorithm.encode()).hexdigest()[:8]}"
    return f"{stem}-{result.run}.json"


def _shown(setting: Any) -> str:
    return "not set" if setting is None else str(setting)


def _points(result: LearningResult) -> Iterator[tuple[Any, ...]]:
    curves = result.step_curve, result.regret_curve, result.gap_regret_curve, result.reward_curve
    columns = [[""] * len(result.checkpoints) if x is None else x.tolist() for x in curves]
    if result.unit == "episodes":
        columns.append(result.checkpoints.tolist())
    return zip(*columns, strict=True)


class Store:
    """Opens a folder for this model and these settings, or refuses it and leaves it untouched."""

    def __init__(
        self, folder: PathLike, model: Model, settings: Settings, learners: Sequence[LearnerSpec]
    ) -> None:
        self.folder = Path(folder)
        self.results: dict[Task, LearningResult] = {}
        self._model = model
        self._sources = {learner.name: learner.source_hash for learner in learners}
        self._known_files: set[Path] = set()
        self._table_time = time.monotonic()
        self._header: dict[str, Any] = {
            "format": FORMAT,
            "version": __version__,
            "model": model.name,
            "params": model.params,
            "fingerprint": model.fingerprint,
            "settings": settings.as_json(model.program.objective),
        }
        with self._explaining_errors():
            self._open()

    @contextlib.contextmanager
    def _explaining_errors(self) -> Iterator[None]:
        try:
            yield
        except OSError as error:
            raise InputError(f"cannot save results in {self.folder}: {reason(error)}") from None

    @contextlib.contextmanager
    def _locked(self) -> Iterator[None]:
        with self._explaining_errors(), locked(self.folder):
            yield

    def _read_new_runs(self) -> None:
        """Another command may have saved some."""
        for path in set(run_files(self.folder)) - self._known_files:
            result = read_run(path, self._header)
            source = result.provenance.learner_source
            if self._sources.get(result.algorithm, source) != source:
                raise InputError(
                    f"{path} was made by another version of `{result.algorithm}`, whose source has "
                    "changed since; choose another folder, rename the class, or move its runs away"
                )
            if self._model.discount ** (result.episode_limit or 0) < ROUNDING:
                # Nothing is left of the rewards at a cut, so the two definitions agree.
                result = dataclasses.replace(result, has_old_regret=False)
            self.results[Task(result.algorithm, result.run)] = result
            self._known_files.add(path)

    def _open(self) -> None:
        folder = self.folder
        if folder.exists() and not folder.is_dir():
            raise InputError(f"cannot save results in {folder}: it is a file, not a folder")
        holds_results = (folder / _TABLE).exists() or (folder / RUNS).exists()
        if not (folder / MANIFEST).exists():
            if holds_results:
                raise InputError(
                    f"{folder} has a {_TABLE} or {RUNS} but no {MANIFEST}; choose another folder"
                )
            folder.mkdir(parents=True, exist_ok=True)
            with self._locked():
                if not (folder / MANIFEST).exists():
                    write_text(folder / MANIFEST, json.dumps(self._header, indent=1) + "\n")
        self._require_same(read_manifest(folder))
        self._read_new_runs()
        (folder / RUNS).mkdir(exist_ok=True)
        check_writable(folder / RUNS / MANIFEST)
        check_writable(folder / _TABLE)

    def _require_same(self, saved: dict[str, Any]) -> None:
        def differences(key: str) -> list[str]:
            ours, theirs = self._header[key], saved[key]
            return [
                f"{name} is {_shown(theirs.get(name))} there and {_shown(ours.get(name))} here"
                for name in ours | theirs
                if ours.get(name) != theirs.get(name)
            ]

        require_same_view(self.folder, saved, "hidden" in self._header["settings"])
        if saved["fingerprint"] != self._header["fingerprint"]:
            changes = differences("params") if saved["model"] == self._model.name else []
            cause = f"another model ({'; '.join([saved['model'], *changes])})"
        elif changes := differences("settings"):
            cause = f"other settings ({'; '.join(changes)})"
        else:
            return
        raise InputError(f"{self.folder} holds results for {cause}; choose another folder")

    def _by_name(self, policy: Policy | Controller | None) -> dict[str, Any] | None:
        if isinstance(policy, Controller):
            return as_content(self._model, policy)
        if policy is None or is_stochastic(policy):
            return None
        return by_name(self._model, cast(Deterministic, policy))

    def save(self, result: LearningResult) -> None:
        content = self._header | result.provenance._asdict() | result.figures()
        content |= {result.measure: result.optimum, "capped_plans": result.capped_plans}
        content |= {"discount": result.discount, "regret_definition": REGRET_DEFINITION}
        if result.optimum_text != f"{result.optimum:.6g}":
            content["rounded_optimum"] = float(result.optimum_text)
        for key in CURVES:
            if (curve := getattr(result, key)) is not None:
                content[key] = curve.tolist()
        for key, policy in (("policy", result.policy), ("best_guess", result.best_guess)):
            content[key] = self._by_name(policy)
        if result.missed_all_rewards:
            content["missed_all_rewards"] = True
        if result.machine is not None:
            content["machine"] = result.machine
        if self._model.horizon:
            content["horizon"] = self._model.horizon
        path = self.folder / RUNS / _file_name(result)
        try:
            with self._locked():
                if result.provenance.learner_source:
                    self._read_new_runs()
                write_text(path, to_json(content) + "\n")
        except InputError as error:
            advice = "the runs saved so far are safe, and the same command goes on from them"
            raise InputError(f"{error}; {advice}") from None
        self.results[Task(result.algorithm, result.run)] = result
        self._known_files.add(path)
        if time.monotonic() - self._table_time > _TABLE_EVERY_SECONDS:
            with contextlib.suppress(InputError):  # The last write reports a lasting fault.
                self.write_table()

    @property
    def table(self) -> Path:
        return self.folder / _TABLE

    def write_table(self) -> None:
        text = io.StringIO()
        table = csv.writer(text, lineterminator="\n")
        header = ["algorithm", "run", "step", "regret", "gap_regret", "reward_per_step"]
        table.writerow([*header, "episode"] if "episodes" in self._header["settings"] else header)
        with self._locked():
            self._read_new_runs()
            for task in sorted(self.results):
                table.writerows([*task, *point] for point in _points(self.results[task]))
            write_text(self.table, text.getvalue())
        self._table_time = time.monotonic()
