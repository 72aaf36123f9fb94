"""The commands on contact logs: fit, backtest, plan, update, capacity and sample."""

import json
import shlex
import warnings
from functools import partial
from importlib.resources import files
from pathlib import Path
from typing import Annotated, Any

from typer import Argument, Option

import rmab_agents
from rmab_agents.cli import display
from rmab_agents.cli.flags import (
    CASELOAD,
    MODELLING,
    READING,
    REREADING,
    TEAMS,
    Json,
    ModelFile,
    NewerLog,
    asked,
    given,
    takes,
)
from rmab_agents.exports import check_picture

Log = Annotated[list[Path], Argument(help="CSV, TSV, Excel or Parquet files with a row for each contact, read as one.")]
Audit = Annotated[
    str | None, Option(help="Columns by which to count who is listed and who waits. The model never sees them.")
]
_TABLES = (".csv", ".tsv", ".txt", ".xlsx", ".xls", ".ods", ".parquet", ".gz", ".zip")


@takes(READING, MODELLING)
def fit(
    log: Log,
    out: Annotated[Path, Option(help="The model file. Its picture goes beside it, as a PNG.")] = Path("model.npz"),
    as_json: Json = False,
    **flags: Any,
) -> None:
    """Learn from a contact log how the arms change between contacts."""
    with display.plain_errors():
        from rmab_agents.analysis.words import Words

        picture = out.with_name(f"{out.stem}{'.fit' * (out.suffix.lower() == '.png')}.png")
        _refuse_overwrite([out, picture], [*log, flags["roster"]], _TABLES)
        check_picture(picture, is_beside_its_model=out.exists())
        contacts = rmab_agents.read_log(log, **given(flags, READING))
        display.show_log(contacts, Words.of(flags["noun"], flags["unit"]), stderr=as_json)
        with display.progress_bar("Fitting") as progress:
            model = rmab_agents.fit(contacts, progress=progress, **given(flags, MODELLING))
        model.save(out)
        from rmab_agents.analysis.picture import draw_fit

        draw_fit(picture, model, contacts)
        facts = model.to_dict() | {"rows": contacts.rows, "notes": contacts.notes}
        facts["next"] = [
            shlex.join(["rmab", "backtest", *map(str, log), *_as_typed(flags), "--report", "report.html"]),
            shlex.join(["rmab", "plan", str(out), "--budget", str(contacts.working_budget())]),
        ]
        display.report(facts, as_json, display.show_fit, f"Saved the model to {out} and its picture to {picture}.")


@takes(READING, MODELLING)
def backtest(
    log: Log,
    split: Annotated[str | None, Option(help="The first date to judge on. The default is the log's middle.")] = None,
    out: Annotated[Path | None, Option(help="Save the model fitted before the split.")] = None,
    report: Annotated[Path | None, Option(help="Write a one-page report, as in report.html.")] = None,
    audit: Audit = None,
    as_json: Json = False,
    **flags: Any,
) -> None:
    """Fit on the first part of a log and say whether its ranking beats simple rules on the rest."""
    with display.plain_errors():
        _refuse_overwrite([out], [*log, flags["roster"]], _TABLES)
        if out and report and out.resolve() == report.resolve():
            raise ValueError("--out and --report name the same file; give each its own")
        from rmab_agents.analysis.words import Words
        from rmab_agents.reading.log import as_log
        from rmab_agents.reading.table import as_list

        words = Words.of(flags["noun"], flags["unit"])
        contacts = as_log(log, given(flags, READING), as_list(audit or ()))
        try:
            with display.progress_bar("Backtesting") as progress:
                result = rmab_agents.backtest(
                    contacts, split, audit=audit or (), report=report, progress=progress, **given(flags, MODELLING)
                )
        except ValueError:
            display.show_log(contacts, words, stderr=True)  # how the log was read is often the cause
            raise
        if as_json:
            display.show_log(contacts, words, stderr=True)
        if out:
            result.model.save(out)
        saved = " ".join(f"Saved the {what} to {path}." for what, path in (("model", out), ("report", report)) if path)
        display.report(result.to_dict(), as_json, partial(display.show_backtest, log=contacts), saved)


@takes(TEAMS, CASELOAD, REREADING)
def plan(
    model: ModelFile,
    budget: Annotated[str, Option(help="How many arms to contact in a period. With --by, also as in north=8,south=6.")],
    out: Annotated[Path | None, Option(help="Write the list as .csv or .xlsx.")] = None,
    form: Annotated[bool, Option("--form", help="Add a result column. Once filled in, the file is a log.")] = False,
    keep: Annotated[str | None, Option(help="Columns of the roster or --log to carry along, as in name,phone.")] = None,
    log: NewerLog = None,
    audit: Audit = None,
    as_json: Json = False,
    **flags: Any,
) -> None:
    """List whom to contact, best first.

    For tomorrow: rmab plan model.npz --budget 9

    For a week, as a form to fill in: rmab plan model.npz --budget 9 --periods 5 --workdays mon-fri --form --out w.xlsx
    """
    with display.plain_errors(), warnings.catch_warnings():
        from rmab_agents.analysis.plans import sheets

        warnings.filterwarnings("ignore", "--exclude")  # it is printed last, where it will be seen
        _refuse_overwrite(
            [out], [model, *(log or []), flags["roster"], flags["pilot"], *map(Path, flags["exclude"] or [])]
        )
        if out:
            sheets.check_target(out)
        contacts = rmab_agents.Model.load(model).plan(
            budget, log=log or None, keep=keep or (), form=form, audit=audit or (), **asked(flags)
        )
        if out:
            sheets.write(out, contacts, flags["by"])
        facts = contacts.attrs | {"contacts": contacts.to_dict("records")}
        display.report(facts, as_json, display.show_plan, f"Saved the list to {out}." if out else None)
        display.show_warnings(facts["warnings"], stderr=True)


