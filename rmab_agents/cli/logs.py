"""The commands on contact logs: fit, backtest, plan and sample."""

import shlex
import warnings
from functools import partial
from importlib.resources import files
from pathlib import Path
from typing import Annotated, Any

from typer import Argument, Option

import rmab_agents
from rmab_agents.cli import display
from rmab_agents.cli.flags import MODELLING, READING, REREADING, Json, given, takes

Log = Annotated[list[Path], Argument(help="CSV, TSV, Excel or Parquet files with a row for each contact, read as one.")]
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
        picture = out.with_name(f"{out.stem}{'.fit' * (out.suffix.lower() == '.png')}.png")
        _refuse_overwrite([out, picture], [*log, flags["roster"]], _TABLES)
        contacts = rmab_agents.read_log(log, **given(flags, READING))
        display.show_log(contacts, stderr=as_json)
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
    as_json: Json = False,
    **flags: Any,
) -> None:
    """Fit on the first part of a log and say whether its ranking beats simple rules on the rest."""
    with display.plain_errors():
        _refuse_overwrite([out], [*log, flags["roster"]], _TABLES)
        if out and report and out.resolve() == report.resolve():
            raise ValueError("--out and --report name the same file; give each its own")
        contacts = rmab_agents.read_log(log, **given(flags, READING))
        try:
            with display.progress_bar("Backtesting") as progress:
                result = rmab_agents.backtest(
                    contacts, split, report=report, progress=progress, **given(flags, MODELLING)
                )
        except ValueError:
            display.show_log(contacts, stderr=True)  # how the log was read is often the cause
            raise
        if as_json:
            display.show_log(contacts, stderr=True)
        if out:
            result.model.save(out)
        saved = " ".join(f"Saved the {what} to {path}." for what, path in (("model", out), ("report", report)) if path)
        display.report(result.to_dict(), as_json, partial(display.show_backtest, log=contacts), saved)


@takes(REREADING)
def plan(
    model: Annotated[Path, Argument(help="A file from rmab fit.")],
    budget: Annotated[int, Option(help="How many arms to contact.")],
    date: Annotated[
        str | None, Option(help="As in 2024-03-31. The default is the period after the log's last.")
    ] = None,
    log: Annotated[
        list[Path] | None, Option(help="A newer log, which updates what is believed of each arm. It can be repeated.")
    ] = None,
    exclude: Annotated[
        list[str] | None, Option(help="Ids to leave out, with commas, or a file of them, such as an earlier plan.")
    ] = None,
    drop_after: Annotated[int | None, Option(help="Leave out arms not seen for more than this many periods.")] = None,
    max_age: Annotated[int | None, Option(help="Let no arm go more periods than this without contact.")] = None,
    out: Annotated[Path | None, Option(help="Write the list as .csv or .xlsx.")] = None,
    as_json: Json = False,
    **flags: Any,
) -> None:
    """List whom to contact, best first."""
    with display.plain_errors():
        from rmab_agents.exports import write_table
        from rmab_agents.reading.lists import Typed, holds_other_table

        _refuse_overwrite([out], [model, *(log or []), flags["roster"], *map(Path, exclude or [])])
        asked: dict[str, Any] = {"log": log or None, "drop_after": drop_after, "max_age": max_age}
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", "--exclude")  # it is printed last, where it will be seen
            contacts = rmab_agents.Model.load(model).plan(
                budget, date, exclude=list(map(Typed, exclude or [])), **asked, **given(flags, READING)
            )
        if out:
            if out.suffix.lower() not in (".csv", ".xlsx"):
                raise ValueError(f"--out must end in .csv or .xlsx, not {str(out)!r}")
            headers = contacts.columns, contacts.columns.drop("reason")  # a plan is one with or without its reasons
            if all(holds_other_table(out, list(header)) for header in headers):
                raise ValueError(f"{out} holds something other than a plan, which would be lost; choose another --out")
            write_table(out, list(contacts.columns), contacts.round(4).itertuples(index=False))
        facts = contacts.attrs | {"contacts": contacts.to_dict("records")}
        display.report(facts, as_json, display.show_plan, f"Saved the list to {out}." if out else None)
        for warning in facts["warnings"]:
            display.say(f"Warning: {warning}", stderr=True, style="bold yellow")


def sample(out: Annotated[Path, Argument(help="The file to write.")] = Path("farms.csv")) -> None:
    """Write a small simulated log to try the other commands on."""
    with display.plain_errors():
        from rmab_agents.storage import atomic_file

        data = (files("rmab_agents") / "data/farms.csv").read_bytes()
        if out.exists() and out.read_bytes() != data:
            raise ValueError(f"{out} already exists; name another file")
        with atomic_file(out) as file:
            file.write(data)
        display.say(f'Wrote a simulated log to {out}. Try: rmab fit {out} --states "nothing,a little,plenty"')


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
