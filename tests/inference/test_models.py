import gymnasium as gym
import numpy as np
import pytest
import scipy.special
import torch
from scipy import optimize, stats

from rmab_agents import GapModel, RBStein, augmented_transitions
from rmab_agents.inference.fit.estimator import Estimator
from rmab_agents.inference.fit.scope import Scope
from rmab_agents.inference.model.gaps import group_means
from rmab_agents.inference.model.population import Features
from rmab_agents.inference.model.priors import LogitNormal
from rmab_agents.inference.model.sightings import Layout, Sightings

GAPS = np.array([0, 0, 0, 1, 1, 2, 2, 3, 5, 0, 4, 4, 1])


def test_the_truncated_poisson_fit_maximises_the_likelihood():
    model, positive = GapModel.fit(GAPS, limit=6), GAPS[GAPS > 0]

    def loss(rate):
        return -(stats.poisson.logpmf(positive, rate) - np.log(stats.poisson.pmf(range(1, 7), rate).sum())).sum()

    assert model.rate[0] == pytest.approx(optimize.minimize_scalar(loss, bounds=(0.1, 9)).x, rel=1e-5)
    assert model.share[0] == 9 / 13
    assert model.law()[0] @ np.arange(7) == pytest.approx(GAPS.mean())


@pytest.mark.parametrize(
    ("family", "pmf"),
    [("poisson", stats.poisson.pmf), ("geometric", lambda k, mean: stats.geom.pmf(k + 1, 1 / (1 + mean)))],
)
def test_each_group_gets_its_own_law_and_an_empty_group_the_common_one(family, pmf):
    groups = np.arange(13) % 2 * 2
    law = GapModel.fit(GAPS, groups, family).law()
    for row, mean in zip(law, (GAPS[::2].mean(), GAPS.mean(), GAPS[1::2].mean()), strict=True):
        np.testing.assert_allclose(row, pmf(np.arange(len(row)), mean), atol=1e-7)


@pytest.mark.parametrize("gaps", [[], [0, 0], [1, 1], [7, 7], [1, 5000]])
def test_extreme_gaps_give_a_proper_law(gaps):
    law = GapModel.fit(gaps).law()[0]
    assert law.sum() == pytest.approx(1)
    assert law @ np.arange(len(law)) == pytest.approx(np.mean(gaps or [0]), abs=1e-6)


def test_group_means_are_pooled_only_as_far_as_the_groups_are_alike():
    rng, tries = np.random.default_rng(0), np.full(200, 40)
    alike, unlike = rng.binomial(40, 0.6, 200), rng.binomial(40, np.resize([0.2, 0.9], 200))
    np.testing.assert_allclose(group_means(tries, alike, alike, pooled=True), 0.6, atol=0.05)
    np.testing.assert_allclose(group_means(tries, unlike, unlike, pooled=True), unlike / 40, atol=0.03)


def test_the_logit_normal_density_and_draws_are_a_gaussian_in_the_log_odds():
    prior, chance = LogitNormal(np.array([[0.0, 0.7]]), np.array([[0.5]])), np.linspace(0.05, 0.95, 7)
    theta = torch.tensor(np.stack([1 - chance, chance], axis=1))[None, :, None]
    expected = stats.norm.logpdf(scipy.special.logit(chance), 0.7, 1) - np.log(chance * (1 - chance))
    assert np.ptp(prior.log_density(theta)[0].numpy() - expected) < 1e-12
    odds = scipy.special.logit(prior.draw((5000,), np.random.default_rng(0))[:, 0, 1])
    assert stats.kstest(odds, stats.norm(0.7, 1).cdf).pvalue > 1e-3


@pytest.mark.parametrize("shape", [(4, 3), (2, 4, 3)], ids=["shared", "each arm's own"])
def test_the_logit_normal_gradient_is_that_of_the_density(shape):
    rng = np.random.default_rng(0)
    prior = LogitNormal(rng.normal(size=shape), np.cov(rng.normal(size=(8, 40))))
    theta = torch.tensor(rng.dirichlet(np.full(3, 5), (2, 5, 4)), requires_grad=True)
    assert torch.autograd.gradcheck(prior.log_density, theta)


@pytest.mark.parametrize("spread", [0.0, 1.2])
def test_the_population_fit_recovers_the_centre_and_the_spread_of_pace(spread):
    rng = np.random.default_rng(0)
    leave = scipy.special.expit(-1 + spread * rng.standard_normal(400))
    arm, origin = np.arange(400).repeat(30), np.resize([0, 1], 12_000)
    records = np.stack([arm, origin, 0 * arm, origin ^ (rng.random(12_000) < leave[arm])], axis=1)
    estimator = Estimator(Layout(2, "none"), Features.none(400), Scope(changes=False))
    assert estimator.fit(Sightings.of(records, np.resize(np.arange(30), 12_000)))
    odds = scipy.special.logit(estimator.gaussian().draw((20_000,), rng)[:, 0, 1])
    assert odds.mean() == pytest.approx(-1, abs=0.15)
    assert odds.std() == pytest.approx(spread, abs=0.25)


def test_the_augmented_estimator_agrees_with_the_direct_one_under_a_fixed_policy():
    rng = np.random.default_rng(0)
    truth = 0.5 * np.eye(3) + 0.5 * rng.dirichlet(np.ones(3), (2, 2, 3))
    env = gym.make("RMAB-v0", transitions=truth, budget=2, observability="full", horizon=10**6)
    direct = RBStein(env, seed=0, prior=None, update_every=1000, svgd_steps=100)
    obs, states, actions = env.reset(seed=0)[0], [], []
    for _ in range(8000):
        states.append(obs["state"])
        actions.append(rng.random(2) < np.array([0.3, 0.5, 0.7])[obs["state"]])
        before, (obs, reward, *_) = obs, env.step(actions[-1])
        direct.observe(before, actions[-1], reward, obs)
    summary = direct.posterior()
    expected = np.stack([summary.passive.mean, summary.active.mean], axis=1)
    states, actions = np.transpose(states), np.transpose(actions)
    np.testing.assert_allclose(augmented_transitions(states, actions, 3), expected, atol=0.006)
    gapped = np.where(rng.random(states.shape) < 0.3, -1, states)
    np.testing.assert_allclose(augmented_transitions(gapped, actions, 3), expected, atol=0.04)
    np.testing.assert_allclose(expected, truth, atol=0.06)


def test_a_bend_that_all_but_cancels_the_upward_direction_leaves_shifted_chains_finite():
    estimator = Estimator(Layout(2, "none"), Features.none(1), Scope())
    # The direction's bend, whose spread is 0.3. This turns [[0, 1], [-1, 0]] into [[1, 1.0003], [0, 0]].
    estimator.parameters[-9:-5] = [1 / 0.3, 0.001, 1 / 0.3, 0]
    population = estimator.population()
    chain = population.shifted(np.full((2, 2), 0.5), np.array(1.0))
    np.testing.assert_allclose(chain[:, 1], [scipy.special.expit(np.sqrt(2)), 0.5], atol=1e-6)
