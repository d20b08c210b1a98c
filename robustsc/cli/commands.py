"""The commands of `robustsc`: each calls the library, writes its files and prints a summary."""

import json
import sys
from collections.abc import Callable
from pathlib import Path
from typing import Any

import click

import robustsc as rs
from robustsc._files import Writers, write_run
from robustsc.cli.options import (
    CASES,
    GAMES,
    Commands,
    for_network,
    measures,
    network_argument,
    network_or_game_argument,
    numbers,
    out_folder,
    parallel,
    require_replaceable,
    requirements,
    solve_game,
    solving,
    solving_or_playing,
    tell,
)

# The main output file of each command that analyses a design. If `design` finds one in its output
# folder, it warns that the file may describe an earlier design.
_STUDIES = ("stress.xlsx", "comparison.xlsx", "exposure.csv", "stock.xlsx")


@click.group(
    cls=Commands, context_settings={"help_option_names": ["-h", "--help"], "max_content_width": 100}
)
@click.version_option(package_name="robustsc")
def main() -> None:
    """Design supply chains that survive uncertain demand and disruptions.

    NETWORK is a folder of CSV files, a workbook, or a bundled case: tea, gear-pin or bikes. For
    check and design it may hold the tables of a game. The exit status is 0 with a plan, 1 with
    none, and 2 for bad input.
    """


@main.command()
@click.argument("path", type=click.Path(path_type=Path))
@click.option(
    "--example",
    type=click.Choice(["starter", "small", *CASES, *GAMES]),
    default="starter",
    show_default=True,
    help="The rows to start from. The last three are games, with tables of their own.",
)
def init(path: Path, example: str) -> None:
    """Write a template: a workbook if PATH ends in .xlsx, else a folder."""
    from robustsc.cases.bundled import game_template, starter

    if example in GAMES:
        game_template(example).write_template(path)
    else:
        getattr(rs.cases, example.replace("-", "_"), starter)().write_template(path)
    click.echo(f"Wrote {path}. Its guide explains each column; then try: robustsc design {path}")


@main.command()
@network_or_game_argument
@click.option(
    "--write-columns",
    type=click.Path(dir_okay=False, path_type=Path),
    help="Draft the mapping in this file, with a ? for what is open. If --columns names it too, "
    "only what is newly open is added.",
)
def check(network: "rs.tables.Dataset") -> None:
    """Check the tables without solving, and say how they were read."""
    from robustsc.network.data.tables import outline, structure_of
    from robustsc.network.data.unmodelled import refuse_unmodelled

    for table, notes in network.reading.groupby("table", sort=False):
        click.echo(table)
        for place, note in zip(notes.place, notes.note, strict=True):
            click.echo(f"  {place}: {note}" if place else f"  {note}")
    if isinstance(network, rs.Network):
        refuse_unmodelled(structure_of(network))
    for line in outline(network) if isinstance(network, rs.Network) else ():
        click.echo(line)
    click.echo(f"No faults in {network}\nFingerprint: {network.fingerprint}")


@main.command()
@network_or_game_argument
@measures
@requirements
@click.option("--p-robust", "p", type=float, help="Each scenario earns this share of its best.")
@click.option(
    "--any-failures",
    type=click.IntRange(1),
    metavar="K",
    help="Optimise the worst case over any K sources, plants and hubs failing.",
)
@click.option(
    "--demand-budget",
    metavar="SHARE,GAMMA",
    help="Optimise the worst case where GAMMA demands may move by SHARE of their mean.",
)
@click.option(
    "--given",
    type=click.Path(exists=True, path_type=Path),
    help="Evaluate this saved or hand-written design.",
)
@click.option(
    "--samples", type=click.IntRange(1), help="The size of a sample from failure_probability."
)
@click.option(
    "--seed", default=0, type=click.IntRange(0), show_default=True, help="For the samples."
)
@solving_or_playing
@parallel
@out_folder("design.json", "results.xlsx", "report.html")
@click.option(
    "--diagram",
    type=click.Path(dir_okay=False, path_type=Path),
    help="Draw the flows, as PNG, PDF or SVG.",
)
@click.option("--scenario", help="The scenario of the diagram; by default the likeliest.")
@click.option(
    "--export",
    type=click.Path(dir_okay=False, path_type=Path),
    help="Write the model as .mps or .lp, and do not solve it.",
)
@click.option("--json", "as_json", is_flag=True, help="Print one JSON object and nothing else.")
def design(
    network: "rs.tables.Dataset",
    out: Path | None,
    diagram: Path | None,
    scenario: str | None,
    export: Path | None,
    as_json: bool,
    **options: Any,
) -> None:
    """Find the best design of a network, or of a game.

    A game is recognised from its tables. It takes the options that are named for it, and --given,
    --method, --gap, --time-limit and --solver. ClosedLoop also takes --risk and --ambiguity.
    """
    if diagram and diagram.suffix.lower() not in (".png", ".pdf", ".svg"):
        raise click.UsageError("--diagram must end in .png, .pdf or .svg")
    if scenario is not None and not diagram:
        raise click.UsageError("--scenario goes with --diagram")
    if export and (as_json or out or diagram):
        raise click.UsageError("--export does not solve, so it has no --json, --out or --diagram")
    for option, path in (("--diagram", diagram), ("--export", export)):
        if path:
            require_replaceable(path, option)
    if not isinstance(network, rs.Network):
        result = solve_game(network, options)
    elif (result := _solve_or_export(network, export, **for_network(options))) is None:
        return
    from robustsc.report.pages.html import folder_writers

    writers = dict(folder_writers(result, out)) if out else {}
    has_plan = result.certificate.has_plan
    if not has_plan:
        _note_kept(out and out / "design.json", diagram)
        writers = {} if out and (out / "design.json").exists() else writers
    elif diagram:
        writers[diagram] = _figure(lambda: rs.report.diagram(result, scenario))
    _write_and_print(lambda: json.dumps(_as_json_object(result)) if as_json else result, writers)
    if out and has_plan and (studies := [n for n in _STUDIES if (out / n).exists()]):
        tell(f"Note: {', '.join(studies)} in {out} came before this design, and may be of another")
    sys.exit(0 if has_plan else 1)


