"""Options that several commands share, each turned into the library's objects."""

import functools
import inspect
import io
import json
import os
import sys
import tempfile
import warnings
from collections.abc import Callable
from contextlib import suppress
from pathlib import Path
from typing import Any

import click
from click.core import ParameterSource

import robustsc as rs
from robustsc._files import require_writable
from robustsc.cli.outputs import is_replaceable

Command = Callable[..., Any]

# For each name that --risk takes: its class in `rs.risk`, and the forms that the numbers after the
# colon may take. `SETS` and `DEMAND_SETS` do the same for --ambiguity and --demand-ambiguity, with
# classes in `rs.ambiguity`.
RISKS = {
    "expectation": ("Expectation", [""]),
    "worst-case": ("WorstCase", [""]),
    "cvar": ("CVaR", ["CONFIDENCE"]),
    "mean-cvar": ("MeanCVaR", ["CONFIDENCE", "CONFIDENCE,WEIGHT"]),
    "mean-deviation": ("MeanDeviation", ["WEIGHT"]),
    "mean-variance": ("MeanVariance", ["WEIGHT"]),
    "spectral": ("Spectral", ["CONFIDENCE,WEIGHT,..."]),
}
SETS = {
    "box": ("Box", ["RADIUS,..."]),
    "ellipsoid": ("Ellipsoid", ["RADIUS,..."]),
    "total-variation": ("TotalVariation", ["RADIUS"]),
    "chi-squared": ("ChiSquared", ["RADIUS"]),
    "kullback-leibler": ("KullbackLeibler", ["RADIUS"]),
    "wasserstein": ("Wasserstein", ["RADIUS"]),
}
DEMAND_SETS = {
    "wasserstein": ("WassersteinBall", ["RADIUS", "RADIUS,NORM"]),
    "mad": ("Moments", [""]),
    "variance": ("Moments", [""]),
}
CASES = ("tea", "gear-pin", "bikes")
GAMES = ("opportunistic", "resellers", "closed-loop")
_METHODS = ("auto", "extensive", "benders")
_GAME_METHODS = ("shortest-path", "milp", "kkt", "enumeration", "cuts", "exact", "mccormick")
# The arguments of `design` that only games take.
_FOR_GAMES = ("confidence", "split", "demand_tail", "pooled", "search_prices")
# The arguments of `design` that concern input and output, and so are not passed to a game's solve.
_FOR_FILES = ("network", "encoding", "decimal", "columns", "out", "diagram", "scenario", "as_json")


class Commands(click.Group):
    """The group of commands, which reports errors and warnings without a traceback.

    A user's mistake ends in one message and the exit status 2, and a failure to find a plan in the
    status 1. A warning is one line.
    """

    def invoke(self, ctx: click.Context) -> Any:
        def show(message: Any, *details: Any) -> None:
            tell(f"Warning: {message}")

        if isinstance(sys.stdout, io.TextIOWrapper):
            # On Windows, redirected output has a code page that lacks most characters.
            sys.stdout.reconfigure(errors="backslashreplace")
        with warnings.catch_warnings():
            warnings.showwarning = show  # type: ignore[assignment]
            try:
                return super().invoke(ctx)
            except BrokenPipeError:
                raise
            except (ValueError, OSError, MemoryError, ArithmeticError) as error:
                tell(f"Error: {error}")
                has_no_plan = isinstance(error, ArithmeticError) or hasattr(error, "certificate")
                ctx.exit(1 if has_no_plan else 2)


def tell(text: str) -> None:
    """Print a line on standard error. A closed pipe must not end a run that has files to write."""
    with suppress(OSError):
        click.echo(text, err=True)


def numbers(text: str, where: str, count: int | None = None) -> list[float]:
    """Parse a comma-separated list of numbers. `where` names the option in an error message."""
    try:
        values = [float(part) for part in text.split(",")]
    except ValueError:
        raise click.BadParameter(
            f"{text!r} is not a list of numbers such as 0.5,2", param_hint=where
        ) from None
    if count not in (None, len(values)):
        raise click.BadParameter(f"it takes {count} numbers, not {len(values)}", param_hint=where)
    return values


