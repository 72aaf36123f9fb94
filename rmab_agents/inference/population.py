"""What the arms have in common, as plain arrays. `estimation` fits it.

A sighting of arm i in period t sees one chain for its whole gap, with the logits

    μ + Σ_f z_if · w_f + noise_i + shift_i(t) · upward

z and the noise are the arm's own, and are drawn anew with a small chance in each period. The shift is the sum of
the calendar's columns, weighted by the arm's features, and of levels that are tracked as sightings come in.
"""

from dataclasses import dataclass, field, replace
from typing import NamedTuple

import numpy as np
import scipy.linalg
import scipy.special

from rmab_agents.inference.calendar import Calendar
from rmab_agents.lanes import LANES
from rmab_gym.checks import Array

#: The distance between the shifts at which laws are tabulated, and the largest shift of the calendar and features.
SPACING, MOST_SHIFT = 0.3, 4.5
#: Who shares a level, beside the arms with one label of a feature.
EVERYONE, EACH_ARM = -1, -2
#: In place of a level's column: the level acts all through a gap, so a long gap shows little of its present value.
AVERAGED = -1
#: The factors are pace, drift and, where a contact has rows of its own, response.
PACE_FACTOR, DRIFT_FACTOR, RESPONSE_FACTOR = range(3)
# The share of arms that are unlike all the rest, and how far they are shifted from the typical one.
_ODD_SHARE, _ODD_SHIFTS = 0.005, np.linspace(-6, 6, LANES)


class Features(NamedTuple):
    """What is known of the arms beforehand."""

    columns: Array  # `[arms, columns]`, on a common scale
    terms: Array  # `[columns]`, numbered from 0: columns with one number stand or fall together. Labels come first
    labels: Array  # `[arms, features with labels]`, numbered from 0, or −1 for a blank

    @classmethod
    def none(cls, n_arms: int) -> "Features":
        return cls(np.zeros((n_arms, 0)), np.zeros(0, np.int64), np.zeros((n_arms, 0), np.int64))

    def select(self, arms: Array) -> "Features":
        return Features(self.columns[arms], self.terms, self.labels[arms])

    @property
    def design(self) -> Array:
        """A column of ones, then the columns."""
        return np.column_stack([np.ones(len(self.columns)), self.columns])


class Level(NamedTuple):
    """A kind of AR(1) number that adds to the shift, times one of the calendar's columns."""

    sharers: int  # `EVERYONE`, `EACH_ARM`, or a column of the features' labels
    column: int  # or `AVERAGED`
    spread: float  # its standard deviation in the long run
    memory: float  # the periods in which it decays to 1 / e


@dataclass(frozen=True, eq=False)
class Population:
    """The prior of every arm, as draws.

    Attributes:
        draws: `[sets, draws, rows, states]`. There is one set that all arms share, unless each was fitted alone.
        upward: `[rows, states]`.
        hazard: the chance in each period that an arm is drawn anew. At 1, nothing is learned of single arms.
        factors: `[draws, factors]`, each draw's z.
        leanings: `[1 + features' columns, factors]`. An arm's prior weights are
            exp(z · design @ leanings − z² · narrowing / 2).
        lapse: `[factors]`, taken from the leanings at the start and added when an arm is drawn anew. So change may
            run one way, as when people lose interest.
        coefficients: `[1 + features' columns, calendar's columns]`, of the shift.
    """

    draws: Array
    upward: Array
    factors: Array
    leanings: Array
    narrowing: Array
    lapse: Array
    coefficients: Array
    hazard: float = 0.0
    calendar: Calendar = field(default_factory=Calendar)
    levels: tuple[Level, ...] = ()

    def __post_init__(self) -> None:
        if self.draws.shape[1] % LANES or not self.draws.size:
            raise ValueError(f"a population has {self.draws.shape[1]} draws, not a multiple of {LANES}")

    @classmethod
    def unchanging(cls, draws: Array, hazard: float = 0.0) -> "Population":
        """Arms that are one of their set's draws, and that no feature or date moves."""
        factors, nothing = np.zeros((draws.shape[1], 0)), np.zeros((1, len(Calendar().terms)))
        return cls(
            draws, np.zeros(draws.shape[2:]), factors, np.zeros((1, 0)), np.zeros(0), np.zeros(0), nothing, hazard
        )

    def with_odd_arms(self) -> "Population":
        """With a few unlikely draws far above and below the typical arm, which no Gaussian fit leaves room for.

        They lie on a further factor of their own, whose narrowing sets their weight.
        """
        n_draws, n_odd = self.draws.shape[1], len(_ODD_SHIFTS)
        typical = scipy.special.softmax(np.log(self.draws[0] + 1e-300).mean(axis=0), axis=-1)
        return replace(
            self,
            draws=np.concatenate([self.draws, self.shifted(typical, _ODD_SHIFTS)[None]], axis=1),
            factors=scipy.linalg.block_diag(self.factors, np.ones((n_odd, 1))),
            leanings=np.pad(self.leanings, ((0, 0), (0, 1))),
            narrowing=np.append(self.narrowing, -2 * np.log(_ODD_SHARE * n_draws / n_odd)),
            lapse=np.append(self.lapse, 0),
        )

    def priors(self, features: Features) -> Array:
        """`[arms, 2, draws]`: at the start, and if drawn anew. There is one arm if features make no difference."""
        leanings = features.design @ self.leanings if self.leanings.any() else self.leanings[:1]
        leanings = leanings[:, None] + np.outer([-1, 1], self.lapse)
        return scipy.special.softmax(leanings @ self.factors.T - self.factors**2 @ self.narrowing / 2, axis=-1)

    def shifts(self, features: Features, arm: Array, period: Array, gap: Array) -> Array:
        """What the calendar and the features give, without the levels."""
        by_arm, total = features.design @ self.coefficients, np.zeros(len(arm))
        for position in np.flatnonzero(self.coefficients.any(axis=0)).tolist():
            total += by_arm[arm, position] * self.calendar.column(position, period, gap)
        return total.clip(-MOST_SHIFT, MOST_SHIFT)

    def tilts(self, shifts: Array) -> Array:
        """`[*shifts' axes, rows, states]`: what a shift multiplies a chain by, before its rows are rescaled."""
        return np.exp(shifts[..., None, None] * self.upward)

    def shifted(self, chains: Array, shifts: Array) -> Array:
        """`chains`, `[..., rows, states]`, moved by `shifts`, which broadcast against their leading axes."""
        if not shifts.any():
            return np.broadcast_to(chains, (*np.broadcast_shapes(chains.shape[:-2], shifts.shape), *chains.shape[-2:]))
        tilted = chains * self.tilts(shifts)
        return tilted / tilted.sum(axis=-1, keepdims=True)


def knots_around(shifts: Array, margin: float = 0.0) -> Array:
    """The multiples of `SPACING` that reach past `shifts` and `margin` more, with at least one on each side."""
    low, high = (shifts.min() - margin, shifts.max() + margin) if len(shifts) else (0, 0)
    return SPACING * np.arange(np.floor(low / SPACING), np.floor(high / SPACING) + 2)
