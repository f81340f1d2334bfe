"""The table of an experiment, and what a reader must know about it."""

import math
from collections.abc import Callable, Iterator, Sequence
from typing import NamedTuple, cast

from prmdsl.experiments.cuts import ROUNDING
from prmdsl.experiments.results import LearningResult
from prmdsl.experiments.statistics import by_learner, mean_and_margin, method_of
from prmdsl.language.ir.objectives import EPISODE_LIMIT
from prmdsl.learners.catalogue import CAPPED_PLANS, LEARNERS
from prmdsl.simulation.episodes import cut_matters
from prmdsl.support.arrays import Floats
from prmdsl.support.files import printable

Runs = Sequence[LearningResult]
# A learner gets a warning when more than this share of its episodes were cut.
_MANY_CUT = 0.1
_BASELINES = ("q-learning", "crm")
# Fewer steps or episodes than this say too little about the end of a run.
_FEWEST_TO_JUDGE = 20


class _Column(NamedTuple):
    """`cell` takes the runs of one learner. `legend` is the column's line under the table."""

    name: str
    cell: Callable[[Runs], str]
    legend: str = ""


def estimate(values: Sequence[float]) -> str:
    mean, margin = mean_and_margin(values)
    size = max(abs(float(mean)), float(margin or 0))
    style = ",.0f" if 1000 <= size < 1e12 else ".1f" if 10 <= size < 1000 else ".3g"
    if margin is None or math.isnan(margin):
        return f"{mean:{style}}"
    if margin < ROUNDING * size:
        return f"{mean:{style}} +- 0"
    return f"{mean:{style}} +- {margin:{style}}"


def _cell(attribute: str, text: Callable[[list[float], Runs], str]) -> Callable[[Runs], str]:
    def cell(runs: Runs) -> str:
        values = [getattr(run, attribute) for run in runs]
        return "-" if None in values else text(values, runs)

    return cell


def _estimated(attribute: str, legend: str) -> _Column:
    def text(values: list[float], runs: Runs) -> str:
        """A regret that is only the rounding of what was earned is shown as 0."""
        count = 1 if "per" in attribute else runs[0].task_episodes or runs[0].steps
        rounding = ROUNDING * abs(runs[0].optimum) * count
        return estimate([value if abs(value) > rounding else 0.0 for value in values])

    return _Column(attribute.replace("_", " "), _cell(attribute, text), legend)


def _averaged(name: str, attribute: str, style: str = ",.0f", legend: str = "") -> _Column:
    cell = _cell(attribute, lambda values, _: f"{sum(values) / len(values):{style}}")
    return _Column(name, cell, legend)


def _score(scores: list[float], runs: Runs) -> str:
    mean, optimum = sum(scores) / len(scores), runs[0].optimum
    is_share = optimum > 0 and abs(mean) < 100 * optimum  # Any other share would mislead.
    return f"{mean / optimum:.1%}" if is_share else f"{runs[0].measure} {mean:.4g}"


def _regret_columns(run: LearningResult) -> list[_Column]:
    """Only figures that rank learners rightly.

    A total over a number of steps favours a learner that finishes few episodes, and under a
    discount the gaps weigh late steps as much as early ones.
    """
    has_gaps = run.gap_regret is not None
    optimum = "the controller of `solve --hidden`" if run.hidden else "the optimum"
    if run.task_episodes is None:
        regret = _estimated("regret", f"Regret is the reward lost against {optimum}.")
        legend = "Gap regret estimates it with less noise, to within the bias span."
        return [regret, _estimated("gap_regret", legend)] if has_gaps else [regret]
    if run.unit == "steps":
        legend = f"Regret per episode is the mean return lost against {optimum}."
        return [_estimated("regret_per_episode", legend)]
    regret = _estimated("regret", f"Regret is the return lost against {optimum}, in all episodes.")
    gap = _estimated("gap_regret", "Gap regret estimates it with less noise.")
    gaps = [gap] if run.discount == 1 and has_gaps else []
    return [regret, *gaps, _estimated("regret_per_episode", "")]


def _has_deadline(run: LearningResult) -> bool:
    return run.discount == 1 or run.gap_regret is None


