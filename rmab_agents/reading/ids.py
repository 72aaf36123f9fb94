"""Arms' ids: one made of several columns, placeholders that are none, and near misses."""

import re
import string
from collections import Counter, defaultdict
from collections.abc import Iterable, Sequence
from heapq import nlargest
from itertools import chain

import numpy as np

from rmab_agents.notes import Note, info
from rmab_agents.reading.table import ERROR_CELL, Column, combine
from rmab_gym.checks import Array

#: Stands between the parts of an id.
JOINER = " | "

_PLACEHOLDER = re.compile(
    r"(?i:[<(\[]?(n/a|n\.a\.|null|none|unknown|undefined|tbd|not (available|applicable|known)"
    r"|no id)[>)\]]?|[<(\[](blank|empty|missing)[>)\]])|<NA>|NaN|nan|\\N|[-–—?.*_]*"
)
#: A plan's CSV guards an id that a spreadsheet would run with an apostrophe.
_GUARD = re.compile(r"^'(?=[=+\-@＝＋－＠])")
#: These could be a country or a name, so they are placeholders only among ids that are numbered.
_DOUBTFUL = {"na", "nan", "nil", "unk", "anonymous", "missing"}
_EVERYDAY = set(string.printable + "áàâãäçéêíñóôõöúüß")


def as_one_id(columns: Sequence[Column]) -> Column:
    """An id is blank if all its parts are, and an error if any is."""

    def join(*cells: str) -> str:
        if all(map(_PLACEHOLDER.fullmatch, cells)):
            return cells[0]
        return next(filter(ERROR_CELL.fullmatch, cells), JOINER.join(cell.replace("|", "||") for cell in cells))

    return columns[0] if len(columns) == 1 else combine(columns, join)


def placeholders(ids: Column) -> Array:
    """Which of the column's values stand for no id."""
    is_blank = ids.marks(lambda name: _PLACEHOLDER.fullmatch(name) or ERROR_CELL.fullmatch(name))
    is_doubtful = ids.marks(lambda name: name.casefold() in _DOUBTFUL) & ~is_blank
    if not is_doubtful.any():
        return is_blank
    is_numbered = ids.marks(lambda name: re.search(r"\d", name))[~is_blank & ~is_doubtful]
    if len(is_numbered) and is_numbered.mean() >= 0.9:
        return is_blank | is_doubtful
    name = ids.values[is_doubtful.argmax()]
    ids.table.notes.append(info("doubtful_id", name=name))
    return is_blank


def check_ids(ids: Column) -> None:
    is_blank = placeholders(ids)
    ids.refuse("blank_id", is_blank, is_placeholder=bool(ids.values[is_blank.argmax()]))


def note_code_pages(ids: Column) -> None:
    """A wrong guess at a code page shows best in the letters that Western names seldom have, as Yýlmaz for Yılmaz."""
    table = ids.table
    for part, origin in enumerate(table.origins):
        if origin.code_page:
            names = [ids.values[code] for code in np.unique(ids.codes[table.part == part])]
            cells = [name for name in names if not name.isascii()] or sorted({*table.names, *chain(*table.head)})
            unusual = nlargest(3, cells, key=lambda cell: (len(set(cell.lower()) - _EVERYDAY), not cell.isascii()))
            shown = [cell for cell in unusual if not cell.isascii()]
            table.notes.insert(
                0, info("code_page_guessed", file=origin.name, encoding=origin.code_page, examples=shown)
            )


def unguarded(name: str) -> str:
    return _GUARD.sub("", name)


def loose_id(name: str) -> str:
    """What is left of an id after a spreadsheet or a typist has been at it."""
    return name.casefold().lstrip("0")


def note_near_misses(arms: Iterable[str], notes: list[Note]) -> None:
    alike = defaultdict(list)
    for name in arms:
        alike[loose_id(name)].append(repr(name))
    if groups := [" and ".join(names[:4]) for names in alike.values() if len(names) > 1]:
        notes.append(info("ids_kept_apart", groups=groups[:5], n_more=len(groups[5:])))


def as_known(ids: list[str], known: list[str], notes: list[Note]) -> list[str]:
    """`ids`, where one that has only lost its leading zeros or its letter case gets its known spelling back."""
    n_alike, exact = Counter(map(loose_id, known)), set(known)
    spelling = {loose_id(name): name for name in known if n_alike[loose_id(name)] == 1}
    respelt = {name: spelling[loose_id(name)] for name in ids if name not in exact and loose_id(name) in spelling}
    if respelt:
        found, meant = next(iter(respelt.items()))
        notes.append(info("ids_respelt", n=len(respelt), found=found, meant=meant))
    return [respelt.get(name, name) for name in ids]