def _usage(name: str, forms: list[str]) -> str:
    """The ways to write an option's value, such as `cvar:CONFIDENCE`, for help and errors."""
    return " or ".join(f"{name}:{form}".rstrip(":") for form in forms)


def _parsed(
    text: str, known: dict[str, tuple[str, list[str]]], option: str
) -> tuple[str, list[float]]:
    """Split a value such as `cvar:0.9` into its name and its numbers, and check both."""
    name, _, rest = text.strip().lower().partition(":")
    if name not in known:
        raise click.BadParameter(f"{name!r} is not one of {', '.join(known)}", param_hint=option)
    forms, given = known[name][1], numbers(rest, option) if rest else []
    is_list = forms[0].endswith("...")
    if not (
        given if is_list else len(given) in [len(form.split(",")) if form else 0 for form in forms]
    ):
        raise click.BadParameter(f"write it as {_usage(name, forms)}", param_hint=option)
    return name, given


def _build_named(text: str | None, known: dict[str, tuple[str, list[str]]], module: str) -> Any:
    """Build the object that a value such as `cvar:0.9` names, from the classes of `rs.<module>`."""
    if text is None:
        return None
    name, given = _parsed(text, known, f"--{module}")
    make, is_list = getattr(getattr(rs, module), known[name][0]), known[name][1][0].endswith("...")
    if name == "spectral":
        return make(given[::2], given[1::2])
    return make(given) if is_list and len(given) > 1 else make(*given)


def _demand_set(text: str | None, support: str | None) -> Any:
    """The ambiguity set that --demand-ambiguity (`text`) and --demand-support describe."""
    if text is None:
        if support is not None:
            raise click.UsageError("--demand-support goes with --demand-ambiguity")
        return None
    name, given = _parsed(text, DEMAND_SETS, "--demand-ambiguity")
    data: dict[str, Any] = {name: "samples"}
    if name == "wasserstein":
        data = dict(zip(("radius", "norm"), given, strict=False))
    if support is not None:
        low, high = numbers(support, "--demand-support", count=2)
        if not 0 <= low <= high < float("inf"):
            cause = "it takes two finite numbers, with 0 <= LOW <= HIGH"
            raise click.BadParameter(cause, param_hint="--demand-support")
        data["support"] = rs.sets.Box((low + high) / 2, (high - low) / 2)
    return getattr(rs.ambiguity, DEMAND_SETS[name][0])(**data)


def _group(
    *decorators: Callable[[Command], Command],
    convert: Callable[[dict[str, Any]], None] = lambda arguments: None,
) -> Callable[[Command], Command]:
    """Add options to a command, and let `convert` change its arguments before it runs."""

    def decorate(command: Command) -> Command:
        @functools.wraps(command)
        def converted(**arguments: Any) -> Any:
            convert(arguments)
            return command(**arguments)

        decorated: Command = converted
        for option in reversed(decorators):
            decorated = option(decorated)
        return decorated

    return decorate


def _mapping(texts: tuple[str, ...]) -> list[Any]:
    """Convert each value of --columns to the path of a file, or to a dict."""
    mappings: list[Any] = []
    for text in texts:
        if text.lstrip().startswith("{"):
            try:
                mappings.append(json.loads(text))
            except ValueError as error:
                raise click.BadParameter(
                    f"it is not JSON ({error})", param_hint="--columns"
                ) from None
        elif os.path.isfile(text):  # noqa: PTH113, as Path raises on a name that is too long.
            mappings.append(Path(text))
        elif "=" in text:
            pairs = text.split(",") if all("=" in part for part in text.split(",")) else [text]
            mappings.append({k.strip(): ours for k, _, ours in (p.rpartition("=") for p in pairs)})
        else:
            cause = f"{text!r} is neither a file nor THEIRS=OURS"
            raise click.BadParameter(cause, param_hint="--columns")
    return mappings


