"""Arms sorted into groups for people to read about. No group is so small that it points to an individual."""

from itertools import pairwise

import numpy as np
import pandas as pd

from rmab_agents.families.features import typed
from rmab_agents.reading.contact_log import ContactLog
from rmab_agents.reading.traits import one_for_each_arm
from rmab_gym.checks import Array

LEAST_ARMS = 5
#: A feature with more different numbers than this is cut into bands.
_MOST_CODES, _N_BANDS = 10, 4
_REST = "all others"


def by_feature(log: ContactLog, most: int | None = None) -> dict[str, pd.Categorical]:
    """For each feature, each arm's group. `most` keeps only the largest."""
    traits = one_for_each_arm(log.traits)
    tables = {name: traits[traits["feature"] == name] for name in log.options.get("features", [])}
    return {
        name: large_enough(of_values(rows.set_index("arm").reindex(log.arms)), most) for name, rows in tables.items()
    }


def of_values(given: pd.DataFrame) -> pd.Categorical:
    """From each arm's `text` and `number`, its label or its band of numbers."""
    values = typed(given.dropna(subset="text")).reindex(given.index)
    spelling = given["text"].groupby(values).first()
    is_measured = values.dtype.kind == "f" and len(spelling) > _MOST_CODES
    return _bands(values, spelling) if is_measured else pd.Categorical(values.map(spelling), spelling.unique())


def by_last_state(log: ContactLog) -> pd.Categorical:
    return large_enough(pd.Categorical.from_codes(log.last_sightings()[0], log.states))


def large_enough(labels: pd.Categorical, most: int | None = None) -> pd.Categorical:
    """The largest groups, in their order. Blanks and small groups make one more, or are left out if still too few."""
    sizes = labels.value_counts()
    largest = sizes[sizes >= LEAST_ARMS].nlargest(most or len(sizes)).index
    labels = labels.set_categories([name for name in labels.categories if name in largest])
    if labels.isna().sum() < LEAST_ARMS:
        return labels
    return (labels if _REST in largest else labels.add_categories(_REST)).fillna(_REST)


def _bands(values: pd.Series, spelling: pd.Series) -> pd.Categorical:
    """Bands with about as many arms in each. The ends are open, since an extreme is some one arm's own value."""
    quantiles = np.quantile(values.dropna(), np.arange(1, _N_BANDS) / _N_BANDS, method="nearest")
    is_dated = spelling.str.contains(r"\d[-/. ]\w+[-/. ]\d{2}").all()
    named = _as_months(quantiles) if is_dated else _rounded(quantiles, values)
    edges, words = list(named), list(named.values())
    middles = [f"{low} to under {high}" for low, high in pairwise(words)]
    names = [f"under {words[0]}", *middles, f"{words[-1]} or more"]
    return pd.cut(values.to_numpy(), [-np.inf, *edges, np.inf], right=False, labels=names)


def _as_months(days: Array) -> dict[float, str]:
    """At the start of a month, since an exact date may be somebody's birthday."""
    months = days.astype(np.int64).astype("datetime64[D]").astype("datetime64[M]")
    return {float(month.astype("datetime64[D]").astype(int)): str(month) for month in months}


def _rounded(edges: Array, values: pd.Series) -> dict[float, str]:
    """To about a hundredth of the range in which most values lie."""
    spread = np.ptp(values.quantile([0.1, 0.9])) or np.ptp(values.dropna())
    digits = 1 - int(np.floor(np.log10(spread)))
    return {round(edge, digits): f"{round(edge, digits):,.{max(digits, 0)}f}" for edge in edges.tolist()}
