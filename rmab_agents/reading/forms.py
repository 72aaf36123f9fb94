"""A plan that was written as a form, and that staff have filled in."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from rmab_agents.cells import as_list
from rmab_agents.notes import info
from rmab_agents.options import ReadOptions, as_relabelling
from rmab_agents.reading.ids import unguarded
from rmab_agents.reading.states import label_key
from rmab_agents.reading.table import Coded, Table

RESULT, NO_ANSWER = "result", "no answer"
#: A form has all the first columns and some of the second, wherever staff have moved them.
_NEEDED, _TELLING = {"arm", "date", RESULT}, {"rank", "last_contact", "last_state", "reason"}


def is_form(header: Sequence[Any]) -> bool:
    names = {str(name).strip().casefold() for name in header}
    return names >= _NEEDED and len(names & _TELLING) > 1


def attempted(form: Table) -> Table:
    """Return the form's rows that have a result."""
    form = form.read_all(form.names) if form.read_all else form
    places = [[name.casefold() for name in form.names].index(wanted) for wanted in ("arm", RESULT)]
    ids, results = form.columns(places)
    form.loaded[places[0]] = Coded.of(map(unguarded, ids.values), ids.codes)
    is_filled = results.marked_rows(bool)
    if n_blank := np.count_nonzero(~is_filled):
        form.notes.append(info("form_rows_blank", n=int(n_blank)))
    return form.take(np.flatnonzero(is_filled))


def options_for(forms: list[Table], options: ReadOptions) -> ReadOptions:
    """`options`, less what they say of another file's layout. A form offers the states under their own labels."""
    states = set(map(label_key, options.labels or ()))
    return replace(
        options,
        arm="arm",
        time="date",
        state=RESULT if options.collected is None else None,
        collected=None if options.collected is None else RESULT,
        action=None,
        wide=False,
        starts=(),
        missing=[*as_list(options.missing), *{NO_ANSWER} - states],
        relabel={old: new for old, new in as_relabelling(options.relabel).items() if label_key(old) not in states},
        decimal=options.decimal if any(form.delimiter for form in forms) else None,
    )
