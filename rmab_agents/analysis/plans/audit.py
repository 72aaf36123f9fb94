"""How a list falls on groups of arms, by columns that the model need not see."""

from typing import Any

import pandas as pd
import scipy.special

from rmab_agents.analysis import groups
from rmab_agents.reading.table import WARNING

Facts = dict[str, Any]

#: The share of the open cases that counts as the longest waits.
LONGEST = 0.2
# A gap is large if a group's rate is under this share of the others', or theirs of its: the four-fifths rule.
_LARGE = 0.8
_CHANCE = 0.025  # of so large a gap in one direction, if the places went by lot


def audit(name: str, group: pd.Categorical, arms: pd.DataFrame, states: list[str], notes: list[str]) -> Facts:
    """`arms` are the open cases, with their `n_listed`, `last_contact` and `last_state`. `group` is each one's."""
    cutoff = arms["last_contact"].quantile(LONGEST, interpolation="lower")
    has_waited = (arms["last_contact"] < cutoff) | (arms["last_contact"] == cutoff) & (
        cutoff < arms["last_contact"].max()
    )
    cases = pd.DataFrame({"open": 1, "listed": arms["n_listed"], "longest_waits": has_waited})
    rows = _shares(cases, group)
    if len(rows) < 2:
        notes.append(f"By {name}, fewer than two groups are large enough to show.")
    by_state = {
        label: found
        for state, label in enumerate(states)
        if len(found := _shares(cases[(arms["last_state"] == state)], group[(arms["last_state"] == state).to_numpy()]))
        > 1
    }
    for row in (row for row in rows if row["flags"]):
        gaps = " and ".join(f"{row[f'share_{kind}']:.0%} of the {_NAMES[kind]}" for kind in row["flags"])
        notes.append(
            f"{WARNING}{name} {row['group']!r} has {row['share_open']:.0%} of the open cases, but {gaps}."
            f" If need does not explain that, --fair {name!r} evens the list, and --max-age bounds the waits."
        )
    return {"groups": rows, "by_last_state": by_state}


_NAMES = {"listed": "list", "longest_waits": "longest waits"}


def _shares(cases: pd.DataFrame, group: pd.Categorical) -> list[Facts]:
    """For each group that is large enough to show, its share of each column of `cases`, and where the gap is large."""
    totals = cases.sum()
    counts = cases.groupby(groups.large_enough(group), observed=True).sum()
    return [
        {"group": str(label), "n_open": int(row["open"])}
        | {f"share_{kind}": float(row[kind] / max(1, totals[kind])) for kind in cases}
        | {"flags": [kind for kind in _NAMES if _is_large(row[kind], totals[kind], row["open"] / totals["open"])]}
        for label, row in counts.iterrows()
    ]


def _is_large(n_places: int, n_in_all: int, share: float) -> bool:
    if share == 1 or not n_in_all:
        return False
    rates = n_places / share, (n_in_all - n_places) / (1 - share)
    fewer = scipy.special.bdtr(int(n_places), int(n_in_all), share)
    more = scipy.special.bdtr(int(n_in_all - n_places), int(n_in_all), 1 - share)
    return bool(min(rates) < _LARGE * max(rates) and min(fewer, more) < _CHANCE)