def _columns(run: LearningResult) -> list[_Column]:
    columns = [_Column("learner", lambda runs: runs[0].algorithm), *_regret_columns(run)]
    if run.task_episodes is not None:
        by_steps = run.unit == "steps"
        columns.append(
            _averaged("finished", "task_episodes", legend="Finished counts the episodes.")
            if by_steps
            else _averaged("steps", "steps")
        )
    if run.episode_limit is not None:
        legend = "Cut counts the episodes that the limit ended."
        if cut_matters(run.discount or 0, run.episode_limit) and not _has_deadline(run):
            legend += " Regret takes them to go on as the learner was acting."
        columns.append(_averaged("cut", "cut_episodes", legend=legend))
    guess = (
        f"Best guess rates the data, not the learner: it is the {run.measure} of a policy planned "
        "on the run's counts."
    )
    last = "which may still be exploring"
    if run.hidden:
        last += "; that of belief-prm or infer-prm is planned with no bonus for exploring"
        guess = (
            f"Best guess is the {run.measure} of a controller planned on the run's counts, for the "
            "learner's machine if it has one."
        )
    return [
        *columns,
        _Column(
            "last policy",
            _cell("policy_score", _score),
            f"Last policy is the {run.measure} of the learner's final policy, {last}.",
        ),
        _Column("best guess", _cell("best_guess_score", _score), guess),
        _averaged("replans", "replans"),
        _averaged("seconds", "seconds", ".2f"),
    ]


def budget_and_method(results: Runs) -> str:
    budget, unit = results[0].checkpoints[-1], results[0].unit
    return f"{budget:,} {unit.removesuffix('s') if budget == 1 else unit}; {method_of(results)}"


def heading(title: str, results: Runs) -> str:
    optimum = f"{results[0].optimum_name} {results[0].optimum_text}"
    return f"{printable(title)}: {optimum}; {budget_and_method(results)}"


def table(results: Runs) -> list[list[str]]:
    """The header, and then a row for each learner."""
    columns = _columns(results[0])
    rows = [[column.cell(runs) for column in columns] for runs in by_learner(results).values()]
    return [[column.name for column in columns], *rows]


def legend(results: Runs) -> str:
    """Short sentences share a line."""
    lines = [""]
    for sentence in filter(None, (column.legend for column in _columns(results[0]))):
        if len(lines[-1]) + len(sentence) < 100:
            lines[-1] = f"{lines[-1]} {sentence}".lstrip()
        else:
            lines.append(sentence)
    return "\n".join(lines)


def _many_cut(algorithm: str, runs: Runs) -> str | None:
    counted = [run for run in runs if run.cut_episodes is not None]
    cut = sum(run.cut_episodes or 0 for run in counted)
    finished = sum(run.task_episodes or 0 for run in counted)
    if cut <= _MANY_CUT * finished:
        return None
    limit = counted[0].episode_limit or EPISODE_LIMIT
    if not cut_matters(counted[0].discount or 0, limit):
        return None
    doubt = "cannot show all that it would have lost later"
    if not _has_deadline(counted[0]):
        doubt = "assumes that it would have gone on as before"
    return (
        f"{algorithm}: {cut:,} of {finished:,} episodes were cut after {limit:,} steps, and its "
        f"regret {doubt}; raise the episode limit"
    )


def _open_steps(run: LearningResult) -> int:
    """At least this many steps belong to a last episode that did not finish."""
    if run.episode_curve is None or not run.task_episodes:
        return 0
    return run.steps - int(run.step_curve[run.episode_curve.searchsorted(run.task_episodes)])


def _long_open_episode(algorithm: str, runs: Runs) -> str | None:
    """One that is about as long as the others hardly changes their mean."""
    for run in runs:
        steps = _open_steps(run)
        usual = (run.steps - steps) / (run.task_episodes or 1)
        if steps > _MANY_CUT * run.steps and steps > 10 * usual:
            return (
                f"{algorithm}: run {run.run} spent its last {steps:,} of {run.steps:,} steps in an "
                "episode that did not finish, which its regret leaves out; give more steps, or a "
                "number of episodes"
            )
    return None


