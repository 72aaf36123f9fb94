"""What a learner keeps of the steps that it has seen."""

import numpy as np

from rmab_agents.inference.counts import Layout
from rmab_agents.inference.gaps import GapModel, success_rates
from rmab_gym.checks import Array
from rmab_gym.simulator import Observation

# An arm that began in an unknown state is taken to have been left alone for this many steps, and so to have mixed.
_LONG_AGO = 256


class Evidence:
    """Sightings not yet given to the posterior, and running sums for failed contacts and unlabeled gaps."""

    def __init__(self, layout: Layout, n_arms: int, budget: int, fully_observed: bool, start_is_known: bool) -> None:
        self._layout, self._budget, self._fully_observed = layout, budget, fully_observed
        self.start_is_known = start_is_known
        self.pending: list[Array] = [np.zeros((0, 5), np.int64)]  # records, each with its period
        self.last_state = np.zeros(n_arms, np.int64)
        self.attempts = np.zeros((n_arms, 2))  # tried, and reached
        self.gap_sums = np.zeros((n_arms, layout.n_states, 4))  # by from-state, as `GapModel.from_sums` reads
        self.longest_gap = np.ones(1, np.int64)

    def add(self, before: Observation, tried: Array, after: Observation, period: int) -> None:
        is_reached = after["age"] == 0
        reached = np.flatnonzero(is_reached)
        last_state = before.get("last_state", self.last_state).astype(np.int64)
        gap, state = after["gap"][reached].astype(np.int64), after["state"].astype(np.int64)
        extra = gap if self._fully_observed else gap - before["age"][reached].astype(np.int64)
        shown = np.concatenate([state if self._fully_observed else state[reached], last_state])
        if (extra < 0).any() or not tried[reached].all() or shown.min() < 0 or shown.max() >= self._layout.n_states:
            raise ValueError("next_obs cannot follow from obs and action; pass the three from one step of this env")

        if self._fully_observed:
            # After unlabeled transitions the state that the contact acted on is unknown. Leaving those
            # steps out biases nothing, since their number does not depend on the state.
            direct, left = reached[gap == 0], np.flatnonzero(~is_reached)
            seen = np.concatenate([direct, left])
            records = self._layout.records(seen, last_state[seen], 0 * seen, state[seen], is_reached[seen])
        else:
            since_known = self.since_known(before["age"])[reached].astype(np.int64) + extra
            records = self._layout.records(reached, last_state[reached], since_known, state[reached])
        self.pending.append(np.column_stack([records, np.full(len(records), period)])[records[:, 2] >= 0])
        if np.count_nonzero(tried) <= self._budget:  # otherwise a dropped contact would look like a failed one
            self.attempts[tried, 0] += 1
            self.attempts[reached, 1] += 1
        self.gap_sums[reached, last_state[reached]] += np.stack([np.ones_like(extra), extra > 0, extra, extra**2], 1)
        self.longest_gap[0] = extra.max(initial=self.longest_gap[0])
        self.last_state = np.where(after["mask"] == 1, state, last_state)

    def since_known(self, age: Array) -> Array:
        """`[..., arms]`: the steps since each arm's state was known.

        The arms not yet seen in this episode are the oldest. If the oldest are more than one step can reach, they must
        be those. If they are fewer, only one that the agent has never seen is taken to be.
        """
        if self.start_is_known:
            return age
        is_oldest = age == age.max(axis=-1, keepdims=True)
        are_many = is_oldest.sum(axis=-1, keepdims=True) > self._budget
        return np.where(is_oldest & (are_many | ~self.gap_sums[..., 0].any(axis=1)), _LONG_AGO, age)

    def sightings(self) -> tuple[Array, Array]:
        """The pending records, and their periods."""
        sightings = np.concatenate(self.pending)
        return sightings[:, :4], sightings[:, 4]

    def take_sightings(self) -> tuple[Array, Array]:
        sightings = self.sightings()
        self.pending = [self.pending[0][:0]]
        return sightings

    def contact_prob(self) -> Array:
        return success_rates(*self.attempts.T)

    def gap_model(self, family: str, by: str) -> GapModel:
        sums = self.gap_sums.sum(axis=1 if by == "arm" else 0)
        return GapModel.from_sums(sums, family, int(self.longest_gap[0]), pooled=by == "arm")

    def unlabeled_law(self, family: str, by: str) -> Array:
        """`[arms, k]`. Laws by from-state are mixed in the proportions in which each arm has shown the states."""
        law = self.gap_model(family, by).law()
        if by == "arm":
            return law
        visits = self.gap_sums[..., 0] + 1 / self._layout.n_states
        return visits / visits.sum(axis=1, keepdims=True) @ law