def _read_model(arguments: dict[str, Any], takes_games: bool = False) -> None:
    """Replace the argument `network`, a path or a bundled case's name, by the model that it names.

    The options that say how to read it, such as `encoding`, are removed from `arguments`. With
    --write-columns this first drafts the mapping, the file that says what the user's sheets and
    headings mean, and exits if the draft has lines that the user must still answer.
    """
    from robustsc.cli.mapping_draft import write_draft
    from robustsc.tables.dataset import likeliest_kind

    name, probabilities = arguments["network"], arguments.pop("probabilities")
    encoding, decimal = arguments.pop("encoding"), arguments.pop("decimal")
    columns, draft = _mapping(arguments.pop("columns")), arguments.pop("write_columns", None)
    # A folder of the user's tables takes precedence over a bundled case of the same name.
    is_users_input = (
        columns
        or draft
        or any(Path(name).glob("[Ss]ites.*"))
        or any(Path(name).glob("[Dd]emand.*"))
    )
    if name in CASES and not (is_users_input and Path(name).exists()):
        if columns or draft:
            raise click.UsageError(f"{name} is a bundled case, which needs no mapping")
        model = getattr(rs.cases, name.replace("-", "_"))()
    else:
        kinds = rs.Network, rs.games.Opportunistic, rs.games.Resellers, rs.games.ClosedLoop
        kind = likeliest_kind(kinds, name, encoding, columns)
        if kind is not rs.Network:
            finding = f"{name} has the tables of the game {kind.__name__}"
            if not takes_games:
                raise click.UsageError(f"{finding}, and only check and design take a game")
            if probabilities:
                raise click.UsageError(f"{finding}, whose probabilities come from its tables alone")
            tell(f"Note: {finding}")
        if draft:
            count = write_draft(kind, name, draft, encoding, decimal, columns)
            click.echo(f"Wrote {draft}, with {count or 'no'} open line{'s' * (count != 1)}.")
            if count:
                click.echo(f"Put an answer in place of each ?, and check with --columns {draft}")
                raise click.exceptions.Exit
        model = kind.read(name, encoding=encoding, decimal=decimal, columns=columns)
    arguments["network"] = (
        model.with_probabilities(numbers(probabilities, "--probabilities"))
        if probabilities
        else model
    )


def _flags_given() -> dict[str, str]:
    """The options that the user gave: each argument's name, and its flag on the command line."""
    context = click.get_current_context()
    return {
        str(each.name): "/".join([*each.opts, *each.secondary_opts])
        for each in context.command.params
        if context.get_parameter_source(str(each.name)) != ParameterSource.DEFAULT
    }


def for_network(options: dict[str, Any]) -> dict[str, Any]:
    """`options` without those that only games take, which are refused if the user gave them."""
    for name, flag in _flags_given().items():
        if name in _FOR_GAMES:
            raise click.UsageError(f"{flag} is for a game, and these are the tables of a network")
    return {name: value for name, value in options.items() if name not in _FOR_GAMES}


def solve_game(game: Any, options: dict[str, Any]) -> Any:
    """Solve a game and return its result.

    Only the options that the user gave are passed on, so that the game keeps its own defaults.
    """
    flags = {name: flag for name, flag in _flags_given().items() if name not in _FOR_FILES}
    solve, what = game.optimize, f"the game {type(game).__name__}"
    if hasattr(game, "search_prices") and "search_prices" in flags:
        solve, what = game.search_prices, flags.pop("search_prices")
    for name, flag in flags.items():
        if name not in inspect.signature(solve).parameters:
            raise click.UsageError(f"{flag} does not go with {what}")
    return solve(**{name: options[name] for name in flags})


