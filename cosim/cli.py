"""The commands. Exit status: 0 passed, 1 ran but failed, 2 bad input, 3 a fault of ours, 130 interrupted."""

import gc
import json
import sys
import traceback
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

from cosim.errors import CosimError
from cosim.outputs import folders
from cosim.outputs.figure_workers import core_count, figure_workers
from cosim.progress import Progress

if TYPE_CHECKING:
    from cosim.result import Result

app = typer.Typer(
    help="Schedule EVs without a central coordinator, and check the schedule in OpenDSS.",
    add_completion=False,
    no_args_is_help=True,
    pretty_exceptions_enable=False,
)

ScenarioArgument = Annotated[
    str, typer.Argument(help="A TOML file, a bare feeder, or a bundled example such as two-node-weak.")
]
FeederHelp = "An OpenDSS master file, a pandapower .json, pandapower:NETWORK or builtin:NAME."
Out = Annotated[Path, typer.Option(help="The folder for the results.")]
Overrides = Annotated[
    list[str] | None, typer.Option("--set", metavar="TABLE.KEY=VALUE", help="Override a scenario key.")
]


NoReport = Annotated[bool, typer.Option("--no-report", help="Draw nothing. `cosim report` can do it later.")]
PluginFiles = Annotated[
    list[Path] | None,
    typer.Option("--plugin", metavar="FILE.py", help="Makes FILE:function a controller's name."),
]
Jobs = Annotated[int | None, typer.Option(min=1, help="Local processes. Default: one for each core.")]
Scheduler = Annotated[str | None, typer.Option(metavar="ADDRESS", help="Run on this Dask scheduler.")]
RunFolder = Annotated[Path, typer.Argument(help="A run folder.")]


def _show_version(asked: bool) -> None:
    if asked:
        from importlib import metadata

        print(f"opendss-cosim {metadata.version('opendss-cosim')}")
        raise typer.Exit


@app.callback()
def _options(
    version: Annotated[
        bool, typer.Option("--version", callback=_show_version, is_eager=True, help="Show the version.")
    ] = False,
) -> None:
    pass


@contextmanager
def _reported() -> Iterator[None]:
    """Every ending gets its exit status, and one message."""
    try:
        yield
    except (CosimError, MemoryError, OSError) as error:
        unsaid = "out of memory. Use fewer EVs or steps." if isinstance(error, MemoryError) else repr(error)
        print(f"Error: {str(error) or unsaid}", file=sys.stderr)
        raise typer.Exit(2) from error
    except BaseException as error:
        if _is_interrupt(error):
            print("Interrupted. Earlier results are untouched.", file=sys.stderr)
            raise typer.Exit(130) from error
        traceback.print_exc()
        print("This is a fault in opendss-cosim. Please report it with the lines above.", file=sys.stderr)
        raise typer.Exit(3) from error


def _where(out: Path, no_report: bool) -> str:
    return f"Results: {out}" if no_report else f"Report: {out / 'report.html'}"


def _notice(text: str) -> None:
    print(text, file=sys.stderr, flush=True)


def _is_interrupt(error: BaseException | None) -> bool:
    """Compiled code wraps an interrupt in an error of its own."""
    return error is not None and (
        isinstance(error, KeyboardInterrupt) or _is_interrupt(error.__cause__ or error.__context__)
    )


@contextmanager
def _bar() -> Iterator[Callable[..., None]]:
    """A progress bar on a terminal, and nothing elsewhere. Yields its update function."""
    if not sys.stderr.isatty():
        yield lambda text, **counts: None
        return
    from rich import progress as bars
    from rich.console import Console

    columns = (
        bars.BarColumn(20),
        bars.TimeElapsedColumn(),
        bars.TextColumn("{task.description}", markup=False),
    )
    with bars.Progress(*columns, console=Console(stderr=True), transient=True) as bar:
        task = bar.add_task("starting", total=None)
        yield lambda text, **counts: bar.update(task, description=text, **counts)


def _judge(
    context: typer.Context,
    scenario: str,
    overrides: list[str] | None,
    out: Path,
    no_report: bool,
    job: Callable[[Any, Progress], "Result"],
) -> None:
    with _reported(), figure_workers(wanted=bool(context.obj) and not no_report) as pool:
        from cosim.result import run_files
        from cosim.scenario.file import load_scenario, parse_override

        loaded = load_scenario(scenario, dict(map(parse_override, overrides or ())))
        folders.check_replaceable(out)
        with _bar() as show:
            result = job(loaded, Progress(lambda stage, detail: show(f"{stage} {detail}")))
            show("saving")
            folders.write_whole(out, run_files(result, not no_report, pool))
        from validation.report.wording import terminal_lines

        print(*terminal_lines(result.summary), _where(out, no_report), sep="\n")
    raise typer.Exit(int(result.summary.verdict != "pass"))


