"""What a contact with each arm would find in a coming period."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
import scipy.special

from rmab_agents.analysis.fitted import FittedArms
from rmab_agents.inference.filter.picks import by_worth, quantile_picks
from rmab_agents.planning.beliefs import Dynamics, advance
from rmab_agents.planning.estimates import Estimate
from rmab_agents.reading.log import ContactLog
from rmab_agents.reading.states import UNLABELED
from rmab_agents.reading.strays import MAX_SPAN
from rmab_gym.checks import Array

_N_PICKS = 32


@dataclass(frozen=True)
class Outlook:
    """Every arm of `model` in `period`. Each chain is held as a sighting in that period would see it."""

    model: FittedArms
    period: int

    @cached_property
    def has_looks(self) -> bool:
        return self.model.contact != "none" and not self._last.contacted.all()

    @cached_property
    def origin(self) -> Array:
        """`[arms]`: the row of `Dynamics.starts` from which each arm set out."""
        layout, origin = self.model.layout, np.zeros(self.model.n_arms, np.int64)
        n_heads = 1 if layout.contact == "restart" else layout.n_states
        was_look = ~self._last.contacted & self.has_looks
        origin[self._last.arm] = np.where(was_look, n_heads + self._last.state, self._last.state % n_heads)
        return origin

    @cached_property
    def gap(self) -> Array:
        """`[arms]`. An arm never seen is taken to be in its long-run law, which no starting state affects."""
        gap = np.full(self.model.n_arms, MAX_SPAN)
        gap[self._last.arm] = np.maximum(self.period - self._last.period - 1, 0)
        return gap

    def reward(self, arms: Array) -> Estimate:
        """The expected worth of the state that each of `arms` would be found in."""
        particles, parts = self.model.prior.particles, []
        for some in np.array_split(arms, 1 + len(arms) * particles[0].size // (1 << 21)):
            chains, weights = particles[self.model.particle_set[some]], self._weights[some]
            shift, error = (part[some, None] for part in self._shifts)
            worth = self._worth(some, chains, shift)
            picked = np.take_along_axis(
                chains, quantile_picks(weights, worth.argsort(axis=1), _N_PICKS)[..., None, None], axis=1
            )
            _, lower, upper = Estimate.of(self._worth(some, picked, shift + error * _SCATTER))
            mean = (weights * worth).sum(axis=1)
            parts.append([mean, np.minimum(lower, mean), np.maximum(upper, mean)])
        return Estimate(*np.concatenate(parts, axis=1))

    def dynamics(self, arms: Array, contact_prob: Array) -> tuple[Dynamics, Array]:
        """Equally weighted particles for each distinct kind among `arms`, and each arm's kind."""
        model, sets = self.model, self.model.particle_set[arms]
        order = by_worth(model.prior, model.layout, self._usual_gap, model.action_rewards)
        picks = quantile_picks(self._weights[arms], order, _N_PICKS)
        traits = np.column_stack([sets, self._shifts[0][arms], contact_prob, picks])
        _, first, kind = np.unique(traits, axis=0, return_index=True, return_inverse=True)
        chains = model.prior.shifted(model.prior.particles[sets[first, None], picks[first]], traits[first, 1:2])
        rewards = np.broadcast_to(model.action_rewards, (len(first), 2, len(model.states)))
        known = rewards, np.ones((len(first), 1)), contact_prob[first]
        return Dynamics(
            *model.layout.matrices(chains), *known, has_looks=self.has_looks, usual_wait=self._usual_gap + 1
        ), kind

    @cached_property
    def _last(self) -> ContactLog:
        return self.model.log.last_rows(self.model.log.state != UNLABELED)

    @cached_property
    def _weights(self) -> Array:
        return self.model.posterior.weights(self.period)

    @cached_property
    def _shifts(self) -> tuple[Array, Array]:
        """An arm never seen has the season of one seen after the usual gap."""
        return self.model.posterior.shifts(self.period, np.where(self.gap == MAX_SPAN, self._usual_gap, self.gap))

    @property
    def _usual_gap(self) -> int:
        gaps = self.model.posterior.sightings.gap
        return int(np.median(gaps)) if len(gaps) else self.model.n_arms // self.model.budget

    def _worth(self, arms: Array, chains: Array, shifts: Array) -> Array:
        """`[arms, particles]`."""
        passive, active = self.model.layout.matrices(self.model.prior.shifted(chains, shifts))
        each = np.arange(len(arms))
        starts = np.concatenate([active, passive], axis=2)[each, :, self.origin[arms]]
        return advance(starts, passive, each, self.gap[arms]) @ self.model.rewards


# Normal scores in an order that has nothing to do with that of the picks.
_SCATTER = scipy.special.ndtri((np.arange(_N_PICKS) * 13 % _N_PICKS + 0.5) / _N_PICKS)
