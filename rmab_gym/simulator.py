"""The one step that every env takes, over a batch of copies of a problem."""

from collections.abc import Sequence

import numpy as np

from rmab_gym.checks import Array
from rmab_gym.problem import Problem

Observation = dict[str, Array]

# Powers of P0 are tabulated while they fit in this many numbers; longer jumps take several draws.
_JUMP_TABLE_SIZE = 1 << 22


class _Categorical:
    """Draws from many small distributions, `[..., outcomes]`, each named by its flat row number."""

    def __init__(self, chances: Array) -> None:
        self._edges = np.cumsum(chances, axis=-1).reshape(-1, chances.shape[-1])
        self._edges /= self._edges[:, -1:].copy()

    def draw(self, rows: Array, rng: np.random.Generator) -> Array:
        return (self._edges.take(rows, 0) > rng.random((len(rows), 1))).argmax(1)


class Simulator:
    """Hidden states and ages of `n_copies` runs. The copies share one problem or have one each.

    Internal arrays are flat, `[copies * arms]`. Observations have `shape`: `[arms]` or `[copies, arms]`.
    """

    def __init__(self, problems: Sequence[Problem], shape: tuple[int, ...], shows_last_state: bool) -> None:
        def gather(field: str) -> Array:
            parts = [getattr(problem, field) for problem in problems]
            return np.asarray(parts[0] if len(parts) == 1 else np.concatenate(parts))

        first, passive = problems[0], gather("passive")
        self._shape, self._n_states = shape, first.n_states
        self._shows_last_state, self._sees_all = shows_last_state, first.observability == "full"
        self._arm = np.arange(int(np.prod(shape))) % len(passive)
        self._first_row = self._arm * first.rules.n_actions * first.n_states
        self._has_costs = first.rules.has_costs
        self._moves = _Categorical(gather("transitions"))
        self._rewards = gather("rewards").ravel()
        self._contact_prob = gather("contact_prob").copy() if first.contact_prob.min() < 1 else None

        self._longest_jump = 0
        most_unlabeled = first.unlabeled_law.shape[1] - 1
        if most_unlabeled:
            self._longest_jump = int(np.clip(_JUMP_TABLE_SIZE // passive.size, 1, most_unlabeled))
            self._jumps_once = self._longest_jump == most_unlabeled
            powers = [np.broadcast_to(np.eye(first.n_states), passive.shape), passive]
            while len(powers) <= self._longest_jump:
                powers.append(powers[-1] @ passive)
            self._jumps = _Categorical(np.stack(powers, axis=1))
            self._first_jump_row = self._arm * len(powers) * first.n_states
            self._unlabeled = _Categorical(gather("unlabeled_law"))

    def reset(self, rng: np.random.Generator, start: Array | None = None) -> Observation:
        """In the states `start`, or else as though every arm had just had action 1 in state 0."""
        self._state = self._moves.draw(self._first_row + self._n_states, rng) if start is None else start.copy()
        self._last_action = np.ones(len(self._arm), np.int64)
        self._age = np.zeros(len(self._arm), np.float32)
        self._last_state = np.zeros(len(self._arm), np.int64) if start is None else start.copy()
        nobody = np.zeros(0, np.int64)
        return self._observe(nobody, nobody, np.zeros_like(self._age))

    def step(
        self, contacts: Array, rng: np.random.Generator, actions: Array | None = None
    ) -> tuple[Observation, Array]:
        """Contact the arms at the flat positions `contacts`. Returns the observation and each copy's reward."""
        reached = contacts
        if self._contact_prob is not None:
            gets_through = rng.random(len(contacts)) < self._contact_prob[self._arm[contacts]]
            reached, actions = contacts[gets_through], None if actions is None else actions[gets_through]
        if actions is not None:
            self._last_action[reached] = actions
        seen = self._state[reached]
        gap = np.zeros(len(self._arm), np.float32)
        waited = np.zeros(len(reached), np.float32) if self._sees_all else self._age[reached]
        if self._longest_jump:
            extra = self._unlabeled.draw(self._arm[reached], rng)
            seen = self._drift(reached, seen, extra, rng)
            waited += extra
        gap[reached] = waited

        self._state[reached] = seen + self._n_states * (1 if actions is None else actions)  # each action has its rows
        rows = self._first_row + self._state
        reward = np.add.reduce(self._rewards.take(rows).reshape(self._shape), axis=-1)
        self._state = self._moves.draw(rows, rng)
        self._age += 1
        self._age[reached] = 0
        return self._observe(reached, seen, gap), reward

    def _drift(self, positions: Array, states: Array, n_moves: Array, rng: np.random.Generator) -> Array:
        """The states after `n_moves` passive transitions each."""
        jump = n_moves if self._jumps_once else np.minimum(n_moves, self._longest_jump)
        states = self._jumps.draw(self._first_jump_row[positions] + jump * self._n_states + states, rng)
        if not self._jumps_once:
            left = n_moves - jump
            while len(going := left.nonzero()[0]):
                jump = np.minimum(left[going], self._longest_jump)
                rows = self._first_jump_row[positions[going]] + jump * self._n_states + states[going]
                states[going] = self._jumps.draw(rows, rng)
                left[going] -= jump
        return states

    def _observe(self, reached: Array, seen: Array, gap: Array) -> Observation:
        if self._sees_all:
            reached, seen = np.arange(len(self._arm)), self._state
        mask = np.zeros(len(self._arm), np.int8)
        mask[reached] = 1
        state = np.empty(len(self._arm), np.int64)
        state.fill(self._n_states)
        state[reached] = seen
        observation = {"age": self._age.copy(), "gap": gap, "mask": mask, "state": state}
        if self._shows_last_state:
            self._last_state[reached] = seen
            observation["last_state"] = self._last_state.copy()
        if self._has_costs:
            observation["last_action"] = self._last_action.copy()
        if len(self._shape) == 1:
            return observation
        return {key: value.reshape(self._shape) for key, value in observation.items()}