def _write_and_print(summary: Callable[[], object], writers: Writers) -> None:
    """Write a run's files and then print its summary.

    The files come first, so that a failure to print cannot lose them. The summary is printed even
    if writing fails.
    """
    try:
        if writers:
            write_run(writers)
            tell(f"Wrote {', '.join(map(str, writers))}")
    except Exception as error:
        tell("\n".join([f"Error: {error}", *getattr(error, "__notes__", ())]))
        sys.exit(2)
    finally:
        click.echo(summary())


def _in_folder(out: Path | None, writers: dict[str, Callable[[Path], None]]) -> Writers:
    """The writers by their paths in the folder `out`, or none if --out was not given."""
    return {out / name: write for name, write in writers.items()} if out else {}


def _figure(draw: Callable[[], Any]) -> Callable[[Path], None]:
    """A writer for the figure that `draw` makes.

    The figure is drawn only when it is written, so that a failure to draw cannot lose the run's
    other files.
    """
    return lambda path: rs.report.save_figure(draw(), path)


def _note_kept(*paths: Path | None) -> None:
    """Tell the user which files of an earlier run stay, since this run has found no plan."""
    if earlier := [str(path) for path in paths if path and path.exists()]:
        tell(f"There is no plan, so an earlier run's files are kept: {', '.join(earlier)}")


def _solve_or_export(
    network: "rs.Network",
    export: Path | None,
    p: float | None,
    any_failures: int | None,
    demand_budget: str | None,
    **options: Any,
) -> "rs.Design | None":
    """Solve a network as the options of `design` ask, or export its model and return None."""
    options["require"] += [] if p is None else [rs.require.PRobust(p)]
    _note_origin(network, options["given"])
    if any_failures or demand_budget:
        return _worst_case(network, any_failures or 0, demand_budget, options | {"export": export})
    if not export:
        return network.optimize(**options)
    model_options = (
        "risk",
        "ambiguity",
        "require",
        "given",
        "demand",
        "foresight",
        "risk_over",
        "samples",
        "seed",
    )
    network.export(export, **{name: options[name] for name in model_options})
    tell(f"Wrote {export}")
    return None


def _note_origin(network: "rs.Network", given: Path | None) -> None:
    """Tell the user if a saved design was made for other tables, demand or requirements."""
    if given is None or not (given.is_dir() or given.suffix == ".json"):
        return
    saved = rs.Design.load(given)
    if saved.model.fingerprint != network.fingerprint:
        tell(f"Note: {given} was made for other tables or probabilities")
    if demand := saved.settings.get("demand"):
        tell(f"Note: {given} was made for demand in {demand}; here only the tables and flags apply")
    if required := saved.settings.get("require"):
        tell(f"Note: {given} was made under {required}; here only the tables and flags apply")


def _worst_case(
    network: "rs.Network", failures: int, budget: str | None, options: dict[str, Any]
) -> "rs.Design":
    """Optimise the worst case for --any-failures or --demand-budget; refuse clashing options."""
    others = ("ambiguity", "solver", "samples", "scheduler", "export", "foresight")
    unused = [name for name in others if options[name]]
    unused += ["risk"] * (options["risk"] not in (None, rs.risk.WorstCase())) + ["method"] * (
        options["method"] != "auto"
    )
    unused += ["demand-ambiguity"] * (options["demand"] is not None)
    if unused:
        raise click.UsageError(
            f"--{unused[0]} does not go with a worst case over failures or demand"
        )
    demand = None
    if budget:
        share, gamma = numbers(budget, "--demand-budget", count=2)
        mean = network.demand["mean"].fillna(0).to_numpy()
        demand = rs.sets.Budget(mean, share * mean, gamma)
    return network.optimize_worst_case(
        failures,
        demand,
        **{name: options[name] for name in ("require", "given", "gap", "time_limit", "risk_over")},
    )


