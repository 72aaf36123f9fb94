"""When a Thompson sampler draws a new policy."""

import numpy as np

from rmab_gym.checks import Array


class DynamicEpisodes:
    """The rule of TSDE (Ouyang et al., arXiv:1709.04570), on each arm's last seen state.

    An episode ends once it is longer than the one before, or once some arm's count of a (state, action) has
    more than doubled since it began.
    """

    def __init__(self, n_arms: int, n_states: int) -> None:
        self.visits = np.zeros((2, n_arms, n_states, 2), np.int64)  # now, and when the episode began
        self.lengths = np.zeros(2, np.int64)  # of this episode, and of the one before

    def ends_after(self, states: Array, actions: Array) -> bool:
        now, at_start = self.visits
        visited = np.arange(len(states)), states, actions
        now[visited] += 1
        self.lengths[0] += 1
        if self.lengths[0] <= self.lengths[1] and (now[visited] <= 2 * at_start[visited]).all():
            return False
        at_start[:] = now
        self.lengths[:] = 0, self.lengths[0]
        return True

    def state(self) -> dict[str, Array]:
        return {"visits": self.visits, "episode_lengths": self.lengths}
