"""A note is something to tell the user, held as a code and facts so that logic never has to read a sentence."""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field, replace
from enum import StrEnum
from typing import Any

import numpy as np


class Level(StrEnum):
    """A warning casts doubt on a result, and an error stops the work."""

    INFO = "info"
    WARNING = "warning"
    ERROR = "error"


@dataclass(frozen=True)
class Note:
    """One thing to tell the user.

    Attributes:
        code: the kind of note, which is also the key of its sentence in the catalogue.
        facts: the values that the sentence shows. Each is a number, a text, another note, or a list of those.
        contexts: notes that say where this one arose, such as in which file, the innermost first.
    """

    code: str
    level: Level = Level.INFO
    facts: Mapping[str, Any] = field(default_factory=dict)
    contexts: tuple["Note", ...] = ()

    def within(self, code: str, /, **facts: Any) -> "Note":
        """Return the same note in one more context, whose sentence has a place for `{note}`."""
        return replace(self, contexts=(*self.contexts, Note(code, self.level, facts)))

    def adding(self, **facts: Any) -> "Note":
        """Return the same note with more facts."""
        return replace(self, facts={**self.facts, **facts})

    def to_json(self) -> dict[str, Any]:
        """Return the note as plain values, from which `from_json` makes it again."""
        facts = {name: _plain(fact) for name, fact in self.facts.items()}
        return {"code": self.code, "level": self.level, "facts": facts, "contexts": _plain(list(self.contexts))}

    @classmethod
    def from_json(cls, saved: Mapping[str, Any]) -> "Note":
        facts = {name: _restored(fact) for name, fact in saved["facts"].items()}
        return cls(saved["code"], Level(saved["level"]), facts, tuple(_restored(saved["contexts"])))


def _plain(fact: Any) -> Any:
    if isinstance(fact, list):
        return list(map(_plain, fact))
    return fact.to_json() if isinstance(fact, Note) else fact.item() if isinstance(fact, np.generic) else fact


def _restored(fact: Any) -> Any:
    if isinstance(fact, list):
        return list(map(_restored, fact))
    return Note.from_json(fact) if isinstance(fact, dict) and "contexts" in fact else fact


def info(code: str, /, **facts: Any) -> Note:
    return Note(code, Level.INFO, facts)


def warning(code: str, /, **facts: Any) -> Note:
    return Note(code, Level.WARNING, facts)


def warnings_in(notes: Iterable[Note]) -> list[Note]:
    return [note for note in notes if note.level is Level.WARNING]
