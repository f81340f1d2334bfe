"""The commands that learn and plot."""

import contextlib
import sys
from pathlib import Path
from typing import TYPE_CHECKING, Any

import click

from prmdsl.cli import options
from prmdsl.cli.options import ModelFile
from prmdsl.cli.output import progress_bar, show_json, show_message, show_table
from prmdsl.learners.catalogue import DEFAULT_LEARNERS, LEARNERS
from prmdsl.pictures.figures import check_picture_path
from prmdsl.support.cores import usable_cores
from prmdsl.support.errors import InputError
from prmdsl.support.files import printable

if TYPE_CHECKING:
    from prmdsl.experiments.results import LearningResult

_LEARNER_HELP = "\b\nLearners (* also for a return):\n" + "\n".join(
    f"  {k:19} {v.description}{' *' * v.takes_returns}" for k, v in LEARNERS.items()
)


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
    f"for a return, {', '.join(DEFAULT_LEARNERS['return'])}]",
)
@options.steps("1e6", "Steps in each run.")
@click.option(
    "--runs",
    type=options.count(1, 10**6),
    default=1,
    show_default=True,
    help="Runs of each learner.",
)
@options.delta
@click.option("--unknown-rewards", is_flag=True, help="Learn the mean rewards too.")
@options.episode_limit
@options.seed
@click.option("--jobs", type=options.count(1, 4096), help="Worker processes.  [default: all cores]")
@click.option("--cluster", metavar="ADDRESS", help="Send the runs to this Dask scheduler.")
@click.option(
    "--out", type=options.PATH, metavar="DIR", help="Save each run, and skip those saved."
)
@click.option(
    "--plot", "picture", type=options.PATH, metavar="FILE", help="Draw the regret curves."
)
@options.log_axes
@options.as_json
def learn(
    source: ModelFile,
    algorithms: tuple[str, ...],
    runs: int,
    jobs: int | None,
    cluster: str | None,
    out: str | None,
    picture: str | None,
    log: bool,
    as_json: bool,
    **run_settings: Any,
) -> None:
    """Learn a model from experience, and measure the regret."""
    from prmdsl.experiments.workers import started_workers

    most = len(set(algorithms)) or max(map(len, DEFAULT_LEARNERS.values()))
    processes = min(jobs or usable_cores(), runs * most) if cluster is None else 0
    workers = click.get_current_context().with_resource(started_workers(processes))

    # These are slow, so they go after the workers have started.
    from prmdsl.experiments.experiment import run_experiment
    from prmdsl.experiments.results import Settings
    from prmdsl.experiments.store import Store
    from prmdsl.learners.shipping import Shipment
    from prmdsl.learners.spec import resolve_all

    settings = Settings(**run_settings)
    model = source.load(must_communicate=True)
    with contextlib.redirect_stdout(sys.stderr):  # A user's file may print.
        learners = resolve_all(algorithms or DEFAULT_LEARNERS[model.objective])
    model.program.objective.episode_length(settings.episode_limit)
    for learner in learners:
        learner.require_fit(model.program.objective)
    # A picture may go into the folder that --out is about to make.
    inside_out = picture and out and Path(picture).parent == Path(out) and not Path(out).exists()
    if picture is not None and not inside_out:
        check_picture_path(picture)
        shipments = (learner.home for learner in learners if isinstance(learner.home, Shipment))
        own_files = (path for shipment in shipments for path, _ in shipment.files.values())
        options.check_output(picture, model, *own_files)
    store = None if out is None else Store(out, model, settings, learners)
    if picture and inside_out:
        check_picture_path(picture)
    with progress_bar("learning", settings.steps * runs * len(learners)) as advance:
        results, failures = run_experiment(
            model,
            learners,
            runs,
            settings,
            workers=workers,
            cluster=cluster,
            store=store,
            progress=advance,
            notify=lambda text: show_message("note", text),
        )
    for message in failures.values():
        show_message("error", message)
    try:  # The picture goes first, since a reader such as `head` may end the output.
        if picture is not None and results:
            from prmdsl.pictures.regret import plot_regret

            plot_regret(results, model.name, picture, log)
    finally:
        if results:
            _show_results(results, model.name, as_json)
    if failures:
        raise click.exceptions.Exit(1)


def _show_results(results: "list[LearningResult]", title: str, as_json: bool) -> None:
    from prmdsl.experiments import report
    from prmdsl.experiments.statistics import method_of

    for caveat in report.caveats(results):
        show_message("warning", caveat)
    first, steps = results[0], results[0].steps
    if as_json:
        optimum = {"gain": None, first.measure: first.optimum}
        show_json(optimum | {"steps": steps, "runs": [result.figures() for result in results]})
        return
    click.echo(
        f"{printable(title)}: optimal {first.measure} {first.optimum:.6g}; {steps:,} steps; "
        f"{method_of(results)}\n"
    )
    show_table(report.table_rows(results), report.COLUMNS, len(report.COLUMNS) - 1)
    click.echo(f"\n{report.LEGEND}")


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
    """Draw regret curves from the results that `learn --out` saved."""
    from prmdsl.experiments.report import caveats
    from prmdsl.experiments.saved import read_manifest, read_runs, run_files
    from prmdsl.pictures.regret import plot_regret

    results = read_runs(folder)
    if not results:
        raise InputError(f"{folder} holds no finished run yet")
    path = str(Path(folder, "regret.png")) if output is None else output
    options.check_output(path, None, *map(str, run_files(folder)))
    for caveat in caveats(list(results.values())):
        show_message("warning", caveat)
    plot_regret(results.values(), read_manifest(folder)["model"], path, log)
    click.echo(f"wrote {path}")
