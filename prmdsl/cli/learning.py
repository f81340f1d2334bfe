"""The commands that learn and plot."""

import contextlib
import math
import os
import sys
import urllib.parse
from collections.abc import Iterator
from pathlib import Path
from typing import TYPE_CHECKING, Any, NamedTuple

import click

from prmdsl.cli import options
from prmdsl.cli.options import ModelFile
from prmdsl.cli.output import progress_bar, show_json, show_message, show_table
from prmdsl.cli.sweeps import Finding, Outputs, describe, sweep, sweep_points
from prmdsl.formats.table_export import Table, write_table
from prmdsl.language.ir.objectives import EPISODE_LIMIT
from prmdsl.learners.catalogue import DEFAULT_LEARNERS, HIDDEN_LEARNERS, LEARNERS, MEMORYLESS
from prmdsl.support.cores import usable_cores
from prmdsl.support.errors import InputError, OverwriteError
from prmdsl.support.files import check_writable

if TYPE_CHECKING:
    from prmdsl.experiments.problem import Settings
    from prmdsl.experiments.results import LearningResult
    from prmdsl.experiments.store import Store
    from prmdsl.learners.spec import LearnerSpec
    from prmdsl.model.model import Model

# Runs of this many steps in all, on a transition matrix with this many entries, need no workers.
_QUICK_STEPS, _QUICK_ENTRIES = 3 * 10**6, 500
_MOST_ROWS = 20
_LEARNER_HELP = "\b\nLearners (* also for a return):\n" + "\n".join(
    f"  {name:19} {entry.description}{' *' if entry.handles_episodic else ''}"
    for name, entry in LEARNERS.items()
)
_LEARNER_HELP += "\n\n\b\nWith --hidden, for any objective:\n" + "".join(
    f"  {name:19} {entry.description}\n" for name, entry in HIDDEN_LEARNERS.items()
)
_LEARNER_HELP += f"  {MEMORYLESS:19} baseline, with no memory"


@click.command(epilog=_LEARNER_HELP)
@options.takes_model
@click.option(
    "-a",
    "--algorithm",
    "algorithms",
    type=options.LEARNER,
    multiple=True,
    help=f"A learner below, or your own as FILE.py:Class, with options as in 'NAME(delta=0.1)'. "
    f"Repeatable.  [default: {', '.join(DEFAULT_LEARNERS['average'])}; "
    f"for a return, {', '.join(DEFAULT_LEARNERS['return'])}; "
    f"with --hidden, {', '.join(DEFAULT_LEARNERS['hidden'])}]",
)
@options.steps("1e6", "Steps in each run.")
@click.option(
    "--episodes", type=options.count(1), help="For a return: episodes in each run, not steps."
)
@click.option(
    "--runs",
    type=options.count(1, 10**6),
    default=1,
    show_default=True,
    help="Runs of each learner.",
)
@options.delta
@click.option("--unknown-rewards", is_flag=True, help="Learn the mean rewards too.")
@options.hidden
@options.gap
@options.episode_limit
@options.seed
@click.option("--jobs", type=options.count(1, 4096), help="Worker processes.  [default: all cores]")
@click.option("--cluster", metavar="ADDRESS", help="Send the runs to this Dask scheduler.")
@click.option(
    "--out", type=options.PATH, metavar="DIR", help="Save each run, and skip those saved."
)
@click.option(
    "--plot",
    "picture",
    type=options.PATH,
    metavar="FILE",
    help="Draw the learning curves, or for a sweep the regret against its first parameter.",
)
@click.option("--curves", is_flag=True, help="For a sweep: let --plot draw each value's curves.")
@options.table
@options.log_axes
@options.as_json
def learn(
    source: ModelFile,
    algorithms: tuple[str, ...],
    runs: int,
    jobs: int | None,
    cluster: str | None,
    out: str | None,
    curves: bool,
    **others: Any,
) -> None:
    """Learn a model from experience, and measure the regret."""
    outputs = Outputs(*(others.pop(name) for name in Outputs._fields))
    steps_source = click.get_current_context().get_parameter_source("steps")
    if others["episodes"] is not None and steps_source != click.core.ParameterSource.DEFAULT:
        raise click.UsageError("give either --steps or --episodes, not both")
    if others["gap"] is not None and not others["hidden"]:
        raise click.UsageError("--gap goes with --hidden; otherwise the optimum is exact")
    if curves and outputs.picture is None:
        raise click.UsageError("--curves says what --plot draws; give --plot FILE too")
    draws_curves = outputs.picture is not None and (curves or not source.swept)
    request = _Request(algorithms, runs, jobs, cluster, others, outputs, draws_curves)
    if source.swept:
        _learn_a_sweep(source, request, out)
        return
    title, results, is_complete = request.run(source, out)
    if results:
        _show(title, results, outputs)
    if not is_complete:
        raise click.exceptions.Exit(1)


