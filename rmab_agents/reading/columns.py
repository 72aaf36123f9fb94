"""Which columns hold the arm, the time and the state. A guess rests on a column's name and on its contents."""

import re
from collections.abc import Callable, Iterable
from typing import NamedTuple

import numpy as np

from rmab_agents.cells import as_list
from rmab_agents.notes import UserError, info, warning
from rmab_agents.options import ReadOptions, as_relabelling
from rmab_agents.reading import calendars, evidence, headers
from rmab_agents.reading.dates import is_date, without_time
from rmab_agents.reading.evidence import CLEAR_LEAD, AsArm
from rmab_agents.reading.headers import HINT, ROLES
from rmab_agents.reading.numbers import is_number
from rmab_agents.reading.states import is_blank, label_key
from rmab_agents.reading.table import Table, combine

_LONGEST_ID = 80
_FEW_COLUMNS = 6


class Choice(NamedTuple):
    """The positions of each role's columns, and the roles that were guessed."""

    positions: dict[str, list[int]]
    guessed: set[str]


def foresee(names: list[str], options: ReadOptions) -> Iterable[int]:
    """Yield the columns that are likely to be read or weighed."""
    given = options.given
    parts = [*options.described, *(part for name in given.values() for part in headers.spellings(name))]
    keys = set(map(headers.key, parts))
    for position, name in enumerate(names):
        is_named = headers.key(name) in keys or str(position + 1) in keys
        is_candidate = any(headers.is_usual(role, name) for role in ROLES if role not in given)
        if is_named or is_candidate or options.wide or len(names) <= _FEW_COLUMNS:
            yield position


def choose_columns(table: Table, options: ReadOptions) -> Choice:
    """Choose for each role the columns that `options` name, or else the obvious ones that are not features."""
    if len(table.names) < len(ROLES):
        raise UserError("too_few_columns", names=table.names, is_bare=not table.names)
    if not len(table):
        raise UserError("no_rows")
    chooser = _Chooser(table, options)
    guessed = set(ROLES) - chooser.chosen.keys()
    for role, guess in (("time", chooser.time), ("state", chooser.state), ("arm", chooser.arm)):
        if role in guessed and (positions := guess()):
            chooser.chosen[role] = positions
    missing = [role for role in ROLES if role not in chooser.chosen]
    left = chooser.free() or [p for p, name in enumerate(table.names) if not name and evidence.repeats(table.column(p))]
    if len(missing) == len(left) == 1 and left not in chooser.chosen.values():
        chooser.chosen[missing[0]] = left
    elif missing:
        settings, has_features = [info("setting", name=role) for role in missing], bool(chooser.features - {None})
        raise UserError(
            "columns_not_found", roles=missing, settings=settings, names=table.names, has_features=has_features
        )
    if "arm" in guessed:
        chooser.weigh_other_arms()
        chooser.note_branches()
    if "time" in guessed:
        chooser.drop_a_year_of_the_arm()
        chooser.weigh_other_times()
    chooser.warn_of_an_unused_year()
    return Choice(chooser.chosen, guessed)


