"""The commands that look at a known model: check, solve and analyze."""

import math
import warnings
from typing import TYPE_CHECKING, Any

import click

from prmdsl.cli import options
from prmdsl.cli.options import ModelFile
from prmdsl.cli.output import progress_bar, show_diagnostics, show_json, show_message, show_table
from prmdsl.cli.sweeps import Finding, Outputs, describe, sweep
from prmdsl.formats.table_export import Table, write_table
from prmdsl.language.diagnostics import ModelError
from prmdsl.language.ir.objectives import EPISODE_LIMIT
from prmdsl.support.errors import InputError

if TYPE_CHECKING:
    from prmdsl.model.model import Model
    from prmdsl.planning.analysis import Analysis
    from prmdsl.planning.hidden.best_controller import HiddenSolution
    from prmdsl.planning.solution import Solution

_SIZES = ("observations", "actions", "machine_states", "product_states")
_SWEPT_FIGURES = ("diameter", "max_restricted_diameter", "c_M", "world_support", "machine_support")
_SHOWN_POLICY_STATES, _SHOWN_CHANGES = 24, 4
_QUICK_ANALYSIS_STATES = 5000


@click.command()
@options.takes_model
@click.option("--strict", is_flag=True, help="Exit 1 on warnings too.")
@options.refuses_hidden("a model is the same whoever sees its machine; go on to `solve --hidden`")
@options.as_json
def check(source: ModelFile, strict: bool, as_json: bool) -> None:
    """Compile a model, and decide whether its objective is well defined."""
    model = None
    facts: dict[str, Any] = dict.fromkeys([*_SIZES, "objective", "communication"])
    try:
        model = source.compile()
        diagnostics = model.diagnostics
        facts = {**model.sizes, "objective": model.objective, "communication": model.communication}
    except ModelError as error:
        diagnostics = error.diagnostics
    show_diagnostics(diagnostics)
    if as_json:
        show_json(facts | {"diagnostics": [diagnostic.as_json() for diagnostic in diagnostics]})
    elif model:
        show_table(model.summary().items())
    if any(strict or diagnostic.severity == "error" for diagnostic in diagnostics):
        raise click.exceptions.Exit(1)


@click.command()
@options.takes_model
@click.option("--save-policy", type=options.PATH, metavar="FILE", help="Write an optimal policy.")
@options.hidden
@options.gap
@options.table
@options.sweep_plot
@options.as_json
def solve(
    source: ModelFile, save_policy: str | None, hidden: bool, gap: float | None, **shown: Any
) -> None:
    """Find the optimal gain or value, with proven bounds, and a policy."""
    from prmdsl.model import policies
    from prmdsl.model.controller import Controller
    from prmdsl.planning import solving

    def solved(model: "Model", where: str = "") -> "Solution | HiddenSolution":
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always", UserWarning)
            found = solving.solve(model, hidden=True, gap=gap) if hidden else solving.solve(model)
        for warning in (*(x.message for x in caught), _warning_about_steps(model, found)):
            if warning:
                show_message("warning", f"{where}{warning}")
        return found

    def solve_one(point: ModelFile) -> Finding:
        outputs.check(model := point.load())
        solution = solved(model, f"with {describe(point, source.swept)}: ")
        measure = model.program.objective.measure
        optimum = getattr(solution, measure)
        cells = {"product states": f"{len(model.closed):,}", measure: solution.summary()[measure]}
        if hidden:
            cells["best at most"] = f"{getattr(solution, f'{measure}_bounds')[1]:.10g}"
            cells["with the state seen"] = solution.summary()["with the state seen"]
        table = Table(tuple(cells), [tuple(cells.values())], len(cells))
        return Finding(solution.as_json(), table, measure, {"": (optimum, math.nan)})

    outputs = _outputs(source, **shown)
    if gap is not None and not hidden:
        raise click.UsageError("--gap goes with --hidden; other bounds are as close as they can be")
    if source.swept and save_policy is not None:
        raise click.UsageError("--save-policy takes one model, not a sweep")
    if source.swept:
        sweep(source, solve_one, outputs)
        return
    outputs.check(model := source.load())
    options.check_output(save_policy, model)
    solution = solved(model)
    if save_policy is not None:
        policies.save_policy(model, solution.policy, save_policy)
    _show(solution, outputs)
    if isinstance(solution.policy, Controller):
        return
    if not outputs.as_json and (~model.product.terminal).sum() <= _SHOWN_POLICY_STATES:
        rows = [
            (machine_state, observation, _in_words(entry))
            for machine_state, row in policies.by_name(model, solution.policy).items()
            for observation, entry in row.items()
        ]
        first = 0 if model.program.machine.variables else 1
        click.echo()
        show_table((row[first:] for row in rows), ("machine", "world", "action")[first:])


