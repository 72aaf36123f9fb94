"""A pilot's assignment, as it is read back."""

import hashlib
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from rmab_agents.analysis.fitted import Fitted
from rmab_agents.reading.lists import read_roster
from rmab_agents.reading.options import for_newer_log
from rmab_agents.reading.table import some

LIST, USUAL = "list", "usual"


class Assignment(NamedTuple):
    """`follows_list` is by id, and `start` a period."""

    follows_list: pd.Series
    start: int
    share: float
    seed: int

    def of(self, arms: list[str]) -> pd.Series:
        """Whether each follows the list. One that joined later gets a lot that only its id and the seed decide."""
        joined = pd.Index(arms).difference(self.follows_list.index)
        lots = [int.from_bytes(hashlib.sha256(f"{self.seed} {arm}".encode()).digest()[:6]) / 256**6 for arm in joined]
        return pd.concat([self.follows_list, pd.Series(np.less(lots, self.share), joined)])[arms].astype(bool)


def read_assignment(source: Any, model: Fitted) -> Assignment:
    options = replace(for_newer_log(model.read_options, {}), arm="arm", features=(), decimal=None)
    listed = read_roster(source, options, model.arms, ("group", "start", "share", "seed"))
    table = listed.details[listed.details["arm"] != ""].pivot(index="arm", columns="feature", values="text")
    if not {"group", "start"} <= set(table):
        raise ValueError("the pilot needs the columns arm, group and start; give the file that rmab pilot assign wrote")
    group = table["group"].reindex(listed.ids).str.casefold()
    if len(odd := group.index[~group.isin([LIST, USUAL])]):
        raise ValueError(f"in the pilot, the group of {some(odd)} is neither {LIST!r} nor {USUAL!r}; restore the file")
    if not group.index.isin(model.arms).any():
        raise ValueError(f"none of the pilot's ids, such as {some(group.index[:3])}, is in the model; check both files")
    numbers = listed.details.dropna().groupby("feature")["number"].first()
    start = min(model.clock.period_of(when, "the pilot's start") for when in table["start"].dropna().unique())
    return Assignment(group == LIST, start, numbers.get("share", (group == LIST).mean()), int(numbers.get("seed", 0)))
