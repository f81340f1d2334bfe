"""The commands that learn and plot."""

from pathlib import Path
from typing import TYPE_CHECKING, Any

import click

from prmdsl.cli import options
from prmdsl.cli.options import ModelFile
from prmdsl.cli.output import progress_bar, show_json, show_message, show_table
from prmdsl.learners.catalogue import CAPPED_PLANS, DEFAULT_LEARNERS, LEARNERS
from prmdsl.pictures.figures import check_picture_path
from prmdsl.support.cores import usable_cores
from prmdsl.support.errors import InputError

if TYPE_CHECKING:
    from prmdsl.experiments.results import LearningResult

_LEARNER_HELP = "\b\nLearners:\n" + "\n".join(f"  {k:19} {v}" for k, v in LEARNERS.items())


@click.command(epilog=_LEARNER_HELP)
@options.takes_model
@click.option(
    "-a",
    "--algorithm",
    "algorithms",
    type=options.LEARNER,
    multiple=True,
    default=DEFAULT_LEARNERS,
    help=f"A learner. Repeatable.  [default: {', '.join(DEFAULT_LEARNERS)}]",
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

    algorithms = tuple(dict.fromkeys(algorithms))
    processes = min(jobs or usable_cores(), runs * len(algorithms)) if cluster is None else 0
    workers = click.get_current_context().with_resource(started_workers(processes))

    # These are slow, so they go after the workers have started.
    from prmdsl.experiments.experiment import run_experiment
    from prmdsl.experiments.results import Settings
    from prmdsl.experiments.store import Store

    settings = Settings(**run_settings)
    model = source.load(must_communicate=True)
    # A picture may go into the folder that --out is about to make.
    inside_out = picture and out and Path(picture).parent == Path(out) and not Path(out).exists()
    if picture is not None and not inside_out:
        check_picture_path(picture)
    store = None if out is None else Store(out, model, settings)
    if picture and inside_out:
        check_picture_path(picture)
    with progress_bar("learning", settings.steps * runs * len(algorithms)) as advance:
        results = run_experiment(
            model,
            algorithms,
            runs,
            settings,
            workers=workers,
            cluster=cluster,
            store=store,
            progress=advance,
            notify=lambda text: show_message("note", text),
        )
    for algorithm in dict.fromkeys(result.algorithm for result in results if result.capped_plans):
        show_message("warning", f"{algorithm}: {CAPPED_PLANS}")
    if as_json:
        figures = [result.figures() for result in results]
        show_json({"gain": results[0].gain, "steps": settings.steps, "runs": figures})
    else:
        each = "one run each" if runs == 1 else f"means of {runs} runs, with 95% intervals"
        click.echo(
            f"{model.name}: optimal gain {results[0].gain:.6g}; {settings.steps:,} steps; {each}\n"
        )
        _show_results(results)
    if picture is not None:
        from prmdsl.pictures.regret import plot_regret

        plot_regret(results, model.name, picture, log)


def _show_results(results: "list[LearningResult]") -> None:
    from prmdsl.experiments.statistics import by_learner, mean_and_margin

    def estimate(values: list[float]) -> str:
        mean, margin = mean_and_margin(values)
        size = max(abs(float(mean)), float(margin or 0))
        style = ",.0f" if 1000 <= size < 1e12 else ".1f" if 10 <= size < 1000 else ".3g"
        return f"{mean:{style}}" + ("" if margin is None else f" +- {margin:{style}}")

    gain, rows = results[0].gain, []
    for algorithm, group in by_learner(results).items():
        last, episodes, seconds = (
            sum(getattr(result, key) for result in group) / len(group)
            for key in ("policy_gain", "episodes", "seconds")
        )
        regrets = (estimate([getattr(r, key) for r in group]) for key in ("regret", "gap_regret"))
        # A share of a gain that is not positive would mislead.
        quality = f"{last / gain:.1%}" if gain > 0 else f"gain {last:.4g}"
        rows.append((algorithm, *regrets, quality, f"{episodes:,.0f}", f"{seconds:.2f}"))
    show_table(rows, ("learner", "regret", "gap regret", "last policy", "episodes", "seconds"), 5)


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
    from prmdsl.experiments.store import read_manifest, read_runs
    from prmdsl.pictures.regret import plot_regret

    results = read_runs(folder)
    if not results:
        raise InputError(f"{folder} holds no finished run yet")
    path = str(Path(folder, "regret.png")) if output is None else output
    plot_regret(results.values(), read_manifest(folder)["model"], path, log)
    click.echo(f"wrote {path}")
