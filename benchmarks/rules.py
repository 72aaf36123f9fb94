"""Simple rules that a team might use in place of a learner. None was tuned."""

import numpy as np


class _Rule:
    def __init__(self, env, seed):
        self.rules, self.rng = env.unwrapped.rules, np.random.default_rng(seed)
        self.worth = self.rules.rewards[0, 1]

    def predict(self, obs):
        score = self.score(obs)
        ranks = np.lexsort((self.rng.random(len(score)), obs["age"], score)).argsort()
        return (ranks >= len(score) - self.rules.budget).astype(np.int8)


class SimpleRule(_Rule):
    """Looking: go back while an arm is in one of the two top states and above 0, and otherwise take the longest wait.

    Collecting: visit each arm once, then rank by age × the arm's own yield per step so far.
    """

    def __init__(self, env, seed):
        super().__init__(env, seed)
        self.paid, self.waited = np.zeros((2, self.rules.n_arms))

    def score(self, obs):
        if self.rules.contact == "none":
            return obs["last_state"] * (obs["last_state"] >= max(1, self.rules.n_states - 2))
        return np.where(self.waited > 0, (obs["age"] + 1) * (self.paid + 1) / (self.waited + 1), np.inf)

    def observe(self, obs, action, reward, following):
        self.paid += following["mask"] * self.worth[following["last_state"]]
        self.waited += following["mask"] * (following["gap"] + 1)


class KalmanRule(_Rule):
    """For looking. An arm's worth is a slow and a quick AR(1) part, plus a level that all share.

    Worth is counted in standard deviations of the states' rewards. Arms are ranked by an upper confidence bound.
    """

    PERSISTENCE, VARIANCE, NOISE, SHARED_GAIN, OPTIMISM = np.array([0.999, 0.85]), 0.4, 0.25, 0.7, 0.7

    def __init__(self, env, seed):
        super().__init__(env, seed)
        self.mean, self.shared = np.zeros((self.rules.n_arms, 2)), 0.0
        self.covariance = np.tile(self.VARIANCE * np.eye(2), (self.rules.n_arms, 1, 1))

    def score(self, obs):
        return self.mean.sum(axis=1) + self.OPTIMISM * np.sqrt(self.covariance.sum(axis=(1, 2)))

    def observe(self, obs, action, reward, following):
        seen = np.flatnonzero(following["mask"])
        found = (self.worth[following["state"][seen]] - self.worth.mean()) / self.worth.std()
        errors = found - self.mean[seen].sum(axis=1)
        self.shared += self.SHARED_GAIN * (errors - self.shared).mean()
        with_worth = self.covariance[seen].sum(axis=2)
        gain = with_worth / (with_worth.sum(axis=1, keepdims=True) + self.NOISE)
        self.mean[seen] += gain * (errors - self.shared)[:, None]
        self.covariance[seen] -= gain[:, :, None] * with_worth[:, None]

        kept = np.outer(self.PERSISTENCE, self.PERSISTENCE)
        self.mean *= self.PERSISTENCE
        self.covariance = kept * self.covariance + (1 - kept) * self.VARIANCE * np.eye(2)
