"""The commands on contact logs: fit, backtest, plan, update, capacity and sample."""

import json
import warnings
from functools import partial
from importlib.resources import files
from pathlib import Path
from typing import Annotated, Any

from typer import Argument, Option

import rmab_agents
from rmab_agents.cells import as_list
from rmab_agents.cli import output
from rmab_agents.cli.flags import (
    LISTING,
    MODELLING,
    READING,
    REREADING,
    WHEN,
    WHO,
    Json,
    ModelFile,
    as_typed,
    asked,
    given,
    only,
    quoted,
    takes,
)
from rmab_agents.exports import check_picture
from rmab_agents.options import FitOptions
from rmab_agents.present import terminal

Log = Annotated[list[Path], Argument(help="CSV, TSV, Excel or Parquet files with a row for each contact, read as one.")]
_TABLES = (".csv", ".tsv", ".txt", ".xlsx", ".xls", ".ods", ".parquet", ".gz", ".zip")
#: The warnings under which an update does not replace the model's own file, and what to do about each.
_NEEDS_ANOTHER_FILE = {
    "far_last_date": "A stored date cannot be taken back, so correct it; or if it is right, give --out",
    **dict.fromkeys(("newer_log_overlaid", "parts_overlaid"), "If the new rows are corrections, give --out"),
}


@takes(READING, MODELLING)
def fit(
    log: Log,
    out: Annotated[Path, Option(help="The model file. Its picture goes beside it, as a PNG.")] = Path("model.npz"),
    as_json: Json = False,
    **flags: Any,
) -> None:
    """Learn from a contact log how the arms change between contacts."""
    with output.command():
        picture = out.with_name(f"{out.stem}{'.fit' * (out.suffix.lower() == '.png')}.png")
        _refuse_overwrite([out, picture], [*log, flags["roster"]], _TABLES)
        check_picture(picture)
        contacts = rmab_agents.read_log(log, **given(flags, READING))
        terminal.show_log(contacts, FitOptions.of(given(flags, MODELLING)).words, stderr=as_json)
        with output.progress_bar("Fitting") as progress:
            model = rmab_agents.fit(contacts, progress=progress, **given(flags, MODELLING))
        model.save(out)
        from rmab_agents.present.picture import draw_fit

        draw_fit(picture, model.family, contacts)
        facts = model.to_dict() | {"rows": contacts.rows, "notes": contacts.notes}
        facts["next"] = [
            " ".join(["rmab backtest", *map(quoted, log), *as_typed(given(flags)), "--report report.html"]),
            f"rmab plan {quoted(out)} --budget {contacts.working_budget()}",
        ]
        output.report(facts, as_json, terminal.show_fit, f"Saved the model to {out} and its picture to {picture}.")


@takes(only(LISTING, "audit"), READING, MODELLING)
def backtest(
    log: Log,
    split: Annotated[str | None, Option(help="The first date to judge on. The default is the log's middle.")] = None,
    out: Annotated[Path | None, Option(help="Save the model fitted before the split.")] = None,
    report: Annotated[Path | None, Option(help="Write a one-page report, as in report.html.")] = None,
    as_json: Json = False,
    **flags: Any,
) -> None:
    """Fit on the first part of a log and say whether its ranking beats simple rules on the rest."""
    with output.command():
        _refuse_overwrite([out], [*log, flags["roster"]], _TABLES)
        if out and report and out.resolve() == report.resolve():
            raise ValueError("--out and --report name the same file; give each its own")

        from rmab_agents.reading.log import as_log

        audit = flags["audit"]
        words = FitOptions.of(given(flags, MODELLING)).words
        contacts = as_log(log, given(flags, READING), as_list(audit or ()))
        try:
            with output.progress_bar("Backtesting") as progress:
                result = rmab_agents.backtest(
                    contacts, split, audit=audit or (), report=report, progress=progress, **given(flags, MODELLING)
                )
        except ValueError:
            terminal.show_log(contacts, words, stderr=True)  # how the log was read is often the cause
            raise
        if as_json:
            terminal.show_log(contacts, words, stderr=True)
        if out:
            result.model.save(out)
        saved = " ".join(f"Saved the {what} to {path}." for what, path in (("model", out), ("report", report)) if path)
        output.report(
            result.to_dict(),
            as_json,
            partial(terminal.show_backtest, log=contacts, measure=result.model.measure),
            saved,
        )