class _Chooser:
    def __init__(self, table: Table, options: ReadOptions) -> None:
        self.table, self.names, self.options = table, table.names, options
        self.chosen = {role: headers.find_all(self.names, role, name) for role, name in options.given.items()}
        taken = [position for positions in self.chosen.values() for position in positions]
        if len(set(taken)) < len(taken):
            raise UserError("column_named_twice")
        for role in ("state", "action"):
            if len(self.chosen.get(role, ())) > 1:
                raise UserError("takes_one_column", setting=role, value=options.given[role])
        self.features = {headers.find(self.names, "features", name) for name in options.described}

    def free(self) -> list[int]:
        taken = self.features.union(*self.chosen.values())
        return [position for position, name in enumerate(self.names) if name and position not in taken]

    def time(self) -> list[int]:
        ranks = self._ranks("time", lambda position: evidence.could_be_times(self.table.column(position)))
        best = _best({p: rank for p, rank in ranks.items() if rank < HINT or self._mostly(p, evidence.is_any_date)})
        dated = [position for position in best if self._mostly(position, evidence.is_any_date)]
        if not dated and all(calendars.unit_of(self.names[position]) for position in best):
            parts = calendars.date_parts(self.table, self.free())
            if parts and not self._counts_within_one_year(parts):
                return parts
        best = best or self._dated_columns()
        of_visits = [position for position in dated if not headers.is_clerical("time", self.names[position])]
        return self._only("time", of_visits if len(of_visits) == 1 and len(dated) == len(best) else best)

    def state(self) -> list[int]:
        ranks = self._ranks("state", self._is_filled)
        best = _best(ranks)
        if self.options.labels is None:
            is_measured = self.options.bins is not None
            numeric = [position for position in best if is_measured and self._mostly(position, is_number)]
            found = self._only("state", numeric or best)
            if found and ranks[found[0]] >= HINT:
                others = [p for p in self.free() if p not in found and not _is_named_as_ids(self.names[p])]
                self._name_others("state", found, [p for p in others if self._mostly(p, is_number)], is_urgent=False)
            return found
        labels = {*map(label_key, [*self.options.labels, *as_relabelling(self.options.relabel)])}
        holding = [p for p in self.free() if self._mostly(p, lambda value: label_key(value) in labels)]
        if named := _best({position: rank for position, rank in ranks.items() if position in holding}):
            holding = named
        elif best and labels & set(map(label_key, self.table.column(best[0]).values)):
            holding = []  # some of its labels were left out of the states, which the error will say
        if holding and not set(holding) <= set(best) and len(holding) == 1:
            self.table.notes.append(info("column_holds_labels", name=self.names[holding[0]]))
        return self._only("state", holding or best)

    def arm(self) -> list[int]:
        ranks = self._ranks("arm", lambda position: evidence.repeats(self.table.column(position)))
        best = _best(ranks)
        if len(best) > 1 and ranks[best[0]] > 0:
            best = [position for position in best if headers.names_a_thing(self.names[position])] or best
        if len(best) > 1:
            # Staff are fewer than those whom they visit.
            sizes = {position: len(self.table.column(position).values) for position in best}
            best = [p for p in best if not headers.is_clerical("arm", self.names[p]) or sizes[p] == max(sizes.values())]
        if len(best) > 1 and all(self._are_alike(position, best[0]) for position in best):
            return [min(best, key=lambda position: "name" in headers.words(self.names[position]))]  # an id and its name
        return self._only("arm", best)

    def weigh_other_arms(self) -> None:
        """Name any other column that could be the arm. Where one is as likely, ask."""
        (first,) = self.chosen["arm"]
        name = self.names[first]
        is_clerical, is_sure = headers.is_clerical("arm", name), headers.rank("arm", name) == 0
        candidates = [position for position in self.free() if self._looks_like_ids(position)]
        if not candidates:
            return
        times = combine(self.table.columns(self.chosen["time"]), lambda *cells: "|".join(map(without_time, cells)))
        own = AsArm.of(self.table.column(first), times)
        if own.doubled < CLEAR_LEAD or (is_sure and not is_clerical):
            unnamed = [p for p in candidates if is_clerical and self._is_finer_text(p, first)]
            candidates = [p for p in candidates if _is_named_as_ids(self.names[p]) or p in unnamed]
        visits = dict(zip(candidates, (AsArm.of(c, times) for c in self.table.columns(candidates)), strict=True))
        rivals = [p for p, other in visits.items() if other.could_rival(own) and not self._are_alike(p, first)]
        fitter = [position for position in rivals if visits[position].doubled <= own.doubled - CLEAR_LEAD]
        things = [position for position in rivals if headers.names_a_thing(self.names[position])]
        if is_clerical and len(things) == 1 and (things[0] in fitter or visits[things[0]].n_values > own.n_values):
            self.chosen["arm"], rivals, fitter = things, [first], []
        elif fitter and (is_clerical or not is_sure or set(fitter) & set(things)):
            self._only("arm", [first, *fitter])
        self._name_others(
            "arm", self.chosen["arm"], rivals, is_urgent=bool(fitter) or (is_clerical and self.chosen["arm"] == [first])
        )

    def note_branches(self) -> None:
        """One name at several addresses may be several arms."""
        (first,) = self.chosen["arm"]
        name, places = self.names[first], [p for p in self.free() if headers.names_a_place(self.names[p])]
        if headers.rank("arm", name) == 0 and "name" not in headers.words(name):
            return
        for place in self.table.columns(places):
            if evidence.splits(place, self.table.column(first)):
                self.table.notes.append(info("arms_have_branches", name=name, place=place.name))
                return

    def drop_a_year_of_the_arm(self) -> None:
        """A year that differs between arms and never within one, as a cohort's does, is no part of the time."""
        if len(self.chosen["time"]) != 2:
            return
        years, counts = self.table.columns(self.chosen["time"])
        arms = self.table.column(self.chosen["arm"][0])
        is_fixed = len(years.values) > 1 and evidence.n_pairs(arms, years) == len(arms.values) < len(self.table)
        if is_fixed and all(map(is_number, filter(None, counts.values))):
            del self.chosen["time"][0]

    def weigh_other_times(self) -> None:
        """The time of an upload is not taken where another column could be that of the visit."""
        first, *parts = self.chosen["time"]
        others = [] if parts else self._dated_columns()
        if not others:
            return
        arms, own = self.table.column(self.chosen["arm"][0]), evidence.days(self.table.column(first))
        days = dict(zip(others, map(evidence.days, self.table.columns(others)), strict=True))
        varying = [p for p, other in days.items() if evidence.n_pairs(arms, other) > len(arms.values)]
        rivals = [position for position in varying if not evidence.are_same_days(days[position], own)]
        is_fixed = evidence.n_pairs(arms, own) == len(arms.values)
        likelier = [p for p in rivals if is_fixed or headers.is_upload(self.names[first], self.names[p])]
        self._only("time", [first, *likelier])
        self._name_others("time", [first], rivals, is_urgent=headers.is_clerical("time", self.names[first]))

    def warn_of_an_unused_year(self) -> None:
        first, *others = self.chosen["time"]
        if others or not calendars.unit_of(self.names[first]):
            return
        parts = calendars.date_parts(self.table, [first, *self.free()])
        if first in parts[1:] and len(self.table.column(parts[0]).values) > 1:
            self.table.notes.append(warning("year_unused", columns=",".join(self.names[p] for p in parts)))

    def _counts_within_one_year(self, parts: list[int]) -> bool:
        """Return whether a numeric period counts the weeks or months of a single year."""
        is_numeric = self.options.period is not None and is_number(str(self.options.period))
        return is_numeric and len(parts) == 2 and len(self.table.column(parts[0]).values) == 1

    def _ranks(self, role: str, could_hold: Callable[[int], bool]) -> dict[int, int]:
        """Rank the free columns whose names suggest `role`, less those whose contents rule it out."""
        ranks = {p: rank for p in self.free() if (rank := headers.rank(role, self.names[p])) is not None}
        usual = {position: rank for position, rank in ranks.items() if rank < HINT}
        for group in (usual, ranks):
            self.table.columns(list(group))
            if possible := {position: rank for position, rank in group.items() if could_hold(position)}:
                return possible
            if usual and (role == "state" or any(headers.names_a_thing(self.names[p]) for p in usual)):
                break  # a short log may have only blank states, or each arm once
        return usual

    def _dated_columns(self) -> list[int]:
        return [p for p in self.free() if not headers.is_other_date(self.names[p]) and self._mostly(p, is_date)]

    def _mostly(self, position: int, test: Callable[[str], bool]) -> bool:
        nothing = set(map(label_key, [*as_list(self.options.missing), *as_list(self.options.closed)]))
        cells = [cell for cell in self.table.glance(position) if not is_blank(cell) and label_key(cell) not in nothing]
        passing = set(filter(test, set(cells)))
        return 2 * sum(cell in passing for cell in cells) > len(cells)

    def _is_filled(self, position: int) -> bool:
        return any(self.table.column(position).values)

    def _looks_like_ids(self, position: int) -> bool:
        def is_no_id(cell: str) -> bool:
            return len(cell) > _LONGEST_ID or bool(re.fullmatch(r"-?\d+[.,]\d+|\d\d?:\d\d.*", cell)) or is_date(cell)

        is_filled = 2 * len(self.table.glance(position)) > len(self.table.head)
        name = self.names[position]
        is_staff = headers.is_clerical("arm", name) and headers.rank("arm", name) != 0
        return is_filled and not is_staff and not self._mostly(position, is_no_id)

    def _is_finer_text(self, position: int, than: int) -> bool:
        has_more_values = len(set(self.table.glance(position))) > len(set(self.table.glance(than)))
        return has_more_values and not self._mostly(position, is_number)

    def _are_alike(self, one: int, other: int) -> bool:
        return np.array_equal(self.table.column(one).codes, self.table.column(other).codes)

    def _only(self, role: str, positions: list[int]) -> list[int]:
        if len(positions) > 1:
            raise evidence.ask(role, self.table.columns(positions))
        return positions

    def _name_others(self, role: str, taken: list[int], positions: list[int], is_urgent: bool) -> None:
        if positions:
            contents = evidence.contents(self.table.columns([*taken, *positions[:4]]))
            facts = {"name": self.names[taken[0]], "role": role, "contents": contents}
            self.table.notes.append(
                warning("column_guess_in_doubt", **facts) if is_urgent else info("column_guessed", **facts)
            )


def _is_named_as_ids(name: str) -> bool:
    return headers.is_usual("arm", name) or headers.names_a_thing(name)


def _best(ranks: dict[int, int]) -> list[int]:
    return [position for position, rank in ranks.items() if rank == min(ranks.values())]
