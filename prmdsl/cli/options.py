"""The arguments and options that commands share."""

import ast
import decimal
import functools
import re
from collections.abc import Callable
from fractions import Fraction
from typing import TYPE_CHECKING, Any, NamedTuple

import click
from click.shell_completion import CompletionItem

from prmdsl.cli.output import show_diagnostics, show_message
from prmdsl.language import limits
from prmdsl.language.diagnostics import Diagnostic, ModelError
from prmdsl.language.ir.objectives import EPISODE_LIMIT, LONGEST_HORIZON, checked_discount
from prmdsl.learners.catalogue import BUILT_IN
from prmdsl.learners.spec import parse as parse_learner
from prmdsl.support.errors import InputError, checked_delta, whole_number
from prmdsl.support.files import check_writable, require_other_input, tidy

if TYPE_CHECKING:
    from prmdsl.model.model import Model

Command = Callable[..., None]
# The commands open paths themselves, to word the errors and give them exit code 1.
PATH = click.Path(readable=False)


class Checked(click.ParamType):  # type: ignore[type-arg]  # Generic only in newer Clicks.
    """A value that `parse` accepts, or else a usage error."""

    def __init__(
        self, name: str, parse: Callable[[str], Any], choices: tuple[str, ...] = ()
    ) -> None:
        self.name = name
        self._parse = parse
        self._choices = choices

    def convert(self, value: Any, param: click.Parameter | None, ctx: click.Context | None) -> Any:
        try:
            return self._parse(str(value))
        except InputError as error:
            self.fail(str(error), param, ctx)
        except (ValueError, ArithmeticError):
            self.fail(f"`{value}` is not a valid {self.name}", param, ctx)

    def shell_complete(
        self, ctx: click.Context, param: click.Parameter, incomplete: str
    ) -> list[CompletionItem]:
        return [CompletionItem(name) for name in self._choices if name.startswith(incomplete)]


def count(least: int, most: int = 10**15) -> Checked:
    def parse(text: str) -> int:
        number = decimal.Decimal(text)
        if (
            not number.is_finite()
            or number.adjusted() > 100
            or number != number.to_integral_value()
        ):
            raise ValueError(text)
        return whole_number("it", int(number), least, most)

    return Checked("count", parse)


def _setting(text: str) -> tuple[str, Any]:
    """A value that is not understood stays text, for the compiler to refuse. A sweep is a tuple."""
    name, equals, value = (part.strip() for part in text.partition("="))
    if not name or not equals:
        raise InputError(f"expected NAME=VALUE, as in N=20, not `{text}`")
    if not value.startswith("["):
        parts = [part.strip() for part in value.split(",")]
        return name, tuple(map(_value, parts)) if len(parts) > 1 else _value(value)
    try:
        node = ast.parse(value, mode="eval").body
        return name, tuple(map(_table, node.elts)) if isinstance(node, ast.Tuple) else _table(node)
    except (SyntaxError, ValueError, RecursionError, MemoryError):
        raise InputError(f"cannot read the table `{value}`; write it as in `[1, 2, 4]`") from None


def _table(node: ast.expr) -> Any:
    if isinstance(node, ast.List):
        return [_table(entry) for entry in node.elts]
    return _value(ast.unparse(node).replace(" ", ""))


def _value(value: str) -> Any:
    if value.lower() in ("true", "false"):
        return value.lower() == "true"
    for read in (int, Fraction if re.fullmatch(r"-?\d{1,99}/0*[1-9]\d*", value) else float):
        try:
            return read(value)
        except ValueError:
            continue
    return value


class ModelFile(NamedTuple):
    path: str
    params: dict[str, Any]
    max_states: int
    discount: float | None
    horizon: int | None

    @property
    def swept(self) -> list[str]:
        return [name for name, value in self.params.items() if isinstance(value, tuple)]

    def compile(self, loader: "Callable[..., Model] | None" = None) -> "Model":
        from prmdsl.model.loading import load

        for name in self.swept:
            message = f"`{name}` is set to a list, but here it must be a finite number or a table"
            help = "only `solve`, `analyze` and `learn` sweep; a decimal takes a point"
            raise ModelError([Diagnostic("error", message, self.path, help=help)])
        return (loader or load)(
            self.path,
            self.params,
            max_states=self.max_states,
            discount=self.discount,
            horizon=self.horizon,
        )

    def load(
        self, must_communicate: bool = False, loader: "Callable[..., Model] | None" = None
    ) -> "Model":
        """Compiles, and shows the warnings."""
        model = self.compile(loader)
        if must_communicate:
            model.require_communication()
        show_diagnostics(d for d in model.diagnostics if d.severity == "warning")
        if model.communication == "not communicating":
            show_message("warning", "the model is not communicating; `prmdsl check` shows why")
        return model