def _read_measures(arguments: dict[str, Any]) -> None:
    arguments["risk"] = _build_named(arguments["risk"], RISKS, "risk")
    arguments["ambiguity"] = _build_named(arguments["ambiguity"], SETS, "ambiguity")
    arguments["demand"] = _demand_set(
        arguments.pop("demand_ambiguity"), arguments.pop("demand_support")
    )


def _read_requirements(arguments: dict[str, Any]) -> None:
    gamma, require = arguments.pop("gamma"), rs.require
    kinds: dict[str, Command] = {
        "spending_limit": require.Spending,
        "lead_time": lambda limit: require.LeadTime(limit, gamma),
        "shortfall": require.Shortfall,
        "without": lambda names: require.Without(*names),
    }
    given = {name: arguments.pop(name) for name in kinds}
    if gamma is not None and given["lead_time"] is None and arguments.get("against") != "lead-time":
        raise click.UsageError("--gamma goes with --lead-time")
    arguments["require"] = [
        kinds[name](value) for name, value in given.items() if value not in (None, ())
    ]


_reading = (
    click.argument("network"),
    click.option("--encoding", help="The code page of text files, such as cp1250."),
    click.option(
        "--decimal",
        type=click.Choice([".", ","]),
        help="The decimal mark, where the files leave it open.",
    ),
    click.option(
        "--columns",
        multiple=True,
        metavar="FILE",
        help="The mapping, which says what your sheets and headings mean. It may be repeated, and "
        "may be a single line such as sites.Throughput=capacity.",
    ),
    click.option(
        "--probabilities",
        metavar="P,...",
        help="Replace the scenarios' probabilities, in table order.",
    ),
)
network_argument = _group(*_reading, convert=_read_model)
network_or_game_argument = _group(
    *_reading, convert=functools.partial(_read_model, takes_games=True)
)
measures = _group(
    click.option(
        "--risk",
        metavar="R",
        help=f"How bad scenarios count: {'; '.join(_usage(k, v[1]) for k, v in RISKS.items())}",
    ),
    click.option(
        "--risk-over",
        type=click.Choice(["all", "disruptions"]),
        default="all",
        show_default=True,
        help="What the risk is of: the profit that is realised, over disruptions and demand "
        "together, or each scenario's expectation over demand.",
    ),
    click.option(
        "--ambiguity",
        metavar="A",
        help=(
            "How far the scenarios' probabilities may be wrong: "
            f"{'; '.join(_usage(k, v[1]) for k, v in SETS.items())}. A list has one radius a "
            "scenario."
        ),
    ),
    click.option(
        "--demand-ambiguity",
        metavar="D",
        help="Plan for the worst distribution of the demand in the table samples. "
        "wasserstein:RADIUS or wasserstein:RADIUS,NORM moves the samples by RADIUS units on "
        "average, in the norm 1 (the default), 2 or inf; mad and variance keep each market's mean "
        "and that spread.",
    ),
    click.option(
        "--demand-support",
        metavar="LOW,HIGH",
        help="The least and the most that each such demand can be; by default 0 and no limit.",
    ),
    convert=_read_measures,
)
requirements = _group(
    click.option(
        "--spending-limit",
        type=float,
        help="The most for sites, lanes, fortification and capacity.",
    ),
    click.option("--lead-time", type=float, help="The longest that any path may take."),
    click.option(
        "--gamma",
        type=float,
        help="How many of a path's times may reach their tolerance; by default all.",
    ),
    click.option(
        "--shortfall", type=float, help="The most that a delivery may fall short of peak demand."
    ),
    click.option(
        "--without",
        multiple=True,
        type=click.Choice(["stock", "pooling", "reserve", "substitution"]),
        help="Switch off a mitigation strategy. It may be repeated.",
    ),
    convert=_read_requirements,
)
_limits = (
    click.option(
        "--gap", default=1e-4, show_default=True, help="The relative gap that counts as optimal."
    ),
    click.option(
        "--time-limit",
        type=float,
        metavar="SECONDS",
        help="Stop with the best plan so far, as Ctrl-C does.",
    ),
    click.option("--solver", help="Any installed cvxpy solver."),
    click.option(
        "--foresight/--no-foresight",
        help="Know each scenario's whole course from the first period. By default a plan knows "
        "only what has happened so far.",
    ),
)
_FASTER = "auto picks the faster one that applies."
solving = _group(
    click.option(
        "--method", type=click.Choice(_METHODS), default="auto", show_default=True, help=_FASTER
    ),
    *_limits,
)
solving_or_playing = _group(
    click.option(
        "--method",
        type=click.Choice([*_METHODS, *_GAME_METHODS]),
        metavar="M",
        default="auto",
        show_default=True,
        help=f"{', '.join(_METHODS)}; for games also {', '.join(_GAME_METHODS)}. {_FASTER}",
    ),
    *_limits,
    click.option(
        "--confidence",
        type=float,
        help="Opportunistic: plan for the tails beyond this share of the samples. ClosedLoop: the "
        "same for lost capacity.",
    ),
    click.option(
        "--split",
        type=click.Choice(["bilevel", "central", "stated", "resellers"]),
        help="Who decides what. bilevel, the default, has a leader and a follower; central gives "
        "all to the leader. stated is the paper's Opportunistic, where retailers move first; "
        "resellers gives all of Resellers to them.",
    ),
    click.option(
        "--demand-tail",
        type=click.Choice(["lower", "upper"]),
        help="Opportunistic: upper, the default, guards against shortage; lower is the paper's, "
        "and guards against making too much.",
    ),
    click.option("--pooled", is_flag=True, help="ClosedLoop: new centres cover all lost capacity."),
    click.option("--search-prices", is_flag=True, help="Resellers: choose the prices too."),
)
parallel = _group(
    click.option("--jobs", default=1, show_default=True, help="Cores to use; -1 is all."),
    click.option("--scheduler", metavar="ADDRESS", help="A Dask scheduler to use instead."),
)


