"""Fitting stocks: the weights by penalised quasi-likelihood, then the random effects by their running forecasts."""

from collections.abc import Callable
from dataclasses import replace
from typing import NamedTuple

import numpy as np
import scipy.linalg
import scipy.optimize

from rmab_agents.inference.fit.scope import Scope
from rmab_agents.inference.fit.terms import find_cycle
from rmab_agents.inference.model.calendar import Calendar
from rmab_agents.inference.model.population import EACH_ARM, EVERYONE, Features
from rmab_agents.inference.stocks.law import (
    LEVEL,
    Collections,
    Credibility,
    Stocks,
    columns_of,
    deviance,
    elasticity,
    held,
)
from rmab_gym.checks import Array

_ITERATIONS, _MOST_FOUND, _MOST_LABELS = 30, 2, 3
#: Features move only as many of the first weights as keep the coefficients under this number.
_MOST_COEFFICIENTS = 1500
# Prior variances: of the typical arm's log δ and level, which are fixed; and the start and the range of the others.
_TYPICAL, _FIRST, _LEAST, _MOST = (1.5**2, 10.0**2), 0.3**2, 1e-6, 2.0**2
#: A term whose prior variance falls below this is left out.
_NEGLIGIBLE = 0.02**2
#: One coefficient alone then needs about two standard errors to stay, or three if it is one of the many waves'.
_SCEPTICISM = (0.5, 2.0)
#: The quasi-log-likelihood that a limit on the stock must gain.
_CLEAR = 10.0


class _Fit(NamedTuple):
    stocks: Stocks
    deviance: float
    scores: Array  # `[collections]`, the slope of the quasi-likelihood in the logarithm of the mean


