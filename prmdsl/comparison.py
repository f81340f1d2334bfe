"""The `learn` command in Python."""

import html
import warnings
from collections.abc import Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

from prmdsl.experiments import report
from prmdsl.experiments.experiment import choose_learners, run_experiment
from prmdsl.experiments.problem import DEFAULT_STEPS, Settings
from prmdsl.experiments.results import LearningResult
from prmdsl.experiments.store import Store
from prmdsl.experiments.workers import started_workers
from prmdsl.learners.spec import LearnerLike
from prmdsl.model.model import Model, require_model
from prmdsl.support.errors import InputError, PrmdslError, whole_number
from prmdsl.support.files import PathLike

if TYPE_CHECKING:
    from matplotlib.figure import Figure


@dataclass(frozen=True, repr=False)
class Comparison:
    """The runs of several learners. It prints as the table of the `learn` command.

    Example:
        >>> model = prmdsl.loads('''
        ...     observations x: 0..2
        ...     actions go
        ...     transitions { on go -> x = x + 1 }
        ...     reward 1
        ...     terminal x == 2
        ... ''')
        >>> print(prmdsl.compare(model, "q-learning", steps=10))
        <text>: optimal value 2; 10 steps; one run each
        learner     regret per episode  finished  cut  last policy  ...
        q-learning  0                   5         0    100.0%       ...
    """

    _title: str
    _results: list[LearningResult]
    _notes: list[str]

    @property
    def rows(self) -> list[dict[str, Any]]:
        """The JSON keys of each run, as `pandas.DataFrame` takes them."""
        return [result.figures() for result in self._results]

    def plot(self, log: bool = False) -> "Figure":
        """Draws the learning curves, with 95% bands over the runs.

        Args:
            log: Whether the axes are logarithmic.

        Returns:
            A Matplotlib figure.
        """
        from prmdsl.pictures.learning_curves import plot_curves

        return plot_curves({"": self._results}, self._title, None, log)

    def _footer(self) -> list[str]:
        legend = report.legend(self._results).splitlines()
        return [*legend, *(f"Note: {note}." for note in self._notes)]

    def __repr__(self) -> str:
        lines = report.table(self._results)
        widths = [max(map(len, column)) for column in zip(*lines, strict=True)]
        table = ("  ".join(map(str.ljust, line, widths)).rstrip() for line in lines)
        return "\n".join([report.heading(self._title, self._results), *table, "", *self._footer()])

    def _repr_html_(self) -> str:
        header, *lines = report.table(self._results)
        rows = _html_row("th", header) + "".join(_html_row("td", line) for line in lines)
        caption = f"<caption>{html.escape(report.heading(self._title, self._results))}</caption>"
        footer = "<br>".join(map(html.escape, self._footer()))
        plain = 'class="tex2jax_ignore mathjax_ignore"'
        return f"<table {plain}>{caption}{rows}</table><p {plain}>{footer}</p>"


def _html_row(tag: str, cells: Sequence[str]) -> str:
    return "<tr>" + "".join(f"<{tag}>{html.escape(cell)}</{tag}>" for cell in cells) + "</tr>"


def compare(
    model: Model,
    algorithms: LearnerLike | Sequence[LearnerLike] = (),
    steps: int = DEFAULT_STEPS,
    runs: int = 1,
    seed: int = 0,
    *,
    delta: float = 0.05,
    unknown_rewards: bool = False,
    episode_limit: int | None = None,
    jobs: int = 1,
    out: PathLike | None = None,
    episodes: int | None = None,
    hidden: bool = False,
    gap: float | None = None,
) -> Comparison:
    """Runs several learners several times on a model, as the `learn` command does.

    A learner that fails is left out, with a warning. Any reason to doubt the figures gets a
    warning too, such as many episodes that the limit cut.

    Args:
        model: The model to learn. For the average reward it must communicate.
        algorithms: One learner or several, each as `learn` takes it. The default is the command's.
        steps: The length of each run.
        runs: The number of runs of each learner.
        seed: The seed of all randomness.
        delta: The probability that the confidence sets fail.
        unknown_rewards: Whether the learners must estimate the mean rewards too.
        episode_limit: For a return with no horizon, the steps after which an episode is cut.
            The default is 1,000.
        jobs: The number of processes. With more than one, a script needs the usual guard
            `if __name__ == "__main__":`.
        out: A folder in which each run is saved. Runs that it holds already are not repeated.
        episodes: For a return, the length of each run in episodes, in place of `steps`.
        hidden: Whether the learners never see the machine's state. Regret is then against the
            controller of `solve(model, hidden=True)`.
        gap: With `hidden`, the `gap` with which that controller is sought. The default is 1e-3.

    Returns:
        The runs, which print as a table, and have `rows` and `plot`.

    Raises:
        PrmdslError: If an argument is wrong, `out` holds another experiment, or no run finishes.

    Example:
        >>> model = prmdsl.loads('''
        ...     observations playing, won, lost
        ...     actions careful, hasty
        ...     transitions {
        ...       on careful -> 0.8: won | else: lost
        ...       on hasty   -> 0.2: won | else: lost
        ...     }
        ...     reward 1 if next(won) else 0
        ...     terminal won or lost
        ... ''')
        >>> result = prmdsl.compare(model, ["q-learning", "q-learning(rate=1)"], episodes=100)
        >>> [(row["algorithm"], row["task_episodes"]) for row in result.rows]
        [('q-learning', 100), ('q-learning(rate=1)', 100)]
    """
    require_model(model)
    settings = Settings(steps, seed, delta, unknown_rewards, episode_limit, episodes, hidden, gap)
    settings = settings.checked()
    runs, jobs = whole_number("runs", runs, 1), whole_number("jobs", jobs, 1)
    given = [algorithms] if isinstance(algorithms, str) or callable(algorithms) else algorithms
    notes: list[str] = []
    learners = choose_learners(model, given, settings, notes.append)
    for learner in learners:
        if isinstance(learner.home, type) and (jobs > 1 or out is not None):
            raise InputError(
                f"`jobs` and `out` need the source of `{learner.stem}`; "
                f'put it in a file, and name it as "mine.py:{learner.stem}"'
            )
    store = None if out is None else Store(out, model, settings, learners)
    with started_workers(min(jobs, runs * len(learners))) as workers:
        results, failures = run_experiment(
            model, learners, runs, settings, workers=workers, store=store, is_plotted=True
        )
    if not results:
        raise PrmdslError("\n".join(failures.values()))
    for message in (*failures.values(), *report.caveats(results)):
        warnings.warn(message, RuntimeWarning, stacklevel=2)
    return Comparison(model.name, results, [*notes, *report.hints(results)])
