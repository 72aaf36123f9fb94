"""A plan as a file for staff."""

from pathlib import Path

import numpy as np
import pandas as pd

from rmab_agents.exports import Form, write_table, write_workbook
from rmab_agents.reading import forms
from rmab_agents.reading.loading import Loader
from rmab_agents.reading.table import Table, tidy

_ALWAYS = {"rank", "arm", "last_contact", "last_state", "expected_reward", "reward_low", "reward_high", "index"}
#: In a form these stay in the file, and out of sight.
_FOR_THE_OFFICE = ("reward_low", "reward_high", "index")


def check_target(path: Path) -> None:
    """Only an earlier plan may be replaced, and not one that staff have filled in."""
    if path.suffix.lower() not in (".csv", ".xlsx"):
        raise ValueError(f"--out must end in .csv or .xlsx, not {str(path)!r}")
    if not path.is_file() or not path.stat().st_size:
        return
    try:
        tables = Loader(lambda rows: 0).tables(path)
    except ValueError:
        tables = []
    if not tables or any(len(table.names) > 1 and not set(table.names) >= _ALWAYS for table in tables):
        raise ValueError(f"{path} holds something other than a plan, which would be lost; choose another --out")
    if any(map(_has_results, tables)):
        raise ValueError(f"{path} has results filled in, which would be lost; choose another --out")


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
