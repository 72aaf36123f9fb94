"""How to read a log: the keywords of `read_log`, declared once."""

import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from rmab_agents.reading.table import as_list, tidy
from rmab_gym import checks
from rmab_gym.checks import Array

Names = str | int | Sequence[str | int]


@dataclass(frozen=True, kw_only=True)
class ReadOptions:
    """`read_log` describes each."""

    arm: Names | None = None
    time: Names | None = None
    state: str | int | None = None
    collected: str | int | None = None
    states: str | Sequence[Any] | None = None
    bins: str | Sequence[float] | None = None
    missing: str | Sequence[Any] = ()
    closed: str | Sequence[Any] = ()
    relabel: Mapping[Any, Any] | str | Sequence[str] | None = None
    period: str | float | None = None
    starts: str | Sequence[Any] = ()
    dayfirst: bool | None = None
    decimal: str | None = None
    encoding: str | None = None
    sheet: str | Sequence[str] | None = None
    wide: bool = False
    skip_bad_rows: bool = False
    action: str | None = None
    features: str | Sequence[str] = ()
    roster: Any = None

    def __post_init__(self) -> None:
        if self.decimal is not None:
            checks.one_of("--decimal", self.decimal, (".", ","))
        if self.states is not None and self.bins is not None:
            raise ValueError("give --states for labels or --bins for measurements, not both")
        if self.collected is not None and (
            others := [name for name in ("state", "states", "bins", "action") if getattr(self, name) is not None]
        ):
            raise ValueError(f"--collected takes amounts as they are, each from a contact; leave out --{others[0]}")
        if self.wide and (self.time, self.state, self.action) != (None, None, None):
            raise ValueError(
                "with --wide the header holds the times and the cells the states; leave out --time, --state"
                " and --action"
            )

    @classmethod
    def of(cls, keywords: Mapping[str, Any]) -> "ReadOptions":
        if unknown := sorted(keywords.keys() - cls.__annotations__.keys()):
            raise TypeError(f"unexpected keyword argument {unknown[0]!r}; a log takes {', '.join(cls.__annotations__)}")
        return cls(**stated(keywords))

    @property
    def given(self) -> dict[str, str | list[str]]:
        """The columns that were named, by role."""
        state = self.state if self.collected is None or self.wide else self.collected
        named = {"arm": self.arm, "time": self.time, "state": state, "action": self.action}
        return {role: as_names(name) for role, name in named.items() if name is not None}

    @property
    def labels(self) -> list[str] | None:
        return None if self.states is None else as_list(self.states)

    @property
    def edges(self) -> list[float] | None:
        return None if self.bins is None else as_numbers("--bins", self.bins)

    @property
    def described(self) -> list[str]:
        return list(dict.fromkeys(as_list(self.features)))

    @property
    def sheets(self) -> str | list[str] | None:
        return None if self.sheet is None else as_names(self.sheet)

    def remembered(self) -> dict[str, Any]:
        """As plain JSON, less the roster, whose contents a log holds."""
        return self.given | {
            "collected": None if self.collected is None else tidy(self.collected),
            "states": self.labels,
            "bins": self.edges,
            "missing": as_list(self.missing),
            "closed": as_list(self.closed),
            "relabel": as_relabelling(self.relabel),
            "decimal": self.decimal,
            "encoding": self.encoding,
            "sheet": self.sheets,
            "wide": bool(self.wide),
            "skip_bad_rows": bool(self.skip_bad_rows),
            "features": self.described,
        }


def for_newer_log(remembered: Mapping[str, Any], overrides: Mapping[str, Any]) -> ReadOptions:
    """The options of a first log, with `overrides`. New relabellings and closing labels are added to the old."""
    relabel = as_relabelling(remembered.get("relabel")) | as_relabelling(overrides.get("relabel"))
    closed = list(dict.fromkeys([*remembered.get("closed", ()), *as_list(overrides.get("closed") or ())]))
    unused = ("time", "state", "action") if overrides.get("wide") else ("state",) * bool(remembered.get("collected"))
    return ReadOptions.of(
        {**remembered, **dict.fromkeys(unused), **stated(overrides), "relabel": relabel, "closed": closed}
    )


def stated(keywords: Mapping[str, Any]) -> dict[str, Any]:
    """A keyword that is None was not given."""
    return {name: value for name, value in keywords.items() if value is not None}


def as_names(names: Any) -> str | list[str]:
    """Text stays whole, since a name may hold a comma."""
    return as_list(names) if isinstance(names, list | tuple) else tidy(names)


def as_numbers(flag: str, values: str | Sequence[Any]) -> list[float]:
    try:
        numbers = [float(text) for text in as_list(values)]
        if np.isfinite(numbers).all():
            return numbers
    except (ValueError, TypeError):
        pass
    raise ValueError(f"{flag} must be numbers with commas between them, such as 1,2.5,4; got {values!r}")


def as_rewards(rewards: str | Sequence[Any] | None, n_states: int, which: str) -> Array:
    """What each state is worth, by default 1, 4, 9, ... `which` names the states in an error."""
    worth = np.arange(1.0, n_states + 1) ** 2 if rewards is None else np.array(as_numbers("--rewards", rewards))
    if len(worth) != n_states:
        raise ValueError(f"--rewards has {len(worth)} values; give one for each of the {which}")
    return worth


def as_relabelling(relabel: Mapping[Any, Any] | str | Sequence[str] | None) -> dict[str, str]:
    if isinstance(relabel, Mapping):
        return {tidy(old): tidy(new) for old, new in relabel.items()}
    pairs: dict[str, str] = {}
    for text in [relabel] if isinstance(relabel, str) else relabel or ():
        match = re.fullmatch(r"(.*)(?<![<>])=(.*)", tidy(text))  # the = of ">=5" is part of a label
        if not match:
            raise ValueError(f'--relabel takes OLD=NEW, as in --relabel "Pass w/ Conditions=Pass"; got {text!r}')
        old, new = tidy(match[1]), tidy(match[2])
        if pairs.setdefault(old, new) != new:
            raise ValueError(f"--relabel makes {old!r} both {pairs[old]!r} and {new!r}; keep one")
    return pairs
