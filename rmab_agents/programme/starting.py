"""A new programme's settings and first rows, from a log, a saved model or a roster alone."""

import os
from dataclasses import asdict
from pathlib import Path
from typing import Any

from rmab_agents.families import files
from rmab_agents.families.base import Family
from rmab_agents.notes import Note, UserError
from rmab_agents.programme.settings import SECTION_OF, Setup
from rmab_agents.reading.contact_log import ContactLog
from rmab_agents.reading.entries import UPDATE
from rmab_agents.reading.log import as_log
from rmab_agents.reading.receipts import ACCEPT, laid_over


def first_records(
    sources: list[Any], roster: Any, keywords: dict[str, Any], notes: list[Note]
) -> tuple[Setup, ContactLog | None]:
    """Return a new programme's settings, and the log that it starts with if there is one.

    `sources` are logs, and at most one model or its file. `keywords` are settings, and options of this reading.
    """
    once = {name: keywords.pop(name) for name in ("starts", "overlap", "accept") if name in keywords}
    models = [
        one
        for one in sources
        if hasattr(one, "family") or (isinstance(one, str | os.PathLike) and Path(one).suffix == ".npz")
    ]
    logs = [one for one in sources if not any(one is model for model in models)]
    if len(models) > 1:
        raise UserError("one_model_only")
    family = next((one.family if hasattr(one, "family") else files.load(one) for one in models), None)
    settings = (Setup({}) if family is None else _settings_of(family)).changed(keywords)
    if family is not None and family.is_summarised and not logs:
        raise UserError("model_needs_its_log")
    if not sources and roster is None:
        raise UserError("nothing_to_start_from")
    if not sources and not ("collected" in settings.values or settings.states):
        raise UserError("results_unknown")
    log = None if family is None else family.log
    if logs:
        given = logs[0] if len(logs) == 1 else logs
        reading = {} if isinstance(given, ContactLog) else settings.reading | once | {"roster": roster}
        log = as_log(given, reading, settings.carried, settings.fit.words.unit)
        notes += log.noted
        if family is not None:
            held = family.log.keeping((family.log.visits.source & UPDATE > 0) | (not family.is_summarised))
            log = laid_over(log, [held], notes, once.get("overlap"), ACCEPT)
        settings = settings.changed(_reading_of(log))
    return settings, log


def _reading_of(log: ContactLog) -> dict[str, Any]:
    return {name: value for name, value in log.options.items() if name in SECTION_OF} | asdict(log.clock)


def _settings_of(family: Family) -> Setup:
    words = family.words
    fit = {name: getattr(family, name) for name in ("contact", "pooling", "objective", "randomised", "rewards")}
    fit |= {"noun": None if words.noun == "arm" else [words.noun, words.nouns], "unit": words.unit}
    return Setup({}).changed(_reading_of(family.log) | fit)