def _warning_about_steps(model: "Model", solution: "Solution | HiddenSolution") -> str | None:
    from prmdsl.planning.solving import slow_policy_warning

    if solution.expected_steps == math.inf and model.product.terminal.any():
        return (
            "the optimal policy may never reach a `terminal` state, and the value counts the runs "
            "that go on for ever; if every run should end, give each step a cost"
        )
    return slow_policy_warning(solution, EPISODE_LIMIT)


def _outputs(source: ModelFile, **shown: Any) -> Outputs:
    if shown["picture"] is not None and not source.swept:
        raise click.UsageError("--plot draws a sweep, such as `--set N=5,10,20`")
    return Outputs(**shown)


def _show(result: "Solution | HiddenSolution | Analysis", outputs: Outputs) -> None:
    if outputs.table:
        write_table(Table(("figure", "value"), list(result.summary().items())), outputs.table)
    if outputs.as_json:
        show_json(result.as_json())
    else:
        show_table(result.summary().items())


def _in_words(entry: str | dict[str, str]) -> str:
    if isinstance(entry, str):
        return entry
    first, *later = entry.items()
    words = [first[1], *(f"from step {step} {action}" for step, action in later)]
    return ", ".join(words if len(words) <= _SHOWN_CHANGES else [*words[:_SHOWN_CHANGES], "..."])


@click.command()
@options.takes_model
@options.steps("1e6", "Horizon of the bounds.")
@options.delta
@options.refuses_hidden(
    "its measures are for a learner that sees the state; `solve --hidden` shows what hiding costs"
)
@options.table
@options.sweep_plot
@options.as_json
def analyze(source: ModelFile, steps: int, delta: float, **shown: Any) -> None:
    """Measure what makes a model hard to learn."""

    def analyze_one(point: ModelFile) -> Finding:
        outputs.check(model := point.load(must_communicate=True))
        if outputs.picture and model.objective == "return":
            raise InputError("--plot draws the diameter, which does not apply to a return")
        content = _analysis(model, steps, delta).as_json()
        figures = {key: content[key] for key in _SWEPT_FIGURES if content[key] is not None}
        row = [f"{len(model.closed):,}", *(f"{figure:.6g}" for figure in figures.values())]
        table = Table(["product states", *figures], [row], len(row))
        return Finding(content, table, "diameter", {"": (content["diameter"], math.nan)})

    outputs = _outputs(source, **shown)
    if source.swept:
        sweep(source, analyze_one, outputs)
        return
    outputs.check(model := source.load(must_communicate=True))
    _show(result := _analysis(model, steps, delta), outputs)
    if not outputs.as_json and result.orders_of_growth and model.closed.all():
        click.echo(
            "\nAn order of growth is a leading term without its constant. It is not a bound."
        )


def _analysis(model: "Model", steps: int, delta: float) -> "Analysis":
    from prmdsl.planning import analysis

    states = int(model.closed.sum()) if model.communication else 0
    if states > _QUICK_ANALYSIS_STATES:
        minutes = analysis.estimated_seconds(model) / 60
        cost = f"{minutes / 60:,.1f} hours" if minutes > 120 else f"{minutes:.1f} minutes"
        show_message(
            "note", f"{states:,} shortest-path problems will take about {cost}; Ctrl-C stops"
        )
    with progress_bar("diameters", states) as advance:
        return analysis.analyze(model, steps, delta, progress=advance)