def _as_json_object(result: Any) -> dict[str, Any]:
    """The JSON object that `design --json` prints for the result of a network or a game."""
    is_network = isinstance(result, rs.Design)
    values = dict(result.scenarios.get("value", {}) if is_network else result.scenario_values)
    facts = result.certificate.to_dict() | {
        "sense": result.sense,
        "open": result.open,
        "scenario_values": values,
    }
    facts |= {"reading": result.reading.to_dict("records")} if len(result.reading) else {}
    tables = {
        name: json.loads(
            result.tables[name].reset_index(drop=name == "conflicts").to_json(orient="records")
        )
        for name in ("conflicts", "sampling")
        if name in result.tables
    }
    facts |= {"worst_case": result.worst_case} if is_network and result.worst_case else {}
    facts |= {"foresight": True} if result.settings.get("foresight") else {}
    facts |= {"demand_tail": "lower"} if result.settings.get("demand_tail") == "lower" else {}
    return facts | tables


@main.command()
@network_argument
@click.option(
    "--against",
    type=click.Choice(["lead-time", "shortfall"]),
    default="lead-time",
    show_default=True,
    help="What value is traded for.",
)
@click.option("--points", default=12, show_default=True, help="How many limits to try.")
@measures
@requirements
@solving
@parallel
@out_folder("frontier.csv", "frontier.png")
def frontier(
    network: "rs.Network", against: Any, points: int, out: Path | None, **options: Any
) -> None:
    """Trade profit or cost against lead time or shortfall."""
    gamma = click.get_current_context().params["gamma"]
    table = rs.network.frontier(
        network, against.replace("-", "_"), limits=points, gamma=gamma, **options
    )
    _table_and_plot(table, lambda: rs.report.plot_frontier(table), out, "frontier")


@main.command()
@network_argument
@click.argument("parameter")
@click.argument("values")
@click.option("--scale", is_flag=True, help="The values multiply what is there.")
@measures
@requirements
@solving
@parallel
@out_folder("sweep.csv", "sweep.png")
def sweep(
    network: "rs.Network", parameter: str, values: str, out: Path | None, **options: Any
) -> None:
    """Optimise at each of VALUES of one PARAMETER.

    For example: risk.confidence 0.5,0.9,0.99, or demand.price 0.9,1,1.1 --scale, or
    "sites.capacity[Plant 1]" 2000,3000, or demand.radius 0,5,10 with --demand-ambiguity.
    """
    table = rs.network.sweep(network, parameter, numbers(values, "VALUES"), **options)
    _table_and_plot(table, lambda: rs.report.plot_sweep(table), out, "sweep")
    sys.exit(0 if table.objective.notna().any() else 1)


def _table_and_plot(table: Any, plot: Any, out: Path | None, stem: str) -> None:
    """Print a table and, with --out, write it as a CSV file and its plot as a PNG file.

    `plot` is called after the table is saved, because importing the plotting code takes a second,
    during which a Ctrl-C would lose the table.
    """
    from robustsc.results import as_text

    writers = {
        f"{stem}.csv": lambda path: rs.tables.write_csv(table, path),
        f"{stem}.png": _figure(plot),
    }
    _write_and_print(lambda: as_text(table, rows=None), _in_folder(out, writers))


@main.command()
@network_argument
@click.argument("given", metavar="DESIGN", type=click.Path(exists=True, path_type=Path))
@click.option(
    "--draws",
    default=2000,
    show_default=True,
    help="How many times to draw disruptions and demand.",
)
@click.option("--seed", default=0, type=click.IntRange(0), show_default=True, help="For the draws.")
@click.option("--jobs", default=1, show_default=True, help="Cores to use; -1 is all.")
@out_folder("stress.xlsx", "stress.html", "failures.png", "draws.png")
def stress(network: "rs.Network", given: Path, out: Path | None, **options: Any) -> None:
    """Test a design against fresh draws and single failures.

    Each site, link and market fails in turn. DESIGN is a folder that `design --out` wrote, or a
    table that lists the sites to open.
    """
    _note_origin(network, given)
    tested = rs.network.stress(network, given, **options)
    writers = {
        "stress.xlsx": tested.to_excel,
        "stress.html": lambda path: rs.report.write_stress(tested, network, path),
        "failures.png": _figure(lambda: rs.report.plot_failures(tested.failures)),
        "draws.png": _figure(lambda: rs.report.plot_draws(tested.draws)),
    }
    _write_and_print(lambda: tested, _in_folder(out, writers))


