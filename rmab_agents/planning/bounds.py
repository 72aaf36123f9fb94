"""Upper bounds on what any policy can earn, and budgets that are fair by them."""

import math
from dataclasses import replace
from fractions import Fraction
from functools import cache
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from rmab_agents.planning.beliefs import Dynamics
from rmab_agents.planning.lagrange import PricedArms
from rmab_agents.planning.planner import whittle_bound
from rmab_agents.planning.relaxation import relax
from rmab_gym import checks
from rmab_gym.budget import SLACK, members_by_label
from rmab_gym.checks import Array
from rmab_gym.problem import Problem, problem_of

_OLDEST = 1 << 16


def upper_bound(env: Any, discount: float = 1.0, start: ArrayLike | None = None, horizon: int | None = None) -> float:
    """A bound on any policy's reward in `env`, from the relaxation in which the budget need hold only on average.

    It reads the true dynamics. By default it is per step in the long run, and a short or lucky run can exceed it.

    Args:
        discount, horizon: with either, it bounds the expected total: discounted, over so many steps, or both.
        start: the first state, of all the arms or of each. The default is the env's own start.
    """
    problem, discount = problem_of(env), checks.discount(discount)
    horizon = None if horizon is None else checks.whole_number("horizon", horizon, 1)
    first = None if start is None else checks.states("start", start, problem.n_arms, problem.n_states)
    return sum(
        _bound(problem, arms, budget, discount, None if first is None else first[arms], horizon)
        for _, arms, budget in problem.rules.allowance.groups
    )


def _bound(
    problem: Problem,
    arms: Array,
    budget: float,
    discount: float = 1.0,
    start: Array | None = None,
    horizon: int | None = None,
) -> float:
    dynamics = replace(Dynamics.of(problem), discount=discount).select(
        arms if len(arms) < problem.n_arms else slice(None)
    )
    if problem.costs is None and discount == 1 and horizon is None and start is None:
        return whittle_bound(dynamics, budget)
    oldest = min(horizon or _OLDEST, _OLDEST if discount == 1 else int(25 / (1 - discount)))  # later ages weigh e⁻²⁵
    priced = PricedArms.of(dynamics, problem.rules.action_costs[arms], oldest, start, for_a_bound=True)[0]
    if horizon is not None:
        return priced.bound(budget, priced.prices(budget, horizon))
    return relax([priced], budget)[1] / (1 - discount or 1)


def fair_budgets(env: Any, groups: ArrayLike, rule: str = "maximin") -> dict[Any, Any]:
    """The env's budget, split in units between `groups`, a label for each arm (Killian et al., 2023).

    A group's value is its upper bound for each of its arms. Each next unit goes to the group with the least value under
    "maximin", and under "nash" to the one whose size times the logarithm of its value rises most. "proportional" goes
    by size alone. A unit is one contact, or the costs' greatest common divisor. Pass the result to `gym.make` as the
    `budget`, with the same `groups`.
    """
    checks.one_of("rule", rule, ("maximin", "nash", "proportional"))
    problem = problem_of(env)
    members = members_by_label(groups, problem.n_arms)
    costs = problem.rules.action_costs
    unit = _unit_of(costs)
    room = {name: costs[arms].max(axis=1).sum() / unit / SLACK for name, arms in members.items()}

    @cache
    def value(name: Any, n_units: int) -> float:
        return _bound(problem, members[name], float(n_units * unit)) / len(members[name])

    def claim(name: Any) -> float:
        size, has = len(members[name]), budgets[name]
        if rule == "proportional":
            return size / (has + 0.5)  # Sainte-Laguë's
        if rule == "maximin":
            return -round(value(name, has), 9)
        if value(name, has) < -1e-4:
            raise ValueError(
                f"Nash welfare needs rewards of at least 0, and group {name!r} has less; add a constant to them"
            )
        return size * float(np.log(max(value(name, has + 1), 1e-12) / max(value(name, has), 1e-12)))

    budgets = dict.fromkeys(members, 0)
    for _ in range(int(min(problem.rules.budget * SLACK / unit, sum(map(math.ceil, room.values()))))):
        budgets[max((name for name in members if budgets[name] < room[name]), key=claim)] += 1
    return {name: (int if unit.denominator == 1 else float)(n_units * unit) for name, n_units in budgets.items()}


def _unit_of(costs: Array) -> Fraction:
    """Their greatest common divisor; or if that is under a tenth of the least of them, that tenth."""
    paid = [Fraction(cost).limit_denominator(1_000_000) for cost in np.unique(costs[costs > 0])] or [Fraction(1)]
    divisor = Fraction(math.gcd(*(cost.numerator for cost in paid)), math.lcm(*(cost.denominator for cost in paid)))
    return max(divisor, paid[0] / 10)
