"""What a contact with each arm would find in the coming periods, and what it is worth."""

import copy
from typing import Self

import numpy as np
import scipy.special

from rmab_agents.analysis.fitted import FittedArms
from rmab_agents.inference.filter.picks import by_worth, quantile_picks
from rmab_agents.inference.model.calendar import TREND
from rmab_agents.planning.beliefs import Dynamics, advance
from rmab_agents.planning.estimates import Estimate
from rmab_agents.planning.planner import Leaders
from rmab_agents.reading.strays import MAX_SPAN
from rmab_gym.checks import Array

_N_PICKS = 32
#: Under cycles, indices are worked out again after this many periods.
_HELD_FOR = 10


class Outlook:
    """Every arm of `model` in `period`, which may be moved on. A chain is held as a sighting then would see it."""

    def __init__(self, model: FittedArms, period: int) -> None:
        self.model, self.period, self._start = model, period, period
        last, n_states = model.log.seen.last(np.ones(len(model.log.seen.arm), bool)), len(model.states)
        self._n_heads = 1 if model.contact == "restart" else n_states
        self._has_looks = model.contact != "none" and not last.contacted.all()
        origin = np.zeros(model.n_arms, np.int64)
        origin[last.arm] = np.where(
            ~last.contacted & self._has_looks, self._n_heads + last.state, last.state % self._n_heads
        )
        # The chance that each arm set out from each row of `Dynamics.starts`.
        self._origins = np.eye(self._n_heads + self._has_looks * n_states)[origin]
        # An arm never seen is taken to be in its long-run law, which no starting state affects.
        self._seen_at = np.full(model.n_arms, period - MAX_SPAN - 1)
        self._seen_at[last.arm] = last.period
        self._weights = model.posterior.weights(period)
        self._leaders: dict[int, Leaders] = {}

    def copy(self) -> Self:
        """With contacts of its own, and the same indices."""
        twin = copy.copy(self)
        twin._origins, twin._seen_at = self._origins.copy(), self._seen_at.copy()
        return twin

    def rank(self, arms: Array, budget: int, n_wanted: int) -> None:
        """Name the arms that `indices` is for, and about how many of them will be listed."""
        self._ranked = arms, budget, n_wanted

    @property
    def is_indexable(self) -> bool:
        return all(leaders.is_indexable for leaders in self._leaders.values())

    def indices(self, scale: Array) -> Array:
        """As `Leaders.indices` gives them."""
        (arms, budget, n_wanted), model = self._ranked, self.model
        if (model.contact, model.objective) == ("none", "maintain"):  # a contact changes nothing
            return np.zeros(len(arms))
        stretch = (self.period - self._start) // _HELD_FOR * bool(model.prior.coefficients[:, TREND + 1 :].any())
        if stretch not in self._leaders:
            self._leaders[stretch] = Leaders(*self.dynamics(arms, model.contact_prob[arms]), budget, n_wanted)
        return self._leaders[stretch].indices(self._origins[arms], self._gap[arms], scale)

    def contact(self, arms: Array) -> None:
        """Take `arms` to be reached now, in a state that is not yet known."""
        found = np.ones((len(arms), 1))
        if self._n_heads > 1:
            shift = self._shifts()[0]
            found = np.concatenate(
                [
                    np.einsum(
                        "ap,aps->as", self._weights[some], self._laws(some, self._particles(some), shift[some, None])
                    )
                    for some in self._parts(arms)
                ]
            )
        self._origins[arms], self._seen_at[arms] = 0, self.period
        self._origins[arms, : self._n_heads] = found

    def reward(self, arms: Array) -> Estimate:
        """The expected worth of the state that each of `arms` would be found in."""
        shifts, parts = self._shifts(), []
        for some in self._parts(arms):
            chains, weights = self._particles(some), self._weights[some]
            shift, error = (part[some, None] for part in shifts)
            worth = self._laws(some, chains, shift) @ self.model.rewards
            picks = quantile_picks(weights, worth.argsort(axis=1), _N_PICKS)
            picked = np.take_along_axis(chains, picks[..., None, None], axis=1)
            _, lower, upper = Estimate.of(self._laws(some, picked, shift + error * _SCATTER) @ self.model.rewards)
            mean = (weights * worth).sum(axis=1)
            parts.append([mean, np.minimum(lower, mean), np.maximum(upper, mean)])
        return Estimate(*np.concatenate(parts, axis=1))

    def dynamics(self, arms: Array, contact_prob: Array) -> tuple[Dynamics, Array]:
        """Equally weighted particles for each distinct kind among `arms`, and each arm's kind."""
        model, sets = self.model, self.model.particle_set[arms]
        order = by_worth(model.prior, model.layout, model.usual_gap, model.action_rewards)
        picks = quantile_picks(self._weights[arms], order, _N_PICKS)
        traits = np.column_stack([sets, self._shifts()[0][arms], contact_prob, picks])
        _, first, kind = np.unique(traits, axis=0, return_index=True, return_inverse=True)
        chains = model.prior.shifted(model.prior.particles[sets[first, None], picks[first]], traits[first, 1:2])
        rewards = np.broadcast_to(model.action_rewards, (len(first), 2, len(model.states)))
        known = rewards, np.ones((len(first), 1)), contact_prob[first]
        return Dynamics(
            *model.layout.matrices(chains), *known, has_looks=self._has_looks, usual_wait=model.usual_gap + 1
        ), kind

    @property
    def _gap(self) -> Array:
        return (self.period - self._seen_at - 1).clip(0, MAX_SPAN)

    def _shifts(self) -> tuple[Array, Array]:
        """An arm never seen has the season of one seen after the usual gap."""
        return self.model.posterior.shifts(
            self.period, np.where(self._gap == MAX_SPAN, self.model.usual_gap, self._gap)
        )

    def _parts(self, arms: Array) -> list[Array]:
        """Few enough at a time that their particles fit in memory."""
        return np.array_split(arms, 1 + len(arms) * self.model.particles[0].size // (1 << 21))

    def _particles(self, arms: Array) -> Array:
        return self.model.particles[self.model.particle_set[arms]]

    def _laws(self, arms: Array, chains: Array, shifts: Array) -> Array:
        """`[arms, particles, states]`."""
        passive, active = self.model.layout.matrices(self.model.prior.shifted(chains, shifts))
        rows = np.concatenate([active, passive], axis=2) if self._has_looks else active
        starts = (self._origins[arms, None, None] @ rows)[:, :, 0]
        return advance(starts, passive, np.arange(len(arms)), self._gap[arms])


# Normal scores in an order that has nothing to do with that of the picks.
_SCATTER = scipy.special.ndtri((np.arange(_N_PICKS) * 13 % _N_PICKS + 0.5) / _N_PICKS)