def _show(title: str, results: "list[LearningResult]", outputs: Outputs) -> None:
    from prmdsl.experiments import report

    table = _table(results)
    try:  # The files go first, since a reader such as `head` may end the output.
        if outputs.table is not None:
            write_table(table, outputs.table)
        if outputs.picture is not None:
            _plot({"": results}, title, outputs.picture, outputs.log)
    finally:
        if outputs.as_json:
            show_json(_content(results))
        else:
            click.echo(f"{report.heading(title, results)}\n")
            show_table(table.rows, table.header, table.numbers)
            click.echo(f"\n{report.legend(results)}")


def _plot(rows: "dict[str, list[LearningResult]]", title: str, path: str, log: bool) -> None:
    from prmdsl.pictures.learning_curves import plot_curves

    plot_curves(rows, title, path, log)


def _check_rows(count: int) -> None:
    if count > _MOST_ROWS:
        raise InputError(
            f"a picture has room for the curves of {_MOST_ROWS} values, and this sweep has "
            f"{count:,}; save it with --out, and give `plot` the folder of one value"
        )


def _learn_a_sweep(source: ModelFile, request: "_Request", out: str | None) -> None:
    from prmdsl.experiments import result_files

    outputs, rows = request.outputs, {}

    def learn_one(point: ModelFile) -> Finding:
        name = describe(point, source.swept)
        folder = urllib.parse.quote(name.replace(" ", ""), safe="=,[]")
        _, results, is_complete = request.run(
            point, None if out is None else str(Path(out, folder))
        )
        if not results:
            raise InputError("no run finished")
        if request.draws_curves:
            rows[name] = results
        return _finding(results, is_complete)

    def draw(path: str) -> None:
        _plot(rows, click.format_filename(source.path, True), path, outputs.log)

    if request.draws_curves:
        _check_rows(len(sweep_points(source)))
    if out is not None:
        for folder in result_files.sweep_folders(out):
            manifest = result_files.read_manifest(folder)
            result_files.require_same_view(out, manifest, request.settings["hidden"])
    if out is not None and _goes_inside(outputs, out):
        check_writable(out)
        Path(out).mkdir()
    sweep(source, learn_one, outputs, draw if request.draws_curves else None)


def _goes_inside(outputs: Outputs, out: str) -> bool:
    """Whether a file goes into the folder that --out is about to make."""
    parents = [Path(path).parent for path in (outputs.table, outputs.picture) if path]
    return Path(out) in parents and not Path(out).exists()


@contextlib.contextmanager
def _printing_to_stderr() -> Iterator[None]:
    """What a user's learner prints, from Python or not, must not get into the results."""
    import ctypes

    sys.stdout.flush()
    original = os.dup(1)
    os.dup2(2, 1)
    try:
        with contextlib.redirect_stdout(sys.stderr):
            yield
    finally:
        sys.stdout.flush()
        if sys.platform != "win32":
            ctypes.CDLL(None).fflush(None)  # C has a buffer of its own.
        os.dup2(original, 1)
        os.close(original)


def _note(text: str) -> None:
    show_message("note", text)


