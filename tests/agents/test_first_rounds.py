"""RB-Stein's first rounds, among restart arms whose run opens in a lull."""

import gymnasium as gym
import numpy as np
import pytest
from helpers import record

from rmab_agents import RBStein
from rmab_agents.agents.exploration import Explorer
from rmab_agents.agents.settings import SteinSettings
from rmab_agents.inference.calendar import TREND
from rmab_agents.inference.counts import Layout

BUDGET, ROUND, TOP = 10, 10, 3


def after_a_night(rates):
    """A replay in which nothing comes for six steps, and `rates`, `[steps, arms]`, in the 50 after."""
    amounts = np.random.default_rng(0).poisson(np.pad(np.broadcast_to(rates, (50, ROUND * BUDGET)), [(6, 0), (0, 0)]))
    return gym.make("RMAB-Replay-v0", amounts=amounts, bins=[1, 5, 15], rewards=[0, 1, 5, 15], budget=BUDGET)


def contacts_and_full_finds(env, n_steps, seed=0, **keywords):
    """Both are `[steps, arms]`."""
    _, actions, _, following = zip(*record(RBStein(env, seed, **keywords), env, n_steps), strict=True)
    return np.array(actions) == 1, np.array([(obs["mask"] == 1) & (obs["state"] == TOP) for obs in following])


@pytest.mark.parametrize("seed", range(5))
def test_a_rise_in_all_arms_is_no_reason_to_leave_the_budget_unused(seed):
    contacts, _ = contacts_and_full_finds(after_a_night(np.geomspace(0.05, 10, 100)), 2 * ROUND, seed)
    assert contacts.sum(axis=1).tolist() == [BUDGET] * 2 * ROUND


@pytest.mark.parametrize("exploration", [1, 0])
def test_a_few_arms_found_full_are_looked_at_again_at_once_even_if_the_rise_seems_a_trend(exploration):
    env = after_a_night(np.outer(np.linspace(0.1, 3, 50), np.geomspace(0.05, 5, 100)))
    contacts, is_full = (each[14:] for each in contacts_and_full_finds(env, 2 * ROUND + 1, exploration=exploration))
    stands_out = is_full & (is_full.sum(axis=1, keepdims=True) <= BUDGET / 2)
    assert stands_out[:-1].any()
    assert contacts[1:][stands_out[:-1]].all() == bool(exploration)


@pytest.mark.parametrize(("n_full", "n_followed"), [(5, 5), (6, 0)])
def test_second_looks_take_at_most_half_the_budget(n_full, n_followed):
    explorer, is_full = Explorer(100, BUDGET, 1.0, "restart"), np.arange(100) < n_full
    explorer.follow_up(is_full)
    indices = explorer.adjusted(np.zeros(100), np.zeros(100, int), ROUND, 0)
    assert np.flatnonzero(indices).tolist() == list(range(n_followed))


@pytest.mark.parametrize(("first", "last", "has_risen"), [(0.1, 3, True), (3, 0.1, False)])
def test_only_a_rise_is_taken_for_the_end_of_a_lull(first, last, has_risen):
    gap, period = np.zeros(400, int), np.arange(400) // 20
    is_filled = np.random.default_rng(0).poisson(np.geomspace(first, last, 400)) > 0
    learner = SteinSettings().make_learner(Layout(2, "restart", True), 400, 20, np.random.default_rng(0), "cpu")
    learner.update(np.column_stack([np.arange(400), gap, gap, is_filled]), period)
    assert learner.posterior.population.coefficients[0, TREND]
    assert learner.has_risen == has_risen
