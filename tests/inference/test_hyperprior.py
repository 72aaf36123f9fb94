"""The prior of the population's parameters."""

import numpy as np
import pytest
import torch
from scipy import stats

from rmab_agents.inference.counts import Layout, Sightings
from rmab_agents.inference.estimation import Estimator
from rmab_agents.inference.hyperprior import Hyperprior
from rmab_agents.inference.population import Features
from rmab_agents.inference.scope import Scope

FROM_ZERO = Layout(4, "restart", restarts_to_zero=True)


def test_the_way_leads_to_a_chain_that_goes_anywhere():
    prior = Hyperprior(FROM_ZERO)
    chain = prior.unpack(torch.from_numpy(prior.mode + prior._way)).mean.softmax(dim=-1)
    np.testing.assert_allclose(chain, (1 + 3 * np.eye(4)) / 7)


@pytest.mark.parametrize("side", [1, -1])
def test_the_prior_is_long_on_one_side_of_its_mode(side):
    prior = Hyperprior(FROM_ZERO)
    way = prior._way
    law = stats.multivariate_normal(prior.mode, np.diag(prior._spreads**2) + (side > 0) * np.outer(way, way))
    point = prior.mode + side * way * np.random.default_rng(0).uniform(0.5, 1.5, prior.size)
    assert prior.penalty(torch.from_numpy(point)) == pytest.approx(law.logpdf(prior.mode) - law.logpdf(point))


def test_arms_seen_to_skip_states_are_expected_to_fall_back_too():
    def chance_of_a_fall(found):
        """After one step from state 0, in which no fall can be seen."""
        arms = np.arange(len(found))
        estimator = Estimator(FROM_ZERO, Features.none(len(found)), Scope(changes=False))
        estimator.fit(Sightings.of(FROM_ZERO.records(arms, 0 * arms, 0 * arms + 1, np.array(found)), 0 * arms))
        return 1 - estimator.chains().mean.softmax(dim=-1)[3, 3]

    assert chance_of_a_fall([0, 0, 0, 1, 2, 3] * 10) > 2 * chance_of_a_fall([0, 1] * 30)


def test_where_looks_favour_the_best_arms_the_named_directions_bend_less():
    rng, layout = np.random.default_rng(0), Layout(2, "none")
    leaves = np.column_stack([rng.beta(1, 2, 30), np.full(30, 0.3)])  # arms differ in one row alone
    states = [np.zeros(30, int)]
    for _ in range(20):
        states.append(states[-1] ^ (rng.random(30) < leaves[np.arange(30), states[-1]]))
    period, arm = np.indices((20, 30)).reshape(2, -1)
    sightings = Sightings.of(layout.records(arm, np.ravel(states[:-1]), 0 * arm, np.ravel(states[1:])), period)

    def bending(favours_best):
        estimator = Estimator(layout, Features.none(30), Scope(changes=False, favours_best=favours_best))
        estimator.fit(sightings)
        return estimator.hyperprior.bending(estimator.parameters)

    assert bending(True) < bending(False) / 10