@main.command()
@network_argument
@click.argument(
    "given", metavar="[DESIGN]...", nargs=-1, type=click.Path(exists=True, path_type=Path)
)
@measures
@requirements
@solving
@parallel
@out_folder("comparison.xlsx", "comparison.html")
def compare(
    network: "rs.Network", given: tuple[Path, ...], out: Path | None, **options: Any
) -> None:
    """Set naive, risk-neutral and risk-averse designs beside your own.

    Without --risk or --ambiguity, the risk-averse one takes cvar:0.9. Each DESIGN is a folder that
    `design --out` wrote, or a table that lists the sites to open.
    """
    compared = rs.network.compare(network, designs={str(path): path for path in given}, **options)
    writers = {
        "comparison.xlsx": compared.to_excel,
        "comparison.html": lambda path: rs.report.write_comparison(compared, path),
    }
    _write_and_print(lambda: compared, _in_folder(out, writers))


_optional_design = click.argument(
    "given", metavar="[DESIGN]", required=False, type=click.Path(exists=True, path_type=Path)
)
_period = click.option("--period", help="When the outages start; by default every period is tried.")
_time_limit = click.option(
    "--time-limit", type=float, metavar="SECONDS", help="Stop with the best answer so far."
)


@main.command()
@network_argument
@_optional_design
@_period
@click.option("--jobs", default=1, show_default=True, help="Cores to use; -1 is all.")
@out_folder("exposure.csv", "exposure.html", "exposure.png")
def exposure(network: "rs.Network", given: Path | None, out: Path | None, **options: Any) -> None:
    """Find how long the network lasts without each site.

    It lasts on the other sites and the stock in the table inventory. Where sites has a
    recovery_time, this also finds what is lost until the site is back. DESIGN is as for stress;
    without one, every candidate is open and every lane is signed.
    """
    from robustsc.results import as_text

    _note_origin(network, given)
    table = rs.network.exposure(network, given, **options)
    for note in table.attrs["notes"]:
        tell(f"Note: {note}")
    summary = as_text(table.head(20).dropna(axis=1, how="all"), rows=None)
    if len(table) > 20:
        summary += f"\nThese are the worst of {len(table):,} sites; --out writes them all."
    writers = {
        "exposure.csv": lambda path: rs.tables.write_csv(table, path),
        "exposure.html": lambda path: rs.report.write_exposure(table, network, path),
        "exposure.png": _figure(lambda: rs.report.plot_exposure(table)),
    }
    _write_and_print(lambda: summary, _in_folder(out, writers))


@main.command("cheapest-stock")
@network_argument
@_optional_design
@click.option(
    "--costs",
    type=click.Path(exists=True, dir_okay=False, path_type=Path),
    help="Where stock may be added: a table with the columns site, product, cost and, as an "
    "optional limit, most. By default, wherever there is a holding_cost, at that cost.",
)
@click.option("--site", "sites", multiple=True, help="Cover only this site's outage; repeatable.")
@_period
@_time_limit
@out_folder("stock.xlsx")
def cheapest_stock(
    network: "rs.Network", given: Path | None, out: Path | None, sites: Any, **options: Any
) -> None:
    """Find the cheapest stock that outlasts every outage.

    Each site is down for its recovery_time, one at a time. DESIGN is as for exposure.
    """
    _note_origin(network, given)
    result = rs.network.cheapest_stock(network, given, sites=sites or None, **options)
    has_plan = result.certificate.has_plan
    if not has_plan:
        _note_kept(out and out / "stock.xlsx")
    _write_and_print(
        lambda: result, _in_folder(out, {"stock.xlsx": result.to_excel} if has_plan else {})
    )
    sys.exit(0 if has_plan else 1)


@main.command("reverse-stress")
@network_argument
@_optional_design
@click.option("--service", type=float, help="Push the share of demand met below this, such as 0.9.")
@click.option("--profit", type=float, help="Push profit below this, in a network with prices.")
@click.option("--cost", type=float, help="Push cost above this, in a network without prices.")
@_time_limit
def reverse_stress(network: "rs.Network", given: Path | None, **options: Any) -> None:
    """Find the fewest failures that break a level.

    Give one of --service, --profit and --cost. DESIGN is as for exposure, but a profit or cost
    needs one if the network leaves anything to choose. The exit status is 0 also where it is proven
    that no failures can break the level.
    """
    _note_origin(network, given)
    result = rs.network.reverse_stress(network, given, **options)
    click.echo(result)
    sys.exit(result.certificate.status == "no_solution")
