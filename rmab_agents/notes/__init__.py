"""What the product tells its user: notes with a code and facts, and the catalogue that makes their sentences."""

from rmab_agents.notes.note import Level, Note, info, warning, warnings_in
from rmab_agents.notes.sentences import Sentence, UserError, say, say_all, say_warnings, spelled, spelling
from rmab_agents.notes.words import Words

__all__ = [
    "Level",
    "Note",
    "Sentence",
    "UserError",
    "Words",
    "info",
    "say",
    "say_all",
    "say_warnings",
    "spelled",
    "spelling",
    "warning",
    "warnings_in",
]
