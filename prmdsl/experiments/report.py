"""The table of an experiment, and what a reader must know about it."""

import math
from collections.abc import Iterable, Iterator, Sequence

from prmdsl.experiments.results import LearningResult
from prmdsl.experiments.statistics import by_learner, mean_and_margin, method_of
from prmdsl.learners.catalogue import CAPPED_PLANS
from prmdsl.support.files import printable

COLUMNS = ("learner", "regret", "gap regret", "best guess", "last policy", "episodes", "seconds")
LEGEND = """\
Regret is the reward lost against the optimum; gap regret measures that with less noise.
Best guess is the worth of the policy that is best for what a run has counted: the one to deploy.
Last policy is the worth of the one it was following, which may be an experiment that earns nothing.
Episodes counts the learner's plans."""


def heading(title: str, results: Sequence[LearningResult]) -> str:
    first = results[0]
    optimum = f"optimal {first.measure} {first.optimum:.6g}"
    return f"{printable(title)}: {optimum}; {first.steps:,} steps; {method_of(results)}"


def estimate(values: Sequence[float]) -> str:
    mean, margin = mean_and_margin(values)
    size = max(abs(float(mean)), float(margin or 0))
    style = ",.0f" if 1000 <= size < 1e12 else ".1f" if 10 <= size < 1000 else ".3g"
    return f"{mean:{style}}" + (
        "" if margin is None or math.isnan(margin) else f" +- {margin:{style}}"
    )


def _worth(worths: list[float | None], run: LearningResult) -> str:
    known = [worth for worth in worths if worth is not None]
    if len(known) < len(worths):
        return "-"
    mean = sum(known) / len(known)
    is_share = run.optimum > 0 and abs(mean) < 100 * run.optimum  # Another would mislead.
    return f"{mean / run.optimum:.1%}" if is_share else f"{run.measure} {mean:.4g}"


def table_rows(results: Iterable[LearningResult]) -> Iterator[tuple[str, ...]]:
    for algorithm, runs in by_learner(results).items():
        yield (
            algorithm,
            estimate([run.regret for run in runs]),
            estimate([run.gap_regret for run in runs]),
            _worth([run.best_guess_worth for run in runs], runs[0]),
            _worth([run.policy_worth for run in runs], runs[0]),
            f"{sum(run.episodes for run in runs) / len(runs):,.0f}",
            f"{sum(run.seconds for run in runs) / len(runs):.2f}",
        )


def caveats(results: Sequence[LearningResult]) -> Iterator[str]:
    for algorithm in dict.fromkeys(result.algorithm for result in results if result.capped_plans):
        yield f"{algorithm}: {CAPPED_PLANS}"
    makers: dict[str, int] = {}
    for version, code, numpy, _ in (result.provenance for result in results):
        maker = f"prmdsl {version}" + (f" (code {code}, NumPy {numpy})" if code else "")
        makers[maker] = makers.get(maker, 0) + 1
    if len(makers) > 1:
        shares = ", ".join(f"{count} by {maker}" for maker, count in makers.items())
        yield f"these runs were made by different code: {shares}; use a new folder to redo them all"
    for algorithm, runs in by_learner(results).items():
        if len({run.provenance.learner_source for run in runs}) > 1:
            yield f"the runs of {algorithm} were made from different versions of its source"