@app.command()
def run(
    context: typer.Context,
    scenario: ScenarioArgument,
    out: Out = Path("out"),
    controller: Annotated[
        str | None,
        typer.Option(help="cc-admm, admm, central, timer, droop, envelopes, price-only or uncontrolled."),
    ] = None,
    plugin: PluginFiles = None,
    overrides: Overrides = None,
    no_report: NoReport = False,
) -> None:
    """Schedule the fleet, replay it in OpenDSS, correct it until it holds, and report."""

    def job(loaded: Any, progress: Progress) -> "Result":
        from cosim.pipeline import run_with
        from cosim.plugins import Plugins

        return run_with(progress, loaded, controller, plugins=Plugins.read(plugin or ()))

    _judge(context, scenario, overrides, out, no_report, job)


@app.command()
def replay(
    context: typer.Context,
    scenario: ScenarioArgument,
    schedule: Annotated[Path, typer.Argument(help="A table of ev_id, step, p_kw and q_kvar.")],
    out: Out = Path("out"),
    overrides: Overrides = None,
    no_report: NoReport = False,
) -> None:
    """Validate a schedule that was made elsewhere."""

    def job(loaded: Any, progress: Progress) -> "Result":
        from cosim.pipeline import replay_with

        return replay_with(progress, loaded, schedule)

    _judge(context, scenario, overrides, out, no_report, job)


@app.command()
def report(run_dir: RunFolder) -> None:
    """Draw the report of a run that was made with --no-report."""
    with _reported():
        from cosim.result import draw_report

        print(f"Report: {draw_report(run_dir)}")


@app.command()
def agents(
    scenario: Annotated[str, typer.Argument(help="The run's scenario, for its horizon, tariff and costs.")],
    fleet: Annotated[Path, typer.Argument(help="A fleet file with this group's EVs, and no others.")],
    group: Annotated[int, typer.Option(min=1, help="From 1 to controller.processes.")] = 1,
    broker: Annotated[
        str | None, typer.Option(metavar="HOST:PORT", help="Default: controller.broker.")
    ] = None,
    overrides: Overrides = None,
) -> None:
    """Run a group of EVs as a HELICS federate, for a `cosim run` that joins the same broker."""
    with _reported():
        from cosim.agents import run_agents
        from cosim.scenario.file import load_scenario, parse_override

        keys = {
            "fleet.file": fleet,
            "fleet.count": None,
            "fleet.share": None,
            "controller.transport": "helics",
        }
        keys |= {"controller.broker": broker} if broker else {}
        count = run_agents(load_scenario(scenario, keys | dict(map(parse_override, overrides or ()))), group)
        print(f"Group {group}: {count:,} EVs have confirmed their schedules.")


@app.command()
def inspect(
    feeder: Annotated[str, typer.Argument(help=f"{FeederHelp} Or a scenario, with its files.")],
    as_json: Annotated[bool, typer.Option("--json", help="Print JSON, with every customer point.")] = False,
) -> None:
    """Show a feeder's nodes, customers, voltage levels, regulators and warnings, and how files are read."""
    with _reported():
        from cosim.inspection import describe, in_words

        facts = describe(feeder)
        print(json.dumps(facts, indent=2) if as_json else in_words(facts))


@app.command()
def init(
    feeder: Annotated[str, typer.Argument(help=FeederHelp)] = "builtin:ieee13",
    out: Annotated[Path, typer.Option(help="The file to write. It must not exist yet.")] = Path(
        "scenario.toml"
    ),
) -> None:
    """Write a commented scenario to start from."""
    with _reported():
        from cosim.scenario.template import write_template

        write_template(feeder, out)
        print(f"Wrote {out}. Edit it, then: cosim run {out} --out out")


@app.command()
def study(
    study: Annotated[
        str, typer.Argument(help="A study file, or a bundled one: paper, feeder-swap or forecasts.")
    ],
    out: Out = Path("out"),
    jobs: Jobs = None,
    scheduler: Scheduler = None,
    plugin: PluginFiles = None,
    no_report: NoReport = False,
) -> None:
    """Run a grid of scenarios and compare them. Run it again to resume. Exits 1 if a run gives no verdict."""
    with _reported():
        from cosim.plugins import Plugins
        from cosim.studies.runner import run_grid

        with _bar() as show:
            table, reused = run_grid(
                study,
                out,
                jobs,
                scheduler,
                lambda done, total: show(f"{done} of {total} runs", completed=done, total=total),
                reports=not no_report,
                on_notice=_notice,
                plugins=Plugins.read(plugin or ()),
            )
        for row in table[table["verdict"] == "error"].itertuples():
            print(f"Run {row.run} could not finish: {row.reason}", file=sys.stderr)
        counts = ", ".join(f"{count} {verdict}" for verdict, count in table["verdict"].value_counts().items())
        print(f"{len(table)} runs ({reused} reused): {counts}.\nTable: {out / 'study.csv'}")
        if not no_report:
            print(f"Report: {out / 'report.html'}")
    raise typer.Exit(int((table["verdict"] == "error").any()))


