"""What the arms have in common, as plain arrays. `fit` learns it.

A sighting of arm i in period t sees one chain for its whole gap. Before SVGD moves them, the particles have the logits

    μ + Σ_f z_if · w_f + noise_i + shift_i(t) · upward

z and the noise are the arm's own, and are drawn anew with a small chance in each period. The shift is the sum of
the calendar's columns, weighted by the arm's features, and of random effects that are tracked as sightings come in.
"""

from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple

import numpy as np
import scipy.linalg
import scipy.special

from rmab_agents.inference.model.calendar import Calendar
from rmab_agents.lanes import LANES
from rmab_gym.checks import Array

#: The distance between the shifts at which laws are tabulated, and the largest shift of the calendar and features.
SPACING, MOST_SHIFT = 0.3, 4.5
#: Who shares a random effect, beside the arms with one label of a feature.
EVERYONE, EACH_ARM = -1, -2
#: In place of a column: the effect acts all through a gap, so a long gap shows little of its present value.
AVERAGED = -1
#: The factors are pace, up-down and, where a contact has rows of its own, response.
PACE_FACTOR, UP_DOWN_FACTOR, RESPONSE_FACTOR = range(3)
# The share of arms that are unlike all the rest, and how far they are shifted from the typical one.
_OUTLIER_SHARE, _OUTLIER_SHIFTS = 0.005, np.linspace(-6, 6, LANES)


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

    def blank(self, n_arms: int) -> "Features":
        """The same features, of arms that have no value for any."""
        return Features(np.zeros((n_arms, len(self.terms))), self.terms, np.full((n_arms, self.labels.shape[1]), -1))

    def joined(self, others: "Features") -> "Features":
        return Features(np.vstack([self.columns, others.columns]), self.terms, np.vstack([self.labels, others.labels]))

    @property
    def design(self) -> Array:
        """A column of ones, then the columns."""
        return np.column_stack([np.ones(len(self.columns)), self.columns])


class RandomEffect(NamedTuple):
    """A kind of AR(1) random effect that adds to the shift, times one of the calendar's columns."""

    sharers: int  # `EVERYONE`, `EACH_ARM`, or a column of the features' labels
    column: int  # or `AVERAGED`
    spread: float  # its standard deviation in the long run
    memory: float  # the periods in which it decays to 1 / e


@dataclass(frozen=True, eq=False)
class Population:
    """The prior of every arm, as particles.

    Attributes:
        particles: `[sets, particles, rows, states]`. All arms share one set, unless each was fitted alone.
        upward: `[rows, states]`.
        hazard: the chance in each period that an arm is drawn anew. At 1, nothing is learned of single arms.
        factors: `[particles, factors]`, the z at which each particle began.
        factor_means, factor_precision: `[1 + features' columns, factors]` and `[factors]`. With an
            arm's features, they give its `log_prior_weights`.
        change_shift: `[factors]`, taken from the means at the start and added after a change point. So change may
            run one way, as when people lose interest.
        coefficients: `[1 + features' columns, calendar's columns]`, of the shift.
    """

    particles: Array
    upward: Array
    factors: Array
    factor_means: Array
    factor_precision: Array
    change_shift: Array
    coefficients: Array
    hazard: float = 0.0
    calendar: Calendar = field(default_factory=Calendar)
    random_effects: tuple[RandomEffect, ...] = ()

    def __post_init__(self) -> None:
        if self.particles.shape[1] % LANES or not self.particles.size:
            raise ValueError(f"a population has {self.particles.shape[1]} particles, not a multiple of {LANES}")

    @classmethod
    def unchanging(cls, particles: Array, hazard: float = 0.0) -> "Population":
        """Arms that are one of their set's particles, and that no feature or date moves."""
        factors, nothing = np.zeros((particles.shape[1], 0)), np.zeros((1, len(Calendar().terms)))
        return cls(
            particles,
            np.zeros(particles.shape[2:]),
            factors,
            np.zeros((1, 0)),
            np.zeros(0),
            np.zeros(0),
            nothing,
            hazard,
        )

    def with_outliers(self) -> "Population":
        """With a few unlikely particles far above and below the typical arm, which no Gaussian fit leaves room for.

        They lie on a further factor of their own, whose precision sets their weight.
        """
        n_particles, n_outliers = self.particles.shape[1], len(_OUTLIER_SHIFTS)
        typical = scipy.special.softmax(np.log(self.particles[0] + 1e-300).mean(axis=0), axis=-1)
        return replace(
            self,
            particles=np.concatenate([self.particles, self.shifted(typical, _OUTLIER_SHIFTS)[None]], axis=1),
            factors=scipy.linalg.block_diag(self.factors, np.ones((n_outliers, 1))),
            factor_means=np.pad(self.factor_means, ((0, 0), (0, 1))),
            factor_precision=np.append(self.factor_precision, -2 * np.log(_OUTLIER_SHARE * n_particles / n_outliers)),
            change_shift=np.append(self.change_shift, 0),
        )

    def priors(self, features: Features) -> Array:
        """`[arms, 2, particles]`: at the start, and if drawn anew. There is one arm if features make no difference."""
        means = features.design @ self.factor_means if self.factor_means.any() else self.factor_means[:1]
        means = means[:, None] + np.outer([-1, 1], self.change_shift)
        return scipy.special.softmax(log_prior_weights(self.factors, means, self.factor_precision), axis=-1)

    def shifts(self, features: Features, arm: Array, period: Array, gap: Array) -> Array:
        """What the calendar and the features give, without the random effects."""
        by_arm, total = features.design @ self.coefficients, np.zeros(len(arm))
        for position in np.flatnonzero(self.coefficients.any(axis=0)).tolist():
            total += by_arm[arm, position] * self.calendar.column(position, period, gap)
        return total.clip(-MOST_SHIFT, MOST_SHIFT)

    def shifted(self, chains: Array, shifts: Array) -> Array:
        """`chains`, `[..., rows, states]`, moved by `shifts`, which broadcast against their leading axes."""
        if not shifts.any():
            return np.broadcast_to(chains, (*np.broadcast_shapes(chains.shape[:-2], shifts.shape), *chains.shape[-2:]))
        tilted = chains * np.exp(shifts[..., None, None] * self.upward)
        return tilted / tilted.sum(axis=-1, keepdims=True)


def log_prior_weights(factors: Any, means: Any, precision: Any) -> Any:
    """`[..., particles]`, up to a constant: z · means − z² · precision / 2. For NumPy's arrays and Torch's alike."""
    return means @ factors.T - factors**2 @ precision / 2


def knots_around(shifts: Array, margin: float = 0.0) -> Array:
    """The multiples of `SPACING` that reach past `shifts` and `margin` more, with at least one on each side."""
    low, high = (shifts.min() - margin, shifts.max() + margin) if len(shifts) else (0, 0)
    return SPACING * np.arange(np.floor(low / SPACING), np.floor(high / SPACING) + 2)
