"""What RB-Stein does about waits that it has seldom tried."""

import gymnasium as gym
import numpy as np
import pytest
from helpers import rewards_of

from rmab_agents import RBStein, RoundRobinAgent, restart_indices
from rmab_agents.agents import waits
from rmab_agents.agents.loop import play
from rmab_agents.inference.counts import Counts, Layout
from rmab_agents.planning.beliefs import Dynamics, age_grid, forecast
from rmab_agents.planning.planner import plain_and_credited
from rmab_agents.planning.thresholds import Leads

AGES = age_grid(16, 64)
LAYOUT = Layout(2, "restart", restarts_to_zero=True)


def hope(gap, n_tries, scale=1.0, offset=0.0, ages=AGES, rounds=80, **keywords):
    """For two coins tossed in each step, which pay `scale` on heads; the first was seen `n_tries` times at `gap`."""
    keywords |= {"transitions": np.full((2, 2), 0.5), "rewards": [offset, offset + scale], "unlabeled_prob": 0}
    dynamics = Dynamics.of(gym.make("RMAB-CRE-v0", n_arms=2, **keywords).unwrapped.problem)
    zeros = np.zeros(n_tries, int)
    counts = Counts.of(2, LAYOUT.records(zeros, zeros, zeros + gap, zeros))
    return waits.hope(dynamics, counts, LAYOUT, ages, rounds) * forecast(dynamics, ages, with_spread=True).scatter[:, 0]


def test_the_scatter_on_a_grid_is_that_under_the_matrix_powers():
    problem = gym.make("RMAB-CRE-v0", n_arms=3, n_states=4).unwrapped.problem
    laws = np.stack([np.linalg.matrix_power(problem.passive, age)[:, 0] for age in AGES], axis=1)
    paid = problem.rewards[0, 1]
    found = forecast(Dynamics.of(problem), AGES, with_spread=True).scatter[:, 0]
    np.testing.assert_allclose(found**2, laws @ paid**2 - (laws @ paid) ** 2, atol=1e-12)


@pytest.mark.parametrize("contact_prob", [1, 0.6])
def test_the_credited_indices_are_those_of_the_raised_curves(contact_prob):
    dynamics = Dynamics.of(gym.make("RMAB-CRE-v0", n_arms=5, contact_prob=contact_prob).unwrapped.problem)
    ages, credit = np.arange(40), np.random.default_rng(0).random((5, 1)) * np.ones(40)
    ahead = forecast(dynamics, ages, with_spread=True)
    *tables, _ = plain_and_credited(dynamics, 1, "whittle", credit, bonus=0, draw=None, ages=ages)
    for table, extra in zip(tables, (0, credit * ahead.scatter[:, 0] / contact_prob), strict=True):
        expected = restart_indices(ahead.paid[:, 0] + extra, contact_prob)
        np.testing.assert_allclose(table.values[:, 0], expected, atol=1e-6)


@pytest.mark.parametrize(("scale", "offset"), [(1, 0), (1e-6, 0), (50, -1000)])
def test_hope_is_left_only_for_waits_unlike_those_tried(scale, offset):
    tried, untried = hope(4, 3000, scale, offset) / (scale / 2)
    np.testing.assert_allclose([tried[-1], untried[-1]], waits._HOPE + waits._SHARED_HOPE, rtol=1e-4)
    assert tried[4] < 0.02
    assert untried[4] == pytest.approx(waits._HOPE, abs=0.02)  # the other arm has answered for the population
    assert tried[0] == untried[0] == 0  # a contact at once finds state 0 for certain


def test_hope_is_small_in_the_first_rounds_and_once_the_waits_have_had_their_trial():
    first, during, after = (hope(4, 9, rounds=rounds)[1, -1] for rounds in (1, 80, 1e6))
    assert 0 < max(first, after) < during / 4


def test_contacts_that_fail_lessen_hope_without_ending_it():
    # One contact in four succeeds, which quarters the scatter of its gain. Hope in those units is halved.
    np.testing.assert_allclose(hope(4, 9, contact_prob=0.25), hope(4, 9) / 8)


def test_a_grid_of_every_age_gives_the_same_hope():
    np.testing.assert_allclose(hope(4, 9, ages=np.arange(20_000))[:, AGES], hope(4, 9))


def test_arms_are_tried_at_waits_far_from_their_usual_one():
    def share_tried_widely(exploration):
        env = gym.make("RMAB-CRE-v0", n_arms=20, unlabeled_prob=0)
        steps = list(play(RBStein(env, seed=0, exploration=exploration), env, env.reset(seed=0)[0], 500))[250:]
        gaps = np.array([np.where(step.observation["mask"], step.observation["gap"] + 1, np.nan) for step in steps])
        return np.mean(np.nanmax(gaps, axis=0) >= 3 * np.nanmin(gaps, axis=0))

    assert share_tried_widely(1) > share_tried_widely(0) + 0.1


def share_in_turn(rates, exploration=1, **keywords):
    """Of the contacts in steps 50 to 150, those made after just one round. Arms fill with the chances `rates`."""
    transitions = [[[1 - rate, rate], [0, 1]] for rate in rates]
    env = gym.make("RMAB-CRE-v0", transitions=transitions, budget=10, unlabeled_prob=0, **keywords)
    steps = list(play(RBStein(env, seed=0, exploration=exploration), env, env.reset(seed=0)[0], 150))[50:]
    return np.mean(np.concatenate([step.observation["gap"][step.observation["mask"] == 1] for step in steps]) == 3)


def test_arms_that_differ_too_little_to_matter_stay_in_their_rota():
    assert share_in_turn([0.2, 0.3] * 20) > 0.9 > share_in_turn([0.2, 0.3] * 20, exploration=0)


@pytest.mark.parametrize("rewards", [[0, 1], [1000, 1001]])
def test_arms_that_differ_much_leave_their_rota(rewards):
    assert share_in_turn([0.02, 0.9] * 20, rewards=rewards) < 0.3


@pytest.mark.parametrize("seed", range(3))
def test_it_is_round_robin_to_the_last_contact_where_that_suits_the_fast_arms(seed):
    up = np.where(np.arange(50) < 10, 0.6, 0.01)[:, None, None] * np.eye(4, k=1)
    env = gym.make("RMAB-CRE-v0", transitions=up + np.eye(4) * (1 - up.sum(axis=-1, keepdims=True)), unlabeled_prob=0)
    ours, rota = (rewards_of(kind(env, seed), env, 100, seed) for kind in (RBStein, RoundRobinAgent))
    np.testing.assert_array_equal(ours, rota)


@pytest.mark.parametrize(
    ("leads", "rounds", "stays"),
    [
        (Leads(0.01, 0.01), 4, True),
        (Leads(0.05, 0.04), 4, False),
        (Leads(0.05, -0.2), 4, True),
        (Leads(0.05, -0.2), 25, False),
        (Leads(0, -9), 80, False),
        (None, 1, False),
    ],
)
def test_a_lead_that_rests_on_timing_the_waits_must_be_larger(leads, rounds, stays):
    assert waits.prefers_rota(leads, rounds) is stays


def test_an_arm_that_is_never_reached_does_not_hold_up_the_rota():
    env = gym.make("RMAB-CRE-v0", transitions=[[0.75, 0.25], [0, 1]], n_arms=8, budget=2, contact_prob=[1e-6] + [1] * 7)
    steps = list(play(RBStein(env, seed=0), env, env.reset(seed=0)[0], 120))[20:]
    assert np.mean([step.action[0] for step in steps]) < 0.3