@takes(LISTING, WHEN, WHO, REREADING)
def plan(
    model: ModelFile,
    out: Annotated[Path | None, Option(help="Write the list as .csv or .xlsx.")] = None,
    as_json: Json = False,
    **flags: Any,
) -> None:
    """List whom to contact, best first.

    For tomorrow: rmab plan model.npz --budget 9

    For a week, as a form to fill in: rmab plan model.npz --budget 9 --periods 5 --workdays mon-fri --form --out w.xlsx
    """
    with output.command(), warnings.catch_warnings(action="ignore", category=UserWarning):  # they are printed
        from rmab_agents.present import sheets

        sources = [model, *(flags["log"] or []), flags["roster"], flags["pilot"], *map(Path, flags["exclude"] or [])]
        _refuse_overwrite([out], sources)
        if out:
            sheets.check_target(out)
        contacts = rmab_agents.Model.load(model).plan(**asked(flags))
        if out:
            sheets.write(out, contacts, flags["by"])
        facts = contacts.attrs | {"contacts": contacts.to_dict("records")}
        output.report(facts, as_json, terminal.show_plan, f"Saved the list to {out}." if out else None)
        terminal.show_warnings(facts["warnings"], stderr=True)


@takes(REREADING)
def update(
    model: ModelFile,
    log: Annotated[list[Path], Argument(help="Filled-in forms or newer logs. A later one corrects an earlier one.")],
    out: Annotated[Path | None, Option(help="The file to write. The default is the model's own.")] = None,
    as_json: Json = False,
    **flags: Any,
) -> None:
    """Store new rows in a model, so that every later plan knows them."""
    with output.command(), warnings.catch_warnings(action="ignore", category=UserWarning):  # they are printed
        _refuse_overwrite([out], [*log, flags["roster"]], _TABLES)
        before = rmab_agents.Model.load(model)
        after = before.update(log, **given(flags, READING))
        for doubt in after.log.warnings if out is None else []:
            if doubt.note.code in _NEEDS_ANOTHER_FILE:
                raise ValueError(f"{doubt} {_NEEDS_ANOTHER_FILE[doubt.note.code]}")
        after.save(out or model)
        n_new, last = len(after.log.visits.arm) - len(before.log.visits.arm), after.clock.label(after.last_period)
        facts = {"n_new_rows": n_new, "last_date": last, "notes": after.log.notes, "warnings": after.log.warnings}
        saved = f"Stored {n_new:,} new row(s) in {out or model}, which now runs to {last}."
        output.report(facts, as_json, terminal.show_notes, saved)
        terminal.show_warnings(after.log.warnings, stderr=True)


@takes(WHEN, WHO, REREADING)
def capacity(
    model: ModelFile,
    budgets: Annotated[
        str | None, Option("--budgets", "--budget", help="As in 6,8,10. The default lies round the log's own.")
    ] = None,
    out: Annotated[Path, Option(help="The picture.")] = Path("capacity.png"),
    seed: Annotated[int, Option(help="Seeds the simulation.")] = 0,
    as_json: Json = False,
    **flags: Any,
) -> None:
    """Simulate what more or fewer contacts would bring over the coming months."""
    with output.command():
        from rmab_agents.present.picture import draw_capacity

        check_picture(out)
        table = rmab_agents.Model.load(model).capacity(budgets, seed=seed, **asked(flags))
        draw_capacity(out, table)
        facts = table.attrs | {"budgets": json.loads(table.to_json(orient="records"))}
        output.report(facts, as_json, terminal.show_capacity, f"Saved the picture to {out}.")
        terminal.show_warnings(facts["warnings"], stderr=True)


def sample(
    out: Annotated[Path, Argument(help="The file to write.")] = Path("farms.csv"),
    amounts: Annotated[
        bool, Option("--amounts", help="A log of kilos, with teams, in place of one of states.")
    ] = False,
) -> None:
    """Write a small simulated log to try the other commands on."""
    with output.command():
        from rmab_agents.storage import atomic_file

        name, flags = (
            ("kilos", "--collected kg --features crop") if amounts else ("farms", '--states "nothing,a little,plenty"')
        )
        data = (files("rmab_agents") / f"data/{name}.csv").read_bytes()
        if out.exists() and out.read_bytes() != data:
            raise ValueError(f"{out} already exists; name another file")
        with atomic_file(out) as file:
            file.write(data)
        terminal.say(f"Wrote a simulated log to {out}. Try: rmab fit {quoted(out)} {flags}")


def _refuse_overwrite(outputs: list[Path | None], inputs: list[Path | None], protected: tuple[str, ...] = ()) -> None:
    sources = {path.resolve() for path in inputs if path and len(str(path)) < 255}
    for path in outputs:
        if path and path.exists() and path.suffix.lower() in protected:
            raise ValueError(f"{path} is not a model file, and would be lost; choose an --out that ends in .npz")
        if path and path.resolve() in sources:
            raise ValueError(f"writing {path} would replace an input; choose another --out")
