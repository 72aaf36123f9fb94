"""Simulated logs: of two-state arms whose chances may depend on anything, and of arms that come in kinds."""

import numpy as np
import pandas as pd
from scipy.special import expit


def panel(odds, rng, stickiness=1.0, lift=0.0, rate=0.4):
    """Every arm in every period. `odds`, `[periods, arms]`, is the log-odds of state 1 after state 0 with no contact.

    `contact` is random. `effect` is what it does, or would do, to the chance of state 1 in the next period.
    """
    state, rows = np.zeros(odds.shape[1], int), []
    for period, row in enumerate(np.roll(odds, -1, axis=0)):
        contact = rng.random(len(row)) < rate
        alone, helped = expit(row + stickiness * state), expit(row + stickiness * state + lift)
        columns = {
            "arm": range(len(row)),
            "period": period,
            "state": state,
            "contact": contact,
            "effect": helped - alone,
        }
        rows.append(pd.DataFrame(columns))
        state = 1 * (rng.random(len(row)) < np.where(contact, helped, alone))
    return pd.concat(rows, ignore_index=True)


def contacts(rows):
    return rows.loc[rows["contact"], ["arm", "period", "state"]]


def kinds(rng, n_arms=200, n_periods=80):
    """Looks at arms of six kinds, each with a random three-state chain of its own."""
    chains = (0.3 * np.eye(3) + 0.7 * rng.dirichlet(np.full(3, 0.5), (6, 3)))[rng.integers(6, size=n_arms)]
    states = [np.zeros(n_arms, int)]
    for _ in range(n_periods):
        states.append(rng.multinomial(1, chains[np.arange(n_arms), states[-1]]).argmax(axis=1))
    period, arm = np.nonzero(rng.random(np.shape(states)) < 0.4)
    return pd.DataFrame({"arm": arm, "period": period, "state": np.array(states)[period, arm]})
