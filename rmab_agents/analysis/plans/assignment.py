"""A pilot's assignment, as it is read back."""

import hashlib
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from rmab_agents.notes import UserError
from rmab_agents.options import ReadOptions
from rmab_agents.reading.contact_log import ContactLog
from rmab_agents.reading.lists import read_roster

LISTED, USUAL = "list", "usual"


class Assignment(NamedTuple):
    """`follows_list` is by id, and `start` a period."""

    follows_list: pd.Series
    start: int
    share: float
    seed: int

    def of(self, arms: list[str]) -> pd.Series:
        """Say whether each arm follows the list. One that joined later gets a lot from its id and the seed alone."""
        joined = pd.Index(arms).difference(self.follows_list.index)
        lots = [int.from_bytes(hashlib.sha256(f"{self.seed} {arm}".encode()).digest()[:6]) / 256**6 for arm in joined]
        return pd.concat([self.follows_list, pd.Series(np.less(lots, self.share), joined)])[arms].astype(bool)


def read_assignment(source: Any, log: ContactLog) -> Assignment:
    options = replace(ReadOptions.for_newer_log(log.options, {}), arm="arm", features=(), decimal=None)
    listed = read_roster(source, options, log.arms, ("group", "start", "share", "seed"))
    table = listed.details.pivot(index="arm", columns="feature", values="text")
    if not {"group", "start"} <= set(table):
        raise UserError("pilot_lacks_columns")
    group = table["group"].reindex(listed.ids).str.casefold()
    if len(odd := group.index[~group.isin([LISTED, USUAL])]):
        raise UserError("pilot_group_unknown", ids=list(odd))
    if not group.index.isin(log.arms).any():
        raise UserError("pilot_matches_nobody", ids=list(group.index[:3]))
    numbers = listed.details.dropna().groupby("feature")["number"].first()
    starts = table["start"].dropna().unique()
    try:
        start = min(log.clock.period_of(when, "start") for when in starts)
    except UserError as error:
        raise UserError("pilot_start_unreadable", value=error.note.facts.get("value", starts[0])) from None
    return Assignment(
        group == LISTED, start, numbers.get("share", (group == LISTED).mean()), int(numbers.get("seed", 0))
    )
