"""RB-Stein's first rounds, among restart arms that differ widely or open in a lull."""

import gymnasium as gym
import numpy as np
import pytest
from helpers import record

from rmab_agents import RBStein
from rmab_agents.agents.exploration import Explorer
from rmab_agents.agents.second_looks import SecondLooks, judge
from rmab_agents.inference.counts import Sightings

BUDGET, ROUND, TOP = 10, 10, 3


def replay(rates):
    """Arrivals at `rates`, `[steps, arms]`."""
    amounts = np.random.default_rng(0).poisson(rates)
    return gym.make("RMAB-Replay-v0", amounts=amounts, bins=[1, 5, 15], rewards=[0, 1, 5, 15], budget=BUDGET)


def contacts_and_full_finds(env, n_steps, seed=0, **keywords):
    """Both are `[steps, arms]`."""
    _, actions, _, following = zip(*record(RBStein(env, seed, **keywords), env, n_steps), strict=True)
    return np.array(actions) == 1, np.array([(obs["mask"] == 1) & (obs["state"] == TOP) for obs in following])


@pytest.mark.parametrize("seed", range(5))
def test_a_rise_in_all_arms_is_no_reason_to_leave_the_budget_unused(seed):
    after_a_night = np.outer(np.arange(56) >= 6, np.geomspace(0.05, 10, 100))
    contacts, _ = contacts_and_full_finds(replay(after_a_night), 2 * ROUND, seed)
    assert contacts.sum(axis=1).tolist() == [BUDGET] * 2 * ROUND


@pytest.mark.parametrize("exploration", [1, 0])
def test_a_few_arms_that_fill_in_a_step_are_kept_from_the_moment_that_they_are_found(exploration):
    env = replay(np.tile(np.where(np.arange(100) < 4, 20, 0.2), (30, 1)))
    contacts, is_full = contacts_and_full_finds(env, 2 * ROUND, exploration=exploration)
    assert is_full[:-1].any()
    assert contacts[1:][is_full[:-1]].all() == bool(exploration)


def fast_among_slow(restart=(0.999, 0.001, 0, 0), left_alone=(0, 0, 0, 0)):
    """A fifth of the arms fill in three steps, and a contact all but always empties them."""
    up = np.where(np.arange(50) < 10, 0.99, 0.01)[:, None, None] * np.eye(4, k=1)
    passive = up + np.eye(4) * (1 - up.sum(axis=-1, keepdims=True))
    transitions = np.stack(np.broadcast_arrays(passive, restart), axis=1)
    return gym.make("RMAB-v0", transitions=transitions, rewards=[left_alone, (1, 4, 9, 16)], budget=BUDGET)


@pytest.mark.parametrize("seed", range(3))
def test_second_looks_that_find_nothing_are_soon_given_up(seed):
    contacts, is_full = contacts_and_full_finds(fast_among_slow(), 25, seed)
    assert is_full.sum() > 20
    assert 3 <= contacts[1:][is_full[:-1]].sum() <= 2 + BUDGET / 2


@pytest.mark.parametrize("keywords", [{"restart": (1, 0, 0, 0)}, {"left_alone": (0, 0, 0, 0.1)}])
def test_no_second_looks_are_taken_at_arms_known_to_be_empty_or_that_pay_when_left_alone(keywords):
    contacts, is_full = contacts_and_full_finds(fast_among_slow(**keywords), 6)
    assert is_full[:-1].any()
    assert not contacts[1:][is_full[:-1]].any()


@pytest.mark.parametrize(
    ("found_again", "wait", "verdict"),
    [
        ([], 1, SecondLooks.ON_TRIAL),
        ([0, 1], 1, SecondLooks.ON_TRIAL),
        ([0, 1, 1], 1, SecondLooks.RULED_OUT),
        ([0, 0, 3], 1, SecondLooks.PAY),
        ([3, 3, 3], 2, SecondLooks.ON_TRIAL),
    ],
)
def test_second_looks_are_judged_against_the_mean_contact(found_again, wait, verdict):
    """Three arms of twenty are found full, so that the mean contact pays between 1 and 5."""
    first = [[arm, 4, 5, TOP * (arm < 3)] for arm in range(20)]
    again = [[arm, 4, wait - 1, state] for arm, state in enumerate(found_again)]
    sightings = Sightings.of(np.array(first + again), np.array([5] * 20 + [5 + wait] * len(again)))
    assert judge(sightings, np.tile([0.0, 1, 5, 15], (20, 1))) is verdict


@pytest.mark.parametrize(("n_full", "n_followed"), [(5, 5), (6, 0)])
def test_second_looks_take_at_most_half_the_budget(n_full, n_followed):
    explorer, is_full = Explorer(100, BUDGET, 1.0, "restart"), np.arange(100) < n_full
    explorer.follow_up(is_full)
    indices = explorer.adjusted(np.zeros(100), np.zeros(100, int), ROUND, ROUND, 0)
    assert np.flatnonzero(indices).tolist() == list(range(n_followed))
