import gymnasium as gym
import numpy as np
import pytest
from helpers import rewards_of

from rmab_agents import RoundRobinAgent
from rmab_agents.planning.haste import affordable_haste, hastened
from rmab_agents.planning.relaxation import relax
from rmab_agents.planning.restart import RestartArms
from rmab_agents.planning.thresholds import leads_over_rota, threshold_reward

AGES = np.arange(200)


def filling(rates, heights):
    """Curves that rise towards `heights`, and their Whittle indices."""
    gains = heights[:, None] * -np.expm1(-rates[:, None] * (AGES + 1))
    return RestartArms(gains, AGES).indices()[0], gains


def test_a_threshold_on_the_whittle_indices_earns_the_relaxed_bound():
    rng = np.random.default_rng(0)
    indices, gains = filling(rng.uniform(0.05, 0.5, 40), rng.uniform(1, 10, 40))
    assert threshold_reward(indices, gains, AGES, 7) == pytest.approx(relax([RestartArms(gains, AGES)], 7)[1], rel=1e-6)


def test_a_threshold_on_the_age_earns_what_round_robin_does():
    _, gains = filling(np.linspace(0.05, 0.5, 40), np.ones(40))
    assert threshold_reward(np.tile(AGES, (40, 1)), gains, AGES, 8) == pytest.approx(gains[:, 4].sum() / 5)


@pytest.mark.parametrize("hardest", [0.5, 1e-6])
def test_it_foresees_what_round_robin_earns_when_contacts_fail(hardest):
    rates, reach = np.linspace(0.02, 0.2, 40), np.append(hardest, np.linspace(0.9, 0.5, 39))
    transitions = [[[1 - rate, rate], [0, 1]] for rate in rates]
    keywords = {"rewards": [0, 1], "contact_prob": reach, "unlabeled_prob": 0, "budget": 4, "horizon": 5000}
    env = gym.make("RMAB-CRE-v0", transitions=transitions, **keywords)
    gains = reach[:, None] * (1 - (1 - rates[:, None]) ** AGES)
    foreseen = threshold_reward(np.tile(AGES, (40, 1)), gains, AGES, 4, reach[:, None])
    assert foreseen == pytest.approx(rewards_of(RoundRobinAgent(env, 0), env, 5000).mean(), rel=0.03)


@pytest.mark.parametrize(("scale", "offset"), [(1, 0), (1e-6, 0), (50, 1000)])
def test_the_lead_over_a_rota_is_the_same_in_any_unit_of_reward(scale, offset):
    # One arm is always worth 3 and the other 1. The rota earns 2 a contact and myopia all but 3, with a scatter of 4.
    gains = offset + scale * np.outer([3, 1], np.ones(len(AGES)))
    leads = leads_over_rota(-gains, gains, np.full_like(gains, 4 * scale), AGES, 1)
    assert leads.myopic == pytest.approx(1 / 4, rel=0.02)
    assert leads.planned == pytest.approx(-1 / 4, rel=0.02)  # these indices prefer the worse arm


def test_indices_lean_to_the_reward_at_hand_only_where_that_costs_little():
    indices, gains = filling(np.linspace(0.05, 0.5, 40), np.ones(40))
    np.testing.assert_allclose(hastened(indices, gains, AGES, 8, 0.06), gains)

    # Arms that fill slowly and steadily are worth waiting for, since quick ones can use the contacts meanwhile.
    indices, gains = filling(np.repeat([0.01, 3], [10, 10]), np.repeat([100, 3], [10, 10]))
    best, rushed, chosen = (
        threshold_reward(one, gains, AGES, 8)
        for one in (indices, (indices + gains) / 2, hastened(indices, gains, AGES, 8, 0.06))
    )
    assert rushed < 0.94 * best <= chosen


@pytest.mark.parametrize(("rounds", "is_myopic"), [(0, True), (2, True), (1000, False)])
def test_only_a_young_model_is_overruled_when_it_says_that_haste_costs_much(rounds, is_myopic):
    indices, gains = filling(np.repeat([0.01, 3], [10, 10]), np.repeat([100, 3], [10, 10]))
    assert np.array_equal(hastened(indices, gains, AGES, 8, affordable_haste(rounds)), gains) == is_myopic
