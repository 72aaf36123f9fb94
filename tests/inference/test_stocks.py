import numpy as np
import pytest
from scipy.optimize import approx_fprime, minimize_scalar

from rmab_agents import restart_indices
from rmab_agents.inference.model.calendar import Calendar
from rmab_agents.inference.model.population import EACH_ARM, Features
from rmab_agents.inference.stocks import law

WEEKLY = law.Stocks(Calendar((7.0,)), np.zeros((1, 8)), np.zeros((1, 8)))


def test_the_stock_and_its_slopes_are_those_of_a_day_by_day_sum():
    def log_stock(weights):
        stock = 0.0
        for day in range(92, 101):
            turns = 2 * np.pi * day / 7 * np.arange(1, 4)
            waves = np.column_stack([np.cos(turns), np.sin(turns)]).ravel()
            stock = stock * np.exp(-np.exp(weights[0])) + np.exp(weights[1] + weights[2:] @ waves)
        return np.log(stock)

    weights = np.random.default_rng(0).normal(-0.5, 0.5, 8)
    stock, slopes = WEEKLY.inflows(weights[None], *np.array([[0], [100], [9]]))
    assert np.log(stock[0]) == pytest.approx(log_stock(weights))
    np.testing.assert_allclose(slopes[0], approx_fprime(weights, log_stock), atol=1e-5)


@pytest.mark.parametrize("capacity", [np.inf, 12.0])
def test_the_index_is_whittles_for_a_steady_inflow(capacity):
    waits = np.arange(1, 400)
    stocks = 3 * np.cumsum(np.exp(-0.1 * (waits - 1)))
    expected = restart_indices(law.held(stocks, capacity))
    np.testing.assert_allclose(law.indices(stocks, waits, 0.1, capacity)[:40], expected[:40])


def test_a_weak_lasting_effect_ends_at_the_least_deviance():
    rng = np.random.default_rng(0)
    inflows = rng.lognormal(size=3000)
    amounts = 2.5 * inflows * rng.gamma(0.5, 2, 3000)
    stocks = law.Stocks(Calendar(), np.zeros((1, 2)), np.zeros((1, 2)), effects=(law.Credibility(EACH_ARM, 1, 1e12),))
    collections = law.Collections(np.zeros(3000, int), np.arange(3000), np.ones(3000, int), amounts)
    track = stocks.track(Features.none(1), collections, inflows)
    best = minimize_scalar(lambda scale: law.deviance(amounts, scale * inflows).sum(), bounds=(1, 5)).x
    assert stocks.multipliers(track.sums, 3000)[0] == pytest.approx(best, rel=0.01)
    assert track.forecasts[0] == inflows[0]  # no forecast sees its own amount
