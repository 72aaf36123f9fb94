"""The features of a log's arms, as a table of numbers and labels."""

import pandas as pd

from rmab_agents.inference.model.features import Encoding
from rmab_agents.notes import Note, info
from rmab_agents.reading.contact_log import ContactLog
from rmab_agents.reading.traits import one_for_each_arm


def feature_table(log: ContactLog, encoding: Encoding | None = None) -> pd.DataFrame:
    """Return a row for each arm and a column of floats or labels for each feature.

    With a fit's `encoding` they are each arm's latest values. A fit itself takes the first, since a later one could
    give the future away.
    """
    columns, by_feature = {}, dict(iter(one_for_each_arm(log.traits, latest=encoding is not None).groupby("feature")))
    for name in log.options.get("features", []):
        values = by_feature.get(name, log.traits[:0]).set_index("arm")
        columns[name] = typed(values, None if encoding is None else name in encoding.numbers).reindex(log.arms)
    return pd.DataFrame(columns, index=log.arms)


def typed(values: pd.DataFrame, has_numbers: bool | None = None) -> pd.Series:
    """Return the `number` or the `text` of each of `values`, by default whichever suits them."""
    if _holds_numbers(values) if has_numbers is None else has_numbers:
        return values["number"].astype(float)
    return values["text"].astype(object).map(str.casefold).astype(object)


def _holds_numbers(values: pd.DataFrame) -> bool:
    """Say whether numbers outdo words, in arms and in variety. Words such as "unknown" are then blanks."""
    is_number = values["number"].notna()
    n_numbers, n_words = values["number"].nunique(), values["text"][~is_number].nunique()
    return bool(is_number.mean() >= 0.9 or n_numbers >= 2 * max(1, n_words))


def unusable_values(log: ContactLog, encoding: Encoding) -> list[Note]:
    """Note the values that `encoding` takes as blanks, for each feature that has any."""
    table, notes = feature_table(log, encoding), []
    traits = one_for_each_arm(log.traits)
    for name, given in traits[traits["feature"].isin(table.columns)].groupby("feature"):
        values = table[name][given["arm"]]
        is_lost = (
            values.isna() if name in encoding.numbers else ~values.isin(encoding.labels.get(name, []))
        ).to_numpy()
        if is_lost.any():
            code = "feature_not_a_number" if name in encoding.numbers else "feature_label_unknown"
            notes.append(info(code, n=int(is_lost.sum()), name=name, example=given["text"][is_lost].iloc[0][:40]))
    return notes