def _mixed_code(results: Runs) -> str | None:
    makers: dict[str, int] = {}
    for version, code, numpy, _ in (result.provenance for result in results):
        maker = f"prmdsl {version}" + (f" (code {code}, NumPy {numpy})" if code else "")
        makers[maker] = makers.get(maker, 0) + 1
    if len(makers) < 2:
        return None
    shares = ", ".join(f"{count} by {maker}" for maker, count in makers.items())
    return f"these runs were made by different code: {shares}; use a new folder to redo them all"


def caveats(results: Runs) -> Iterator[str]:
    """The reasons to doubt the figures."""
    for algorithm, runs in by_learner(results).items():
        if any(run.capped_plans for run in runs):
            yield f"{algorithm}: {CAPPED_PLANS}"
        if message := _many_cut(algorithm, runs):
            yield message
        if message := _long_open_episode(algorithm, runs):
            yield message
        if len({run.provenance.learner_source for run in runs}) > 1:
            yield f"the runs of {algorithm} were made from different versions of its source"
        if old := sum(run.has_old_regret for run in runs):
            yield (
                f"{algorithm}: {old} of {len(runs)} runs were saved under an earlier definition of "
                "regret, which counted an episode that the limit cut in another way; do not "
                "compare them with newer runs, but use a new folder to redo them"
            )
    if message := _mixed_code(results):
        yield message


def _needs_initial(algorithm: str, runs: Runs) -> str | None:
    stem, _, options = algorithm.partition("(")
    unrewarded = sum(run.missed_all_rewards for run in runs)
    if stem not in _BASELINES or "initial=" in options or not unrewarded:
        return None
    initial = f"{max(1, math.ceil(runs[0].optimum)):g}"
    hint = (
        f"{algorithm} never saw a positive reward in {unrewarded} of {len(runs)} runs; optimistic "
        f"initial values make it explore, as in '{stem}(initial={initial}, rate=0.5, epsilon=0)' "
        f"if no state's value is above {initial}"
    )
    if runs[0].episode_limit is not None and runs[0].discount == 1:
        hint += "; they fall only if the model has a discount or a step cost"
    return hint


def _is_still_exploring(run: LearningResult) -> bool:
    """Whether its last quarter lost half of the optimum, though its data hold a good policy."""
    start, scale = run.checkpoints.searchsorted(0.75 * run.checkpoints[-1]), abs(run.optimum)
    count = run.step_curve if run.task_episodes is None else run.episode_curve
    if count is None or run.best_guess_score is None or count[-1] - count[start] < _FEWEST_TO_JUDGE:
        return False
    has_gaps = run.gap_regret_curve is not None and run.discount == 1
    curve = cast(Floats, run.gap_regret_curve) if has_gaps else run.regret_curve
    loss = (curve[-1] - curve[start]) / (count[-1] - count[start])
    cut_steps = (run.cut_episodes or 0) * (run.episode_limit or 0)
    if cut_steps > run.steps / 2 and run.policy_score is not None:
        loss = max(loss, run.optimum - run.policy_score)  # Short episodes can outnumber those.
    return bool(loss > scale / 2 > 0 and run.best_guess_score > run.optimum - scale / 100)


def _still_exploring(algorithm: str, runs: Runs) -> str | None:
    is_built_in = algorithm.partition("(")[0] in LEARNERS
    if not is_built_in or not algorithm.startswith(("ucrl", "psrl")):
        return None
    if not (exploring := sum(map(_is_still_exploring, runs))):
        return None
    cause = "Its draws of the model still vary widely"
    if algorithm.startswith("ucrl"):
        cause = (
            "It must rule out that some step has a rare, better outcome, which takes long if the "
            "optimum is small beside the rewards"
        )
    return (
        f"{algorithm} was still exploring at the end of {exploring} of {len(runs)} runs, though "
        f"the best guess is good. {cause}; give it a longer run"
    )


def hints(results: Runs) -> Iterator[str]:
    """Advice on giving a learner a fair trial."""
    for algorithm, runs in by_learner(results).items():
        if any(run.task_episodes == 0 for run in runs):
            yield f"a run of {algorithm} finished no episode, so it has no regret; give more steps"
        yield from filter(
            None, (_needs_initial(algorithm, runs), _still_exploring(algorithm, runs))
        )