def fit_stocks(collections: Collections, features: Features, scope: Scope, progress: Callable[[float], None]) -> Stocks:
    def fitted(cycles: tuple[float, ...], capacity: float) -> _Fit:
        return _Regression(collections, features, Calendar(cycles), capacity, not scope.identical).fit()

    best = fitted(scope.cycles, np.inf)
    for _ in range(_MOST_FOUND * scope.searches):
        if not (cycle := find_cycle(collections.period, best.scores, best.stocks.calendar.cycles)):
            break
        best = fitted((*best.stocks.calendar.cycles, cycle), np.inf)
    progress(0.4)
    # A store that fills up shows its size in the largest amounts.
    filling = fitted(best.stocks.calendar.cycles, float(np.quantile(collections.amount[collections.amount > 0], 0.999)))
    progress(0.7)
    fills_up = best.deviance - filling.deviance > 2 * _CLEAR * best.stocks.dispersion
    stocks = _with_effects((filling if fills_up else best).stocks, collections, features, scope)
    forecasts = stocks.track(
        features, collections, stocks.inflows(stocks.weights(features), *collections[:3])[0]
    ).forecasts
    later = slice(len(forecasts) // 4, None)  # at first the arms' levels are still being learned
    return replace(
        stocks,
        balance=float(
            (collections.amount[later].sum() + forecasts.mean()) / (forecasts[later].sum() + forecasts.mean())
        ),
    )


class _Regression:
    """Fisher scoring. The arms' own weights are eliminated arm by arm, and each term's variance has MacKay's update."""

    def __init__(
        self, collections: Collections, features: Features, calendar: Calendar, capacity: float, arms_differ: bool
    ) -> None:
        self._collections, self._features, self._design = collections, features, features.design
        term = np.unique([-1, *calendar.terms[columns_of(calendar)]], return_inverse=True)[1]
        (n_arms, n_rows), usual_wait = self._design.shape, float(np.median(collections.wait))
        self._centre = np.zeros((n_rows, len(term)))
        self._centre[0, :2] = -np.log(2 * usual_wait), np.log(collections.amount.sum() / collections.wait.sum())
        self._stocks = Stocks(calendar, self._centre, np.zeros((n_arms, len(term))), capacity)
        self._n_rows = np.where(np.arange(len(term)) < max(2, _MOST_COEFFICIENTS // n_rows), n_rows, 1)
        self._is_free = (np.arange(n_rows) < self._n_rows[:, None]).T
        # Coefficients in one group share a prior variance. The last row stands for the arms' own weights.
        owner = np.array([0, *(features.terms + 1), features.terms.max(initial=-1) + 2])
        self._group = owner[:, None] * len(term) + term
        self._variances = np.full(self._group.shape, _FIRST)
        self._variances[0, :2], self._variances[-1] = _TYPICAL, _FIRST if arms_differ else _LEAST**2
        self._is_tuned = np.vstack([self._is_free, np.full(len(term), arms_differ)])
        self._is_tuned[0, :2] = False

    def fit(self) -> _Fit:
        amount = self._collections.amount
        for _ in range(_ITERATIONS):
            mean, slopes = self._means(self._stocks)
            scores = (amount - mean) / np.sqrt(mean)
            # As if one more usual amount had missed its mean by its own size.
            dispersion = (scores @ scores + amount.mean()) / (np.sqrt(mean).sum() + np.sqrt(amount.mean()))
            step, own_step, variances, own_covariance = self._scoring(
                slopes, scores / dispersion, np.sqrt(mean) / dispersion
            )
            loss = self._loss(self._stocks, dispersion)
            for size in 0.5 ** np.arange(12):
                coefficients, own = self._stocks.coefficients + size * step, self._stocks.own + size * own_step
                trial = replace(self._stocks, coefficients=coefficients, own=own)
                if self._loss(trial, dispersion) < loss:
                    self._stocks = trial
                    break
            self._tune(variances)
        # Given its level, which the random effects track, what is left unknown of an arm's own weights.
        level = own_covariance[:, LEVEL]
        rest = own_covariance - level[:, :, None] * level[:, None] / level[:, LEVEL, None, None]
        errors = (slopes * _times(rest[self._collections.arm], slopes)).sum(axis=1)
        n_determined = (1 - variances / self._variances)[:-1].clip(0).sum()
        shared = n_determined * dispersion / np.sqrt(mean).sum()  # the mean variance that the coefficients leave
        return _Fit(
            self._pruned(dispersion, float(np.average(errors, weights=mean) + shared)),
            deviance(amount, mean).sum(),
            scores,
        )

    def _means(self, stocks: Stocks) -> tuple[Array, Array]:
        """`[collections]`, and the slopes of their logarithms, `[collections, weights]`."""
        stock, slopes = stocks.inflows(stocks.weights(self._features), *self._collections[:3])
        return held(stock, stocks.capacity), slopes * elasticity(stock, stocks.capacity)[:, None]

    def _loss(self, stocks: Stocks, dispersion: float) -> float:
        misfit = deviance(self._collections.amount, self._means(stocks)[0]).sum() / dispersion
        return float(misfit + (self._squares(stocks) / self._variances).sum()) / 2

    def _squares(self, stocks: Stocks) -> Array:
        return np.vstack([(stocks.coefficients - self._centre) ** 2, (stocks.own**2).sum(axis=0)])

    def _scoring(self, slopes: Array, scores: Array, information: Array) -> tuple[Array, Array, Array, Array]:
        """The steps of the coefficients and of the own weights, all their variances, and the latter's covariance."""
        stocks, design, precisions = self._stocks, self._design, 1 / self._variances
        gradient = self._by_arm(slopes * scores[:, None])
        curvature = np.stack([self._by_arm(slopes * (information * one)[:, None]) for one in slopes.T], axis=1)
        own_covariance = np.linalg.inv(curvature + np.diag(precisions[-1]))
        own_gradient = gradient - stocks.own * precisions[-1]
        left = gradient - _times(curvature, _times(own_covariance, own_gradient))
        stiffness, parts = curvature - curvature @ own_covariance @ curvature, [design[:, :n] for n in self._n_rows]

        free, prior = self._is_free.T, precisions[:-1].T[self._is_free.T]
        blocks = [[(a.T * stiffness[:, i, j]) @ b for j, b in enumerate(parts)] for i, a in enumerate(parts)]
        factor = scipy.linalg.cho_factor(np.block(blocks) + np.diag(prior))
        covariance = scipy.linalg.cho_solve(factor, np.eye(len(prior)))
        step, variances = np.zeros_like(self._centre), self._variances.copy()
        step.T[free] = covariance @ (design.T @ left - (stocks.coefficients - self._centre) * precisions[:-1]).T[free]
        variances[:-1].T[free] = covariance.diagonal()
        variances[-1] = own_covariance.diagonal(axis1=1, axis2=2).mean(axis=0)
        return step, _times(own_covariance, own_gradient - _times(curvature, design @ step)), variances, own_covariance

    def _by_arm(self, values: Array) -> Array:
        return np.stack([np.bincount(self._collections.arm, one, len(self._design)) for one in values.T], axis=1)

    def _tune(self, posterior: Array) -> None:
        """A variance is its group's sum of squares, over the number that the data determine, plus `_SCEPTICISM`."""
        determined = 1 - posterior / self._variances
        determined[-1] *= len(self._design)
        squares, counts = (
            np.bincount(self._group.ravel(), part.ravel()) for part in (self._squares(self._stocks), determined)
        )
        doubt = np.take(_SCEPTICISM, np.arange(self._group.shape[1]) > LEVEL)
        tuned = (squares[self._group] / (counts[self._group] + doubt)).clip(_LEAST, _MOST)
        self._variances = np.where(self._is_tuned, tuned, self._variances)

    def _pruned(self, dispersion: float, error: float) -> Stocks:
        """Less the negligible terms, and less the arms' own levels, which their random effects follow from here on."""
        is_kept = self._variances > _NEGLIGIBLE
        coefficients, own = self._stocks.coefficients * is_kept[:-1], self._stocks.own * is_kept[-1]
        coefficients[0, LEVEL] += np.log(np.exp(own[np.unique(self._collections.arm), LEVEL]).mean())
        own[:, LEVEL] = 0
        return replace(self._stocks, coefficients=coefficients, own=own, dispersion=dispersion, error=error)


def _times(matrices: Array, vectors: Array) -> Array:
    return np.einsum("aij,aj->ai", matrices, vectors)


def _with_effects(stocks: Stocks, collections: Collections, features: Features, scope: Scope) -> Stocks:
    """Each effect has the strength and the memory under which the collections are best forecast from earlier ones.

    All arms share one, and so do those with a label. Each arm has a slow one, and if arms may change, a quick one too.
    """
    usual_wait, span = float(np.median(collections.wait)), 100.0 * (np.ptp(collections.period) + 1)
    labels = range(min(features.labels.shape[1], _MOST_LABELS))
    starts = [(sharers, 30, usual_wait) for sharers in (EVERYONE, *labels)] * scope.changes
    starts += [(EACH_ARM, 1, span), *[(EACH_ARM, 3, 3 * usual_wait)] * scope.changes] * (not scope.identical)
    if not starts:
        return stocks
    some = collections.take(collections.arm % (1 + len(collections.arm) // scope.most_sightings) == 0)
    inflows = stocks.inflows(stocks.weights(features), *some[:3])[0]

    def under(logs: Array) -> Stocks:
        pairs = np.exp(logs.reshape(-1, 2)) * [stocks.dispersion, 1]
        return replace(
            stocks, effects=tuple(Credibility(one[0], *pair) for one, pair in zip(starts, pairs.tolist(), strict=True))
        )

    def loss(logs: Array) -> float:
        forecasts = under(logs).track(features, some, inflows).forecasts
        return float(deviance(some.amount, forecasts).sum() / stocks.dispersion + np.square(logs - first).sum() / 3**2)

    first = np.log(np.array(starts)[:, 1:]).ravel()
    bounds = np.log([(1e-2, 1e4), (1.0 if scope.changes else span, span)] * len(starts))
    return under(scipy.optimize.minimize(loss, first, method="L-BFGS-B", bounds=bounds, options={"ftol": 1e-5}).x)
