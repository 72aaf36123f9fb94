"""What a family shows of itself, in forms that are the same for every family."""

import itertools
from collections.abc import Callable
from typing import Any, NamedTuple, Protocol

import numpy as np

from rmab_agents.inference.model.calendar import Calendar
from rmab_agents.notes import Note
from rmab_gym.checks import Array

#: A figure for one wait rests on this many visits, or a third of all, whose waits are within this factor of it.
_ENOUGH, _NEAR = 30, 1.35
#: A share of a log's visits that is too small to lean on.
HARDLY_ANY = 0.05
#: A picture has about this many bands of waits.
MOST_BANDS = 15


class Course(NamedTuple):
    """The mean outcome of some visits: `overall`, and the `means` at the shortest and the longest usual `waits`.

    `error` is the standard error of the difference between those two means.
    """

    n_visits: int
    overall: float
    error: float
    waits: list[int]
    means: list[float]

    @classmethod
    def of(cls, waits: Array, outcomes: Array) -> "Course":
        shortest, longest = np.quantile(waits, [HARDLY_ANY, 1 - HARDLY_ANY], method="nearest")
        usual = np.unique(waits[(shortest <= waits) & (waits <= longest)])
        (first, early), (last, late) = _first_shown(usual, waits), _first_shown(usual[::-1], waits)
        error = np.sqrt(sum(max(outcomes[end].var(), outcomes.var()) / end.sum() for end in (early, late)))
        means = [float(outcomes[end].mean()) for end in (early, late)]
        return cls(len(waits), float(outcomes.mean()), float(error), [first, last], means)

    @property
    def ends(self) -> dict[str, float]:
        """The facts that a note on the course shows."""
        (first, last), (early, late) = self.waits, self.means
        return {"first": first, "last": last, "early": early, "late": late, "overall": self.overall}

    def to_dict(self, means: str) -> dict[str, Any]:
        """Return the fields, with the name `means` for the means."""
        return {means if name == "means" else name: value for name, value in self._asdict().items()}


def _first_shown(candidates: Array, waits: Array) -> tuple[int, Array]:
    """Find the first of `candidates` with enough visits at it or near it, and those visits; or the median and all."""
    for wait, factor in itertools.product(candidates.tolist(), (1, _NEAR)):
        if (is_near := (wait <= factor * waits) & (waits <= factor * wait)).sum() >= min(_ENOUGH, len(waits) / 3):
            return wait, is_near
    return int(np.median(waits)), np.ones(len(waits), bool)


class Pace(Protocol):
    """How what visits found depends on the wait before them."""

    def note(self, family: Any) -> Note: ...

    def to_dict(self) -> dict[str, Any]: ...


class Terms(NamedTuple):
    """The terms that a fit uses.

    Attributes:
        is_shared, differs: for each of the calendar's columns, whether it moves all arms alike, and some differently.
        features: the numbers of the features that have any weight.
        sought_cycles: whether the fit was free to find a season.
    """

    calendar: Calendar
    is_shared: Array
    differs: Array
    features: list[int]
    sought_cycles: bool


class Curve(NamedTuple):
    """The mean arm's forecast, `[waits, outcomes]`, at each of `waits`, and whether visits bear it out there."""

    waits: Array
    values: Array
    is_backed: Array


class Calibration(NamedTuple):
    """What visits found beside what was forecast for those same visits, as means over bands of them.

    Attributes:
        by: "wait" or "period", which is what the bands are of. `across` is its mean in each band.
        share: each band's share of the visits.
        found, forecast: `[bands, outcomes]`. There is an outcome for each state, or one for an amount.
        origin: the state that these visits' arms were last seen in, if that matters.
    """

    by: str
    across: Array
    share: Array
    found: Array
    forecast: Array
    origin: int | None = None
    curve: Curve | None = None

    @classmethod
    def of(cls, by: str, across: Array, found: Array, forecast: Array, bands: list[Array]) -> "Calibration":
        """Average visits over `bands`, each of which marks the visits inside it."""

        def means(values: Array) -> Array:
            return np.reshape([values[inside].mean(axis=0) for inside in bands], (-1, *values.shape[1:]))

        return cls(by, means(across), np.array([inside.mean() for inside in bands]), means(found), means(forecast))


class Scoring(NamedTuple):
    """How a backtest scores forecasts of a log's transitions. A forecast is a mean outcome, `[outcomes]`.

    Attributes:
        found: `[sightings, outcomes]`.
        common: the mean outcome before the split, with no regard to arm or wait.
        worth: what each outcome is worth.
        pooled: each transition's forecast by one law for all the arms.
        ours: the family's forecast for each of its own transitions.
        loss: gives the loss of each forecast, from those and a mask of their transitions.
    """

    found: Array
    common: Array
    worth: Array
    pooled: Array
    ours: Array
    loss: Callable[[Array, Array], Array]
