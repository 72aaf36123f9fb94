"""What a column's name suggests, and which row is the header."""

import re
from collections import Counter
from collections.abc import Mapping, Sequence

from rmab_agents.cells import as_list
from rmab_agents.notes import UserError
from rmab_agents.reading.dates import is_date, without_accents
from rmab_agents.reading.numbers import is_number

ROLES = ("arm", "time", "state")
#: Names of this rank or a later one are hints, too weak to show that a row is the header.
HINT = 3

_THINGS = (
    "arm|client|cliente|kunde|farm|farmer|site|bin|person|patient|household|donor|customer|participant|case"
    "|store|shop|subject|member|resident|beneficiary|supplier|pantry|machine|asset|individual|grower|guest|tenant|user"
)
_MORE_THINGS = "business|facility|establishment|restaurant|trap|pump|well|station|plot|school|student|child|family"
_WORKERS = "worker|driver|staff|volunteer|officer|manager|agent|nurse|team"
_NOT_A_VISIT = r"birth|born|intake|enrol\w*|next|due"
# For each role, patterns for a header's words, from the surest to the least sure.
_NAMES = {
    "arm": (
        rf"({_THINGS})s?( ?(full ?)?(id|no|nr|number|code|name|ref|key))?|id( (of )?({_THINGS}))?",
        r"personal ?id",
        rf"name|location|place|unit|who|entity|uid|identifier|(?!.*({_WORKERS})).*\b({_THINGS}|id)\b.*",
        rf"(?!.*({_WORKERS}|zip|post|phone|val?id|paid))(.*(id|number|code|name)|.*\b(no|nr|ref|key)|{_MORE_THINGS})",
    ),
    "time": (
        rf"(?!.*\b({_NOT_A_VISIT})\b).*\b(date|time|datetime|timestamp|datum|fecha)\b.*"
        r"|when|(contacted|visited|seen)( on| at)?",
        r"day|week|month|period|step|t|wave|tag|jour|data",
        r".*\b(day|week|month|period|year)\b.*",
        rf"(?!.*({_NOT_A_VISIT}))(.*(date|datum)|(date|fecha).*|ano|jahr|annee|anno|yr)",
    ),
    "state": (
        r".*\b(state|status|statut|etat|estado|stato|zustand)\b.*",
        r".*\b(outcome|result|level|stage|condition|fill)\b.*|y",
        r"(?!)",
        r".*(status|outcome|results?|level|condition|rating|score|grade)",
    ),
}
#: Names that often belong to the record or to whoever made it, and not to the visit.
_CLERICAL = {
    "arm": rf".*({_WORKERS}|user|inspector|enumerator|interviewer|collector|surveyor|observer|assessor|employee"
    r"|clinician|doctor|provider|technician|operator|counsell?or|coach|author|owner|creator|device|export|\bby\b"
    r"|\bchw\b|\brep\b).*",
    "time": r".*(submi[st]|upload|sync|creat|modif|updat|edit|export|import|entered|entry|receiv|load|extract"
    r"|insert|process|publish|print|timestamp).*",
}


def words(name: str) -> str:
    plain = without_accents(name[:200])
    return re.sub(r"[\W_]+", " ", re.sub(r"(?<=[a-z])(?=[A-Z][a-zD])", " ", plain)).strip().casefold()


def key(name: str) -> str:
    return words(name).replace(" ", "") or name


def rank(role: str, name: str) -> int | None:
    """How surely `name` means `role`: 0 is the surest, and None is not at all."""
    plain = words(name)
    return next((place for place, pattern in enumerate(_NAMES[role]) if re.fullmatch(pattern, plain)), None)


def is_usual(role: str, name: str) -> bool:
    place = rank(role, name)
    return place is not None and place < HINT


def is_clerical(role: str, name: str) -> bool:
    return bool(re.fullmatch(_CLERICAL[role], words(name)))