@app.command()
def capacity(
    scenario: ScenarioArgument,
    controllers: Annotated[
        str, typer.Option(help="Their names, with commas between.")
    ] = "uncontrolled,timer,droop,envelopes",
    trials: Annotated[int, typer.Option(min=1, max=10_000, help="Seeded placements of each size.")] = 40,
    confidence: Annotated[
        float, typer.Option(min=0.01, max=1, help="The share of them that must pass.")
    ] = 0.95,
    max_count: Annotated[
        int | None,
        typer.Option(min=1, max=100_000, help="The largest fleet to try. Default: 3 per customer, or 100."),
    ] = None,
    out: Out = Path("out"),
    overrides: Overrides = None,
    jobs: Jobs = None,
    scheduler: Scheduler = None,
    plugin: PluginFiles = None,
    no_report: NoReport = False,
) -> None:
    """Find how many EVs the feeder can host under each controller. Run it again to resume."""
    with _reported():
        from cosim.plugins import Plugins
        from cosim.scenario.file import load_scenario, parse_override
        from cosim.studies.capacity import Question, find_capacity
        from cosim.studies.workers import pool_of
        from validation.report.capacity_table import in_words

        loaded = load_scenario(scenario, dict(map(parse_override, overrides or ())))
        names = list(dict.fromkeys(x.strip() for x in controllers.split(",")))
        question = Question(loaded, names, trials, confidence, max_count, Plugins.read(plugin or ()))
        with _bar() as show, pool_of(jobs or core_count(), scheduler, _notice) as pool:
            table = find_capacity(question, out, pool, show, not no_report)
        print(*(in_words(x) for _, x in table.iterrows()), _where(out, no_report), sep="\n")


@app.command()
def stress(
    run_dir: RunFolder,
    trials: Annotated[int, typer.Option(min=1, max=10_000, help="Seeds for each random error.")] = 20,
    out: Out = Path("out-stress"),
    jobs: Jobs = None,
    no_report: NoReport = False,
) -> None:
    """Replay a run's schedule on feeders that differ from its file, and say which errors it survives."""
    with _reported():
        from cosim.studies.stress import stress as run_stress
        from cosim.studies.workers import pool_of
        from validation.report.stress_table import by_error, in_words

        with _bar() as show, pool_of(jobs or core_count(), None, _notice) as pool:
            table = run_stress(run_dir, trials, out, pool, show, not no_report)
        print(*in_words(by_error(table)), _where(out, no_report), sep="\n")


@app.command()
def export(
    run_dir: RunFolder,
    ocpp: Annotated[str, typer.Option(help="The version: 1.6, 2.0.1 or 2.1.")],
    unit: Annotated[str, typer.Option(help="W or A.")] = "W",
    out: Out = Path("out-ocpp"),
) -> None:
    """Write each EV's schedule as the payload of an OCPP SetChargingProfile request."""
    with _reported():
        from cosim.outputs.ocpp import profiles
        from cosim.result import load_result

        result = load_result(run_dir)
        folders.refuse_a_run(out)
        folders.write_whole(out, files := profiles(result, run_dir, ocpp, unit.upper()))
        if result.summary.verdict != "pass":
            _notice("Warning: this schedule does not pass.")
        print(f"Wrote {len(files):,} profiles to {out}.")


@app.command()
def check(
    run_dir: Annotated[Path, typer.Argument(help="The new run folder.")],
    against: Annotated[Path, typer.Option(help="The stored run folder.")],
    objective_tolerance: Annotated[float, typer.Option(min=0, help="As a share of the objective.")] = 0.002,
    voltage_tolerance: Annotated[float, typer.Option(min=0, help="In p.u.")] = 0.001,
    traffic_tolerance: Annotated[float, typer.Option(min=0, help="As a share of the counts.")] = 0.5,
    junit: Annotated[
        Path | None, typer.Option(metavar="FILE", help="Also write the checks as JUnit XML.")
    ] = None,
) -> None:
    """Compare a run with a stored one, and exit 1 if it has drifted."""
    with _reported():
        from cosim.result import load_result
        from validation.regression import Tolerances, as_junit, compare

        tolerances = Tolerances(objective_tolerance, voltage_tolerance, traffic_tolerance)
        findings = compare(load_result(run_dir), load_result(against), tolerances)
        if junit:
            folders.write_file(junit, as_junit(findings))
        drifted = sum(finding.drifted for finding in findings)
        print(
            *findings, f"{drifted} of {len(findings)} checks drifted." if drifted else "No drift.", sep="\n"
        )
    raise typer.Exit(int(drifted > 0))


def main() -> None:
    """The `cosim` command."""
    for stream in (sys.stdout, sys.stderr):
        if hasattr(stream, "reconfigure"):
            stream.reconfigure(errors="replace")  # a Windows pipe has no Greek
    # Most of a short run is importing, which makes many objects and little garbage.
    gc.set_threshold(200_000, 20, 20)
    try:
        app(prog_name="cosim", obj="a process of its own")
    finally:
        gc.freeze()  # nor is there any use in collecting at exit
