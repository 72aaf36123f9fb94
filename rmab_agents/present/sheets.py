"""A plan as a file for staff."""

from pathlib import Path

import numpy as np
import pandas as pd

from rmab_agents.cells import tidy
from rmab_agents.exports import Form, write_table, write_workbook
from rmab_agents.notes import UserError
from rmab_agents.reading import forms
from rmab_agents.reading.loading import Loader
from rmab_agents.reading.table import Table

_ALWAYS = {"rank", "arm", "last_contact", "last_state", "expected_reward", "reward_low", "reward_high", "index"}
#: In a form these stay in the file, and out of sight.
_FOR_THE_OFFICE = ("reward_low", "reward_high", "index")


def check_target(path: Path) -> None:
    """Only an earlier plan may be replaced, and not one that staff have filled in."""
    if path.suffix.lower() not in (".csv", ".xlsx"):
        raise UserError("out_is_no_table", path=str(path))
    if not path.is_file() or not path.stat().st_size:
        return
    try:
        tables = Loader(lambda rows: 0).tables(path)
    except ValueError:
        tables = []
    if not tables or any(len(table.names) > 1 and not set(table.names) >= _ALWAYS for table in tables):
        raise UserError("out_is_no_plan", path=str(path))
    if any(map(_has_results, tables)):
        raise UserError("out_has_results", path=str(path))


def _has_results(table: Table) -> bool:
    return any(
        any(table.column(place).values) for place, name in enumerate(table.names) if name.casefold() == forms.RESULT
    )


def write(path: Path, contacts: pd.DataFrame, by: str | None) -> None:
    n_zeros = max(0, -int(np.log10(contacts["expected_reward"].abs().max() or 1)))  # in a small unit
    header, choices, rows = list(contacts.columns), contacts.attrs.get("choices"), contacts.round(4 + n_zeros)
    if choices is None or path.suffix.lower() != ".xlsx":
        return write_table(path, header, rows.itertuples(index=False))
    rows = rows.round({"expected_reward": 2 + n_zeros})
    teams = [("list", rows)] if by is None else rows.groupby(tidy(by), sort=True)
    sheets = {name: list(part.itertuples(index=False)) for name, part in teams}
    write_workbook(path, header, sheets, Form(forms.RESULT, choices, contacts.attrs["takes_numbers"], _FOR_THE_OFFICE))