def require_replaceable(path: Path, option: str, beside: Path | None = None) -> None:
    """Refuse, before anything is solved, a file that is the user's or cannot be written."""
    if not is_replaceable(path, beside):
        raise click.UsageError(
            f"{path} is not from an earlier run, or was changed since; remove it, or choose "
            f"another place for {option}"
        )
    try:
        require_writable(path)
        (folder := Path(os.path.realpath(path)).parent).mkdir(parents=True, exist_ok=True)
        tempfile.TemporaryFile(dir=folder).close()
    except OSError as error:
        raise click.UsageError(f"{option} cannot write {path} ({error.strerror})") from None


def out_folder(*files: str) -> Callable[[Command], Command]:
    """The option --out, which is refused at once if `files` cannot be written there safely."""

    def prepare(arguments: dict[str, Any]) -> None:
        if (folder := arguments["out"]) is None:
            return
        _protect_inputs(folder.resolve(), files)
        for name in files:
            require_replaceable(folder / name, "--out", beside=folder / files[0])

    help = f"A folder for {', '.join(files)}."
    return _group(
        click.option("--out", type=click.Path(file_okay=False, path_type=Path), help=help),
        convert=prepare,
    )


def _protect_inputs(folder: Path, files: tuple[str, ...]) -> None:
    """Refuse an output folder that is an input, or whose `files` would replace an input."""
    given = click.get_current_context().params
    designs = given.get("given") or ()
    inputs = [Path(given["network"]), *(designs if isinstance(designs, tuple) else [designs])]
    inputs += [given["costs"]] if given.get("costs") else []
    for target in (folder, *(folder / name for name in files)):
        for path in inputs:
            # If an input is the folder of a saved design, only its design.json is protected, so
            # that an analysis such as `stress` can write its files beside the design.
            if path.is_dir() and (path / "design.json").exists() and path != inputs[0]:
                path = path / "design.json"
            if target.exists() and path.exists() and target.samefile(path):
                raise click.UsageError(
                    f"--out would write into the input {path}; choose another folder"
                )