class _Request(NamedTuple):
    """The options of `learn`, which hold for every value of a sweep."""

    algorithms: tuple[str, ...]
    runs: int
    jobs: int | None
    cluster: str | None
    settings: dict[str, Any]
    outputs: Outputs
    draws_curves: bool

    def run(self, source: ModelFile, out: str | None) -> tuple[str, "list[LearningResult]", bool]:
        """Returns the model's name, the finished runs, and whether those are all."""
        from prmdsl.experiments.workers import import_the_runner, started_workers

        tasks = self.runs * (len(set(self.algorithms)) or max(map(len, DEFAULT_LEARNERS.values())))
        processes = min(self.jobs or usable_cores(), tasks) if self.cluster is None else 0
        with contextlib.ExitStack() as stack:
            if processes > 1 and not self._may_be_quick(tasks):
                # The workers import their libraries while this process loads the model.
                workers = stack.enter_context(started_workers(processes))
                model = source.load(must_communicate=True)
            else:
                if self.cluster is None:
                    import_the_runner()
                model = source.load(must_communicate=True)
                workers = stack.enter_context(
                    started_workers(0 if self._is_quick_on(model) else processes)
                )
            stack.enter_context(_printing_to_stderr())
            return model.name, *self._run_on(workers, model, out)

    def _may_be_quick(self, tasks: int) -> bool:
        """Whether, on a small model, the runs would end before workers had started."""
        steps = self.settings["steps"]
        if self.settings["episodes"]:
            steps = self.settings["episodes"] * (self.settings["episode_limit"] or EPISODE_LIMIT)
        is_built_in = all(name.partition("(")[0] in LEARNERS for name in self.algorithms)
        most = _QUICK_STEPS // 30 if self.settings["hidden"] else _QUICK_STEPS  # Steps in Python.
        return self.jobs is None and is_built_in and tasks * steps <= most

    def _is_quick_on(self, model: "Model") -> bool:
        """After installing, workers pay on a small model too, as each compiles its own learner."""
        from prmdsl.experiments.problem import Settings
        from prmdsl.support import kernel_cache

        if model.product.transitions.nnz * (model.horizon or 1) > _QUICK_ENTRIES:
            return False
        is_light = (
            Settings(**self.settings).checked().is_light(model.program.objective, model.product)
        )
        return is_light or not kernel_cache.is_new()

    def _open_store(
        self, model: "Model", settings: "Settings", learners: "list[LearnerSpec]", out: str | None
    ) -> "Store | None":
        """Also refuses, before any work, an output that would replace an input."""
        from prmdsl.experiments.store import Store
        from prmdsl.learners.source_bundle import SourceBundle

        bundles = (learner.home for learner in learners if isinstance(learner.home, SourceBundle))
        inputs = [path for bundle in bundles for path, _ in bundle.files.values()]
        if out is None or not _goes_inside(self.outputs, out):
            self.outputs.check(model, *inputs)
        if out is None:
            return None
        store = Store(out, model, settings, learners)
        self.outputs.check(model, *inputs)
        if self.outputs.table and Path(self.outputs.table).resolve() == store.table.resolve():
            raise OverwriteError(f"--out writes {self.outputs.table}; give --table another name")
        return store

    def _run_on(
        self, workers: Any, model: "Model", out: str | None
    ) -> tuple["list[LearningResult]", bool]:
        from prmdsl.experiments import report
        from prmdsl.experiments.experiment import choose_learners, run_experiment
        from prmdsl.experiments.problem import Settings

        settings = Settings(**self.settings).checked()
        learners = choose_learners(model, self.algorithms, settings, _note)
        store = self._open_store(model, settings, learners, out)
        with progress_bar("learning", settings.budget * self.runs * len(learners)) as advance:
            results, failures = run_experiment(
                model,
                learners,
                self.runs,
                settings,
                workers=workers,
                cluster=self.cluster,
                store=store,
                is_plotted=self.draws_curves,
                progress=advance,
                notify=_note,
            )
        for message in failures.values():
            show_message("error", message)
        for caveat in report.caveats(results):
            show_message("warning", caveat)
        for hint in report.hints(results):
            _note(hint)
        return results, not failures


def _table(results: "list[LearningResult]") -> Table:
    from prmdsl.experiments import report

    header, *rows = report.table(results)
    return Table(header, rows, len(header) - 1)


def _content(results: "list[LearningResult]") -> dict[str, Any]:
    first = results[0]
    optimum = {"gain": None, first.measure: first.optimum}
    budget = {"steps": None, first.unit: int(first.checkpoints[-1])}
    return optimum | budget | {"runs": [result.figures() for result in results]}


def _finding(results: "list[LearningResult]", is_complete: bool) -> Finding:
    from prmdsl.experiments.report import budget_and_method
    from prmdsl.experiments.statistics import by_learner, mean_and_margin

    figure = "regret_per_episode"
    if results[0].task_episodes is None:
        # With a hidden machine, some values of a sweep may have no gaps.
        figure = "regret" if results[0].hidden else "gap_regret"
    plotted = {}
    for name, runs in by_learner(results).items():
        if None not in (values := [getattr(run, figure) for run in runs]):
            mean, margin = mean_and_margin(values)
            plotted[name] = float(mean), math.nan if margin is None else float(margin)
        else:
            plotted[name] = math.nan, math.nan
    measure, caption = figure.replace("_", " ").capitalize(), budget_and_method(results)
    if results[0].hidden:
        caption = f"state hidden; {caption}"
    return Finding(_content(results), _table(results), measure, plotted, caption, is_complete)


@click.command()
@click.argument("folder", type=options.PATH, metavar="DIR")
@click.option(
    "-o",
    "--output",
    type=options.PATH,
    metavar="FILE",
    help="PNG, SVG or PDF.  [default: DIR/regret.png]",
)
@options.log_axes
def plot(folder: str, output: str | None, log: bool) -> None:
    """Draw learning curves from the results that `learn --out` saved."""
    from prmdsl.experiments import result_files
    from prmdsl.experiments.report import caveats

    folders = {"": Path(folder)}
    if not Path(folder, result_files.MANIFEST).exists():
        swept = result_files.sweep_folders(folder)
        folders = {urllib.parse.unquote(path.name): path for path in swept} or folders
    _check_rows(len(folders))
    rows = {name: list(result_files.read_runs(path).values()) for name, path in folders.items()}
    rows = {name: results for name, results in rows.items() if results}
    if not rows:
        raise InputError(f"{folder} holds no finished run yet")
    path = str(Path(folder, "regret.png")) if output is None else output
    inputs = [str(file) for name in rows for file in result_files.run_files(folders[name])]
    options.check_output(path, None, *inputs)
    for name, results in rows.items():
        for caveat in caveats(results):
            show_message("warning", f"with {name}: {caveat}" if name else caveat)
    _plot(rows, result_files.read_manifest(folders[next(iter(rows))])["model"], path, log)
    click.echo(f"wrote {path}")
