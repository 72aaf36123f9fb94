"""Flags that several commands take, each declared once."""

import inspect
from collections import ChainMap
from collections.abc import Callable, Mapping
from itertools import chain
from pathlib import Path
from typing import Annotated, Any

from typer import Argument, Option

Command = Callable[..., None]
Flags = dict[str, inspect.Parameter]

Json = Annotated[bool, Option("--json", help="Print one JSON object and nothing else.")]
ModelFile = Annotated[Path, Argument(help="A file from rmab fit.")]
NewerLog = Annotated[
    list[Path] | None, Option(help="A newer log, for this run only; rmab update stores one. It can be repeated.")
]


def _group(panel: str, *flags: tuple[Any, ...]) -> Flags:
    """Each flag is a keyword, its type, its default, its help, and any spellings other than the keyword's."""
    return {
        name: inspect.Parameter(
            name,
            inspect.Parameter.KEYWORD_ONLY,
            default=default,
            annotation=Annotated[kind, Option(*spellings, help=text, rich_help_panel=panel)],
        )
        for name, kind, default, text, *spellings in flags
    }


_READING = (
    (
        "arm",
        str | None,
        None,
        "The column of ids: its name, or its number from 1. Several, as in name,address, make one id.",
    ),
    ("time", str | None, None, "The column of dates or times, or several, as in year,month."),
    ("state", str | None, None, "The column of states. Blank or -1 is an attempt that saw nothing."),
    (
        "collected",
        str | None,
        None,
        "In place of --state: the column of amounts that contacts took away. Blank is a failure.",
    ),
    ("states", str | None, None, "The state labels from lowest to highest, as in none,some,lots."),
    (
        "bins",
        str | None,
        None,
        "Edges that cut a measurement into states, as in 50,75,90. If they fall, low values rank highest.",
    ),
    ("missing", str | None, None, 'More labels that mean nothing was seen, as in "no answer,away".'),
    ("closed", str | None, None, 'Labels that end a case, as in "moved away,deceased".'),
    ("relabel", list[str] | None, None, "OLD=NEW: read one label as another. It can be repeated."),
    ("period", str | None, None, "day (the default for dates), week, month, or a number."),
    ("starts", str | None, None, "If each file counts its weeks, days or months from 1: their years or first dates."),
    ("dayfirst", bool | None, None, "How to read 01/02/2024.", "--dayfirst/--monthfirst"),
    ("decimal", str | None, None, "The decimal mark, '.' or ','."),
    ("encoding", str | None, None, "The text encoding, such as cp1252."),
    ("sheet", str | None, None, "The workbook's sheet, several with commas between them, or all."),
    ("wide", bool | None, None, "The table has a row for each arm and a column for each date.", "--wide/--no-wide"),
    (
        "skip_bad_rows",
        bool | None,
        None,
        "Skip, count and name the rows that cannot be read.",
        "--skip-bad-rows/--no-skip-bad-rows",
    ),
    ("action", str | None, None, "A yes/no column: whether the row was a contact, or saw the state without one."),
    ("features", str | None, None, "Columns that describe an arm, in the log or the roster, as in region,size."),
    ("roster", Path | None, None, "A file with a row for each arm: its id and any features."),
)
READING = _group("Reading the log", *_READING)
#: A newer log must have the model's states and periods.
REREADING = _group(
    "Only for a newer log that differs from the first",
    *(flag for flag in _READING if flag[0] not in ("states", "bins", "period", "features")),
)
#: A panel to replay has only states or amounts.
REPLAYING = {
    name: flag for name, flag in READING.items() if name not in ("action", "closed", "collected", "features", "roster")
}
CASELOAD = _group(
    "Who may be listed",
    ("roster", Path | None, None, "A file with a row for each arm: its id, and such columns as its team and phone."),
    ("exclude", list[str] | None, None, "Ids to leave out, with commas, or a file of them, such as an earlier plan."),
    ("only_roster", bool, False, "Leave out the arms that the roster lacks.", "--only-roster"),
    ("drop_after", int | None, None, "Leave out arms not seen for more than this many periods."),
    ("max_age", int | None, None, "Let no arm go more periods than this without contact."),
    ("pilot", Path | None, None, "The file from rmab pilot assign. Only its list group is listed."),
    ("fair", str | None, None, "A column whose values each get their share of the contacts."),
)
TEAMS = _group(
    "Teams and days",
    ("date", str | None, None, "The first day, as in 2024-03-31. The default is the period after the log's last."),
    ("periods", int | None, None, "How many working periods to plan for."),
    ("workdays", str | None, None, "The weekdays on which staff work, as in mon-fri."),
    ("by", str | None, None, "A column of the roster or --log, such as team. Each of its values has its own budget."),
)
MODELLING = _group(
    "The model",
    ("contact", str, "restart", "What a contact does: restart, none (it only looks) or learned."),
    ("pooling", str, "partial", "partial (arms are alike), full (all the same) or none (unrelated)."),
    ("rewards", str | None, None, "What each state is worth, as in 0,1,5. The default is 1,4,9,..."),
    ("objective", str, "collect", "collect (value comes on contact) or maintain (it accrues in a state)."),
    ("season", str | None, None, "auto (the default), none (arms never change), week, year, or a number of periods."),
    ("svgd_steps", int | None, None, "SVGD steps on the particles. The default is 30; at 0, arms keep to a Gaussian."),
    ("randomised", bool, False, "Your word that the contacts were given at random.", "--randomised"),
    ("noun", str | None, None, "Your word for an arm, as in farm, or person,people."),
    ("unit", str | None, None, "Your word for rewards, as in kg."),
    ("seed", int, 0, "Seeds the fit."),
)


def takes(*groups: Flags) -> Callable[[Command], Command]:
    """Show Typer the flags of `groups` in place of a command's `**flags`, which then receives them."""

    def extend(command: Command) -> Command:
        signature = inspect.signature(command)
        own = [flag for flag in signature.parameters.values() if flag.kind is not flag.VAR_KEYWORD]
        shared = [ChainMap(*groups)[name] for name in dict.fromkeys(chain(*groups))]  # of a repeated flag, the first
        command.__signature__ = signature.replace(parameters=[*own, *shared])  # type: ignore[attr-defined]
        command.__annotations__ = {flag.name: flag.annotation for flag in (*own, *shared)}
        return command

    return extend


def given(flags: Mapping[str, Any], names: Flags | tuple[str, ...]) -> dict[str, Any]:
    """Those of `names` that have a value, as keywords."""
    return {name: flags[name] for name in names if flags.get(name) is not None}


def asked(flags: dict[str, Any]) -> dict[str, Any]:
    """The keywords that choose a plan's arms, teams and days."""
    from rmab_agents.reading.lists import Typed

    return given(flags, {**TEAMS, **CASELOAD, **READING}) | {"exclude": list(map(Typed, flags["exclude"] or []))}