def check_output(path: str | None, model: "Model | None", *inputs: str | None) -> None:
    """Refuses, before the work, an output that cannot be written or is one of the inputs."""
    if path is not None:
        if model:
            model.require_other_file(path)
        for name in filter(None, inputs):
            require_other_input(path, name)
        check_writable(path)


def _settings(settings: tuple[tuple[str, Any], ...]) -> dict[str, Any]:
    values: dict[str, Any] = {}
    for name, value in settings:
        if tidy(name) in values:
            raise click.UsageError(f"`{name}` is set twice; keep one `--set {name}=...`")
        values[tidy(name)] = value
    return values


def takes_model(command: Command) -> Command:
    """Adds MODEL and the options that shape it, and passes them on as one ModelFile."""

    @click.argument("model", type=PATH)
    @click.option(
        "--set",
        "settings",
        type=Checked("name=value", _setting),
        multiple=True,
        help="Override a `param`. Repeatable. N=5,10,20 sweeps solve, analyze and learn.",
    )
    @click.option(
        "--max-states",
        type=count(1, 2**31 - 1),
        default=limits.STATES,
        show_default=True,
        help="Refuse a model with more reachable states.",
    )
    @click.option(
        "--discount",
        type=Checked("discount", lambda text: checked_discount(float(text))),
        metavar="G",
        help="Maximise the return with this discount, whatever the file says.",
    )
    @click.option(
        "--horizon",
        type=count(1, LONGEST_HORIZON),
        metavar="H",
        help="Maximise the return of at most H steps, whatever the file says.",
    )
    @functools.wraps(command)
    def wrapper(
        model: str,
        settings: Any,
        max_states: int,
        discount: float | None,
        horizon: int | None,
        **others: Any,
    ) -> None:
        command(ModelFile(model, _settings(settings), max_states, discount, horizon), **others)

    return wrapper


def steps(default: str, help: str) -> Callable[[Command], Command]:
    return click.option("--steps", type=count(1), default=default, show_default=True, help=help)


def policy(help: str, *words: str, default: str | None = None) -> Callable[[Command], Command]:
    metavar = "|".join([*words, "FILE"])
    return click.option("--policy", type=PATH, metavar=metavar, default=default, help=help)


def refuses_hidden(advice: str) -> Callable[[Command], Command]:
    """For a command on which a user may well try `--hidden`."""

    def refuse(ctx: click.Context, _: click.Parameter, given: bool) -> None:
        if given and not ctx.resilient_parsing:
            raise click.UsageError(f"`{ctx.info_name}` has no --hidden: {advice}", ctx)

    return click.option("--hidden", is_flag=True, hidden=True, expose_value=False, callback=refuse)


def _learner(text: str) -> str:
    parse_learner(text)
    return text


LEARNER = Checked("learner", _learner, tuple(BUILT_IN))
as_json = click.option("--json", "as_json", is_flag=True, help="Print one JSON object.")


def _gap(text: str) -> float:
    from prmdsl.planning.solving import checked_gap

    return checked_gap(float(text))


gap = click.option(
    "--gap",
    type=Checked("gap", _gap),
    metavar="G",
    help="With --hidden, the relative width to aim for between the bounds on the best controller.  "
    "[default: 1e-3]",
)
hidden = click.option("--hidden", is_flag=True, help="The agent does not see the machine's state.")
seed = click.option(
    "--seed",
    type=count(0, 2**128),
    default=0,
    metavar="N",
    show_default=True,
    help="Seed of all randomness.",
)
delta = click.option(
    "--delta",
    type=Checked("probability", lambda text: checked_delta(float(text))),
    default=0.05,
    show_default=True,
    help="Probability that the confidence sets fail.",
)
episode_limit = click.option(
    "--episode-limit",
    type=count(1),
    help=f"Cut an episode with no horizon after this many steps.  [default: {EPISODE_LIMIT}]",
)
table = click.option(
    "--table", type=PATH, metavar="FILE", help="Write the table, as .csv, .md or .tex."
)
sweep_plot = click.option(
    "--plot", "picture", type=PATH, metavar="FILE", help="Draw a sweep against its first parameter."
)
log_axes = click.option("--log", is_flag=True, help="Use logarithmic axes in the plot.")