@takes(REREADING)
def update(
    model: ModelFile,
    log: Annotated[list[Path], Argument(help="Filled-in forms or newer logs. A later one corrects an earlier one.")],
    out: Annotated[Path | None, Option(help="The file to write. The default is the model's own.")] = None,
    as_json: Json = False,
    **flags: Any,
) -> None:
    """Store new rows in a model, so that every later plan knows them."""
    with display.plain_errors(), warnings.catch_warnings(action="ignore", category=UserWarning):  # they are printed
        _refuse_overwrite([out], [*log, flags["roster"]], _TABLES)
        before = rmab_agents.Model.load(model)
        after = before.update(log, **given(flags, READING))
        if out is None and (
            far := [text for text in after.log.warnings if "is far from the log's other times" in text]
        ):
            raise ValueError(
                f"{far[0]} A stored date cannot be taken back, so correct it; or if it is right, give --out"
            )
        if out is None and (overlaid := [text for text in after.log.warnings if "laid over each other" in text]):
            raise ValueError(f"{overlaid[0]} If the new rows are corrections, give --out")
        after.save(out or model)
        n_new, last = len(after.log.visits.arm) - len(before.log.visits.arm), after.clock.label(after.last_period)
        facts = {"n_new_rows": n_new, "last_date": last, "notes": after.log.notes, "warnings": after.log.warnings}
        saved = f"Stored {n_new:,} new row(s) in {out or model}, which now runs to {last}."
        display.report(facts, as_json, display.show_notes, saved)
        display.show_warnings(after.log.warnings, stderr=True)


@takes(TEAMS, CASELOAD, REREADING)
def capacity(
    model: ModelFile,
    budgets: Annotated[
        str | None, Option("--budgets", "--budget", help="As in 6,8,10. The default lies round the log's own.")
    ] = None,
    out: Annotated[Path, Option(help="The picture.")] = Path("capacity.png"),
    log: NewerLog = None,
    seed: Annotated[int, Option(help="Seeds the simulation.")] = 0,
    as_json: Json = False,
    **flags: Any,
) -> None:
    """Simulate what more or fewer contacts would bring over the coming months."""
    with display.plain_errors():
        from rmab_agents.analysis.picture import draw_capacity

        check_picture(out)
        table = rmab_agents.Model.load(model).capacity(budgets, log=log or None, seed=seed, **asked(flags))
        draw_capacity(out, table)
        facts = table.attrs | {"budgets": json.loads(table.to_json(orient="records"))}
        display.report(facts, as_json, display.show_capacity, f"Saved the picture to {out}.")
        display.show_warnings(facts["warnings"], stderr=True)


def sample(
    out: Annotated[Path, Argument(help="The file to write.")] = Path("farms.csv"),
    amounts: Annotated[
        bool, Option("--amounts", help="A log of kilos, with teams, in place of one of states.")
    ] = False,
) -> None:
    """Write a small simulated log to try the other commands on."""
    with display.plain_errors():
        from rmab_agents.storage import atomic_file

        name, flags = (
            ("kilos", "--collected kg --features crop") if amounts else ("farms", '--states "nothing,a little,plenty"')
        )
        data = (files("rmab_agents") / f"data/{name}.csv").read_bytes()
        if out.exists() and out.read_bytes() != data:
            raise ValueError(f"{out} already exists; name another file")
        with atomic_file(out) as file:
            file.write(data)
        display.say(f"Wrote a simulated log to {out}. Try: rmab fit {out} {flags}")


def _as_typed(flags: dict[str, Any]) -> list[str]:
    """The words of a command line that gives those of `flags` that are not at their defaults."""
    words = []
    for name, flag in {**READING, **MODELLING}.items():
        value, spelling = flags[name], name.replace("_", "-")
        if value == flag.default:
            continue
        if isinstance(value, bool):
            words.append(f"--{spelling}" if value else "--monthfirst" if name == "dayfirst" else f"--no-{spelling}")
        else:
            for one in value if isinstance(value, list) else [value]:
                words += [f"--{spelling}", str(one)]
    return words


def _refuse_overwrite(outputs: list[Path | None], inputs: list[Path | None], protected: tuple[str, ...] = ()) -> None:
    sources = {path.resolve() for path in inputs if path and len(str(path)) < 255}
    for path in outputs:
        if path and path.exists() and path.suffix.lower() in protected:
            raise ValueError(f"{path} is not a model file, and would be lost; choose an --out that ends in .npz")
        if path and path.resolve() in sources:
            raise ValueError(f"writing {path} would replace an input; choose another --out")