def names_a_thing(name: str) -> bool:
    """Whether `name` is that of the ids of someone or something that is visited."""
    pattern = rf"(.* )?({_THINGS}|{_MORE_THINGS}|personal)s?( ?(u{{0,2}}id|no|nr|number|code|name|ref|key))*"
    return not is_clerical("arm", name) and bool(re.fullmatch(pattern, words(name)))


def names_a_place(name: str) -> bool:
    return bool(re.search("address|street|branch|location|city|town|village|zip|postcode|postal", words(name)))


def is_upload(name: str, other: str) -> bool:
    """Whether the column `name` is likelier to date the record, and `other` the visit."""
    if not is_clerical("time", name) or is_clerical("time", other):
        return False
    # A bare timestamp is often the visit's own, so it takes a telling name to unseat it.
    is_telling = re.search(
        "visit|contact|seen|day|when|start|observ|inspect|sampl|collect|service|survey", words(other)
    )
    return bool(is_telling) or not re.search("timestamp|creat|receiv|process|entry", words(name))


def is_other_date(name: str) -> bool:
    """Whether `name` is that of a date on which nobody was seen."""
    return bool(re.search(rf"\b({_NOT_A_VISIT}|dob|expir|clos|resol|deadline|schedul|follow)", words(name)))


def names_role(row: list[str], role: str, given: Mapping[str, str | list[str]]) -> bool:
    """Whether `row`, as a header, has the column that is `given` for `role`, or else one with a usual name."""
    if wanted := {key(part) for part in spellings(given.get(role, "")) if part and not part.isdigit()}:
        return any(key(cell) in wanted for cell in row)
    return any(is_usual(role, cell) for cell in row if not re.search(r"\d", cell))  # "Client 7" is data


def find_header(rows: list[list[str]], given: Mapping[str, str | list[str]]) -> int:
    """The first of `rows` that names the most roles, or else the first that is as full as the rows below."""
    widths = [sum(map(bool, row)) for row in rows]
    scores = [sum(names_role(row, role, given) for role in ROLES) * (sum(map(bool, row)) >= 3) for row in rows]
    if max(scores) >= 2:
        return scores.index(max(scores))
    usual = Counter(widths).most_common(1)[0][0]
    # The header of a wide table may leave its corner empty.
    first = next(place for place, row in enumerate(rows) if widths[place] >= usual or sum(map(is_date, row)) > 2)
    # So may that of a table that was saved with its index. The first full row is then one of data.
    above, has_data = rows[first - 1], [any(is_number(c) or is_date(c) for c in row) for row in rows[: first + 1]]
    is_indexed = first and not above[0] and widths[first - 1] >= max(2, usual - 2) and has_data[-2:] == [False, True]
    return first - bool(is_indexed and sum(map(is_date, rows[first])) <= usual / 2)


def spellings(name: str | list[str]) -> list[str]:
    """Return all the columns that a setting's value might name."""
    return [name, *as_list(name)] if isinstance(name, str) else name


def find(names: Sequence[str], setting: str, name: str) -> int | None:
    """The position of the column that `name` names or numbers, if there is one."""
    found = [position for position, header in enumerate(names) if header == name]
    found = found or [position for position, header in enumerate(names) if key(header) == key(name)]
    if not found and name.isdecimal() and 1 <= int(name[:9]) <= len(names):
        return int(name) - 1
    if len(found) > 1:
        raise UserError("column_name_repeated", name=name, setting=setting, number=found[0] + 1)
    return found[0] if found else None


def find_all(names: Sequence[str], setting: str, name: str | list[str]) -> list[int]:
    """Return the columns that a setting names. One with that very name wins over a list."""
    parts = [name] if isinstance(name, str) and (name in names or not name) else as_list(name)
    positions = [find(names, setting, part) for part in parts]
    if None in positions and isinstance(name, str) and (whole := find(names, setting, name)) is not None:
        return [whole]
    if None in positions or not parts:
        absent = parts[positions.index(None)] if parts else ""
        raise UserError("no_such_column", setting=setting, name=absent, names=list(names))
    return [position for position in positions if position is not None]
