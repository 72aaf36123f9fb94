"""From a table of numbers and labels, with blanks, to the columns that a fit weighs."""

from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np
import scipy.special

from rmab_agents.inference.model.population import Features
from rmab_gym.checks import Array

if TYPE_CHECKING:
    import pandas as pd

_MOST_LABELS = 300
_N_QUANTILES = 33
# Whole numbers may be codes, if each is shared by this many arms on average.
_ARMS_TO_A_CODE = 4


@dataclass(frozen=True)
class Encoding:
    """How each feature becomes columns.

    A label gets a column of its own if two arms have it. A number is replaced by the normal score of its rank, so
    that neither its unit nor an outlier matters; it gives a straight term, a curved one, and one for being blank.

    Attributes:
        labels: for each feature with labels, those that have a column.
        numbers: for each feature with numbers, some of its values in order, and their scores.
    """

    labels: dict[str, list[str | float]]
    numbers: dict[str, list[list[float]]]

    @classmethod
    def of(cls, table: "pd.DataFrame") -> "Encoding":
        """From the arms that are fitted. A column of floats holds numbers, and any other holds labels."""
        labels, numbers = {}, {}
        for name in table:
            values = table[name].dropna()
            tally, is_number = values.value_counts(sort=False).sort_index(), values.dtype.kind == "f"
            if is_number and len(tally):
                marks = np.unique(np.quantile(values, np.linspace(0, 1, _N_QUANTILES), method="nearest"))
                ranks = (tally.cumsum() - tally / 2) / len(values)
                numbers[name] = [marks.tolist(), scipy.special.ndtri(ranks.loc[marks].to_numpy()).tolist()]
            if not is_number or (2 < len(tally) <= len(values) / _ARMS_TO_A_CODE and not (values % 1).any()):
                shared = tally[tally > 1].sort_values(ascending=False, kind="stable")
                labels[name] = shared.index[:_MOST_LABELS].tolist()
        return cls(labels, numbers)

    @property
    def names(self) -> list[str]:
        """The feature behind each term."""
        return [*self.labels, *np.repeat(list(self.numbers), 3).tolist()]

    def encode(self, table: "pd.DataFrame") -> Features:
        """A label that was not seen in the fit has no column, but the arms that have it still share random effects."""
        if not self.names:
            return Features.none(len(table))
        blocks = [
            table[name].to_numpy(object)[:, None] == np.array(known, object) for name, known in self.labels.items()
        ]
        for name, (marks, scores) in self.numbers.items():
            values = table[name].to_numpy(float)[:, None]
            is_blank, score = np.isnan(values), np.nan_to_num(np.interp(values, marks, scores))
            blocks += [score, (score**2 - 1) / np.sqrt(2) * ~is_blank * (len(marks) > 2), is_blank]
        terms = np.arange(len(blocks)).repeat([block.shape[1] for block in blocks])
        groups = np.array([table[name].factorize()[0] for name in self.labels], np.int64).reshape(-1, len(table))
        return Features(np.hstack(blocks).astype(float), terms, groups.T)


def as_table(features: object, n_arms: int) -> "pd.DataFrame":
    """`features`, `[arms, features]`, with every column as floats or as labels."""
    import pandas as pd

    try:
        table = pd.DataFrame(features).infer_objects()
    except (TypeError, ValueError):
        raise ValueError("features must be an array or a DataFrame of shape [arms, features]") from None
    if len(table) != n_arms:
        raise ValueError(f"features has shape {list(table.shape)}; expected a row for each of the {n_arms} arms")

    def typed(column: "pd.Series") -> Array:
        if column.dtype.kind in "biuf":
            return column.astype(float).replace([np.inf, -np.inf], np.nan).to_numpy()
        return column.astype(object).map(str, na_action="ignore").to_numpy(object)

    return pd.DataFrame({str(place): typed(table.iloc[:, place]) for place in range(table.shape[1])}, range(n_arms))
