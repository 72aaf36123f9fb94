import contextlib
import itertools
from fractions import Fraction

import gymnasium as gym
import numpy as np
import pytest
import sympy
from helpers import age_chain, peer_indices
from hypothesis import given
from hypothesis import strategies as st

from rmab_agents import MyopicAgent, NotIndexableError, WhittleAgent, restart_indices, whittle_indices
from rmab_agents.planning.beliefs import Dynamics, advance, age_grid, forecast
from rmab_agents.planning.hidden import HiddenArms
from rmab_agents.planning.planner import index_table, rough_ages

AGES = np.arange(25.0)
CURVES = {"concave": 5 - 4 * 0.8**AGES, "S-shaped": 5 / (1 + np.exp(8 - AGES)), "peaked": 1 + AGES * np.exp(-AGES / 5)}


@pytest.mark.parametrize("contact_prob", [1.0, 0.6])
@pytest.mark.parametrize("curve", CURVES.values(), ids=CURVES)
def test_restart_indices_agree_with_the_peer_and_the_general_solver(curve, contact_prob):
    ours, arm = restart_indices(curve, contact_prob), age_chain(curve, contact_prob)
    np.testing.assert_allclose(ours, peer_indices(*arm, discount=0.999999)[0], atol=1e-4)
    np.testing.assert_allclose(ours, whittle_indices(*arm), atol=1e-4)


def test_a_concave_curve_has_the_textbook_index():
    g = CURVES["concave"]
    np.testing.assert_allclose(restart_indices(g)[:-1], (AGES[:-1] + 2) * g[:-1] - (AGES[:-1] + 1) * g[1:])


@given(st.lists(st.integers(0, 20), min_size=1, max_size=9))
def test_the_two_solvers_agree_on_any_curve_with_flat_parts_and_ties(values):
    curve = np.array(values, float)
    np.testing.assert_allclose(restart_indices(curve), whittle_indices(*age_chain(curve)), atol=1e-4)


def test_leading_axes_are_a_batch():
    curves = np.random.default_rng(0).random((3, 500, 30))
    np.testing.assert_array_equal(restart_indices(curves)[2, 499], restart_indices(curves[2, 499]))


@pytest.mark.parametrize("discount", [1.0, 0.9])
@pytest.mark.parametrize(("n_states", "concentration"), [(10, 1.0), (4, 0.2)])
def test_general_indices_and_indexability_agree_with_the_peer(n_states, concentration, discount):
    rng = np.random.default_rng(0)
    transitions = rng.dirichlet(np.full(n_states, concentration), (150, 2, n_states))
    rewards = rng.random((150, 2, n_states))
    theirs, indexable = map(
        np.array, zip(*(peer_indices(*arm, discount) for arm in zip(transitions, rewards, strict=True)), strict=True)
    )
    ours = whittle_indices(transitions[indexable], rewards[indexable], discount)
    np.testing.assert_allclose(ours, theirs[indexable], atol=1e-6)
    if concentration < 1:
        with pytest.raises(NotIndexableError) as caught:
            whittle_indices(transitions, rewards, discount)
        assert caught.value.arms == np.flatnonzero(~indexable).tolist()


def test_the_circulant_arm_has_its_known_indices():
    problem = gym.make("RMAB-Circulant-v0").unwrapped.problem
    indices = whittle_indices([problem.passive[0], problem.active[0]], problem.rewards[0])
    np.testing.assert_allclose(indices, [-0.5, 0.5, 1, -1], atol=1e-6)


def test_a_contact_that_decides_an_arms_fate_has_an_infinite_index():
    doomed, saved = np.eye(3)[[1, 1, 2]], np.eye(3)[[2, 1, 2]]
    assert whittle_indices([doomed, saved], [[0, 0, 1]] * 2).tolist() == [np.inf, 0, 0]

    rewards = [[[0, 0, 1]] * 2, [[0, 0, 3]] * 2, [[0, 0, 2]] * 2]
    agent = WhittleAgent(gym.make("RMAB-v0", transitions=[[doomed, saved]] * 3, rewards=rewards, observability="full"))
    obs = {"age": np.array([5, 0, 5]), "last_state": np.array([0, 0, 1])}
    assert agent.indices(obs).tolist() == [np.inf, np.inf, 0]
    assert agent.predict(obs)[0].tolist() == [0, 1, 0]


def test_hidden_arms_agree_with_their_chain_written_out_in_full():
    discount = 0.9  # nearer 1, a chain this short is not indexable
    keywords = {"n_arms": 3, "contact_prob": [1, 0.7, 0.4], "unlabeled_prob": 0.4}
    problem, n_ages = gym.make("RMAB-Collapsing-v0", **keywords).unwrapped.problem, 12
    ages = np.arange(n_ages)
    ours, _ = HiddenArms(forecast(Dynamics.of(problem), ages), ages, problem.contact_prob, discount).indices()
    for arm, reach in enumerate(problem.contact_prob):
        passive, active, (idle, paid) = problem.passive[arm], problem.active[arm], problem.rewards[arm]
        moves, rewards = np.zeros((2, 2, n_ages, 2, n_ages)), np.zeros((2, 2, n_ages))
        for last, age in np.ndindex(2, n_ages):
            laws = [(active @ np.linalg.matrix_power(passive, age + k))[last] for k in range(11)]
            seen = problem.unlabeled_law[arm] @ laws
            moves[:, last, age, last, min(age + 1, n_ages - 1)] = 1, 1 - reach
            moves[1, last, age, :, 0] += reach * seen
            rewards[:, last, age] = laws[0] @ idle, reach * seen @ paid + (1 - reach) * laws[0] @ idle
        theirs, indexable = peer_indices(moves.reshape(2, 24, 24), rewards.reshape(2, 24), discount)
        assert indexable
        np.testing.assert_allclose(ours[arm], theirs, atol=1e-8)


def test_forecasts_far_ahead_are_matrix_powers():
    passive = np.array([[0.9995, 0.0005], [0.0001, 0.9999]])
    dynamics = Dynamics.of(gym.make("RMAB-CRE-v0", transitions=passive, n_arms=1, unlabeled_prob=0).unwrapped.problem)
    ages = age_grid(8, 5000)
    laws = np.array([np.linalg.matrix_power(passive, age)[0] for age in ages])
    assert len(ages) < 50
    assert ages[-1] >= 5000
    np.testing.assert_allclose(forecast(dynamics, ages).paid[0, 0], laws @ [1, 4])
    starts = np.tile([[[1.0, 0]]], (len(ages), 1, 1))
    np.testing.assert_allclose(advance(starts, dynamics.passive, 0 * ages, ages)[:, 0], laws)


@pytest.mark.parametrize("n_arms", [1, 19])
def test_forecasts_over_particles_match_matrix_powers(n_arms):
    rng, ages = np.random.default_rng(0), age_grid(4, 16)
    passive, active = 0.8 * np.eye(3) + 0.2 * rng.dirichlet(np.ones(3), (2, n_arms, 5, 3))
    idle, paid = rng.random((2, 3))
    rewards, unlabeled = np.tile([idle, paid], (n_arms, 1, 1)), np.tile([0.75, 0.25], (n_arms, 1))
    ahead = forecast(Dynamics(passive, active, rewards, unlabeled, np.ones(n_arms)), ages, with_spread=True)

    beliefs = np.stack([active @ np.linalg.matrix_power(passive, age) for age in range(18)], axis=3)
    now, found = beliefs[:, :, :, ages], 0.75 * beliefs[:, :, :, ages] + 0.25 * beliefs[:, :, :, ages + 1]
    np.testing.assert_allclose(ahead.seen, found.mean(axis=1))
    np.testing.assert_allclose(ahead.paid, (found @ paid).mean(axis=1))
    np.testing.assert_allclose(ahead.spread, (found @ paid - now @ idle).std(axis=1))
    for node, (age, following) in enumerate(itertools.pairwise(ages)):
        expected = (beliefs[:, :, :, age:following] @ idle).mean(axis=(1, 3))
        np.testing.assert_allclose(ahead.idle_mean[..., node], expected)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: restart_indices([1, np.nan]), "finite"),
        (lambda: restart_indices([]), "at least one age"),
        (lambda: restart_indices([1, 2], contact_prob=2), "between 0 and 1"),
        (lambda: whittle_indices(np.eye(2), np.ones((2, 2))), "shape"),
        (lambda: whittle_indices(np.ones((2, 2, 2)), np.ones((2, 2))), "sums to 2"),
        (lambda: whittle_indices([np.eye(2)] * 2, np.ones((2, 2)), discount=1.5), "discount"),
    ],
)
def test_wrong_input_is_named(call, message):
    with pytest.raises(ValueError, match=message):
        call()


def brute_force_index(transitions, rewards, state, discount=Fraction(1) - Fraction(1, 10**12)):
    """The price at which `state` turns passive, by bisection over every policy in exact arithmetic."""
    matrices, n_states = (
        [sympy.Matrix(matrix.tolist()).applyfunc(sympy.Rational) for matrix in transitions],
        len(rewards[0]),
    )
    worths = {}
    for policy in itertools.product((0, 1), repeat=n_states):
        chain = sympy.Matrix([matrices[action][row, :] for row, action in enumerate(policy)])
        paid = sympy.Matrix([[int(rewards[action][row]), action] for row, action in enumerate(policy)])
        worths[policy] = [Fraction(x) for x in (sympy.eye(n_states) - discount * chain).LUsolve(paid)[state, :]]
    low, high = Fraction(-1000), Fraction(1000)
    for _ in range(30):
        price = (low + high) / 2
        passive, active = (max(r - price * w for p, (r, w) in worths.items() if p[state] == a) for a in (0, 1))
        low, high = (price, high) if active > passive else (low, price)
    return float(low) if abs(low) < 999 else np.copysign(np.inf, float(low))


def sparse_arm(seed):
    rng = np.random.default_rng(seed)
    return np.eye(3)[rng.integers(3, size=(2, 2, 3))].mean(axis=0), rng.integers(4, size=(2, 3))


def test_multichain_arms_agree_with_brute_force():
    sticky = np.array([np.eye(3), [[1, 0, 0], [0, 0, 1], [0.5, 0, 0.5]]])
    arms = [sparse_arm(seed) for seed in range(12)] + [
        (np.stack([np.eye(3), sparse_arm(n)[0][1]]), sparse_arm(n)[1]) for n in range(12)
    ]
    n_compared = 0
    for transitions, rewards in [(sticky, np.array([[2, 2, 2], [2, 0, 0]])), *arms]:
        with contextlib.suppress(NotIndexableError):
            ours = whittle_indices(transitions, rewards)
            np.testing.assert_allclose(ours, [brute_force_index(transitions, rewards, s) for s in range(3)], atol=1e-3)
            n_compared += 1
    assert n_compared > 20


@given(st.integers(0, 500), st.sampled_from([1e-9, 0.01, 12_000.0]), st.sampled_from([0, -7.3, 1000]))
def test_indices_scale_with_the_rewards_and_ignore_their_offset(seed, unit, offset):
    transitions, rewards = sparse_arm(seed)
    with contextlib.suppress(NotIndexableError):
        plain = whittle_indices(transitions, rewards)
        np.testing.assert_allclose(whittle_indices(transitions, (rewards + offset) * unit) / unit, plain, atol=1e-3)


@pytest.mark.filterwarnings("ignore:.*not indexable")
@pytest.mark.parametrize("observability", ["activated", "full"])
@pytest.mark.parametrize("kind", [MyopicAgent, WhittleAgent])
def test_an_agents_indices_do_not_depend_on_the_unit(kind, observability):
    def indices(unit):
        worth = np.array([0, 1.2, 2.5, 4]) * unit
        env = gym.make("RMAB-Housing-v0", n_arms=8, rewards=[worth, worth - 0.0999 * unit], observability=observability)
        return kind(env).indices({"age": np.arange(8), "last_state": np.arange(8) % 4}) / unit

    for unit in (1e-14, 1e5):
        np.testing.assert_allclose(indices(unit), indices(1), atol=1e-4)


def test_one_chain_has_the_mean_discounted_visits_of_the_particles():
    rng = np.random.default_rng(0)
    leave = rng.uniform(0.01, 0.5, (3, 8, 2, 1))
    passive, active = np.eye(2) + leave * (1 - 2 * np.eye(2)), rng.dirichlet([9, 9], (3, 8, 2))
    particles = Dynamics(passive, active, np.zeros((3, 2, 2)), np.ones((3, 1)), np.ones(3), usual_wait=5)

    def visits(dynamics):
        powers = sum(0.9**k * np.linalg.matrix_power(dynamics.passive, k) for k in range(300))
        return powers.mean(axis=1), (dynamics.active @ powers).mean(axis=1)

    assert particles.as_one_chain().passive.shape == (3, 1, 2, 2)
    np.testing.assert_allclose(visits(particles.as_one_chain()), visits(particles))


@pytest.mark.parametrize("name", ["RMAB-CRE-v0", "RMAB-GilbertElliott-v0", "RMAB-Housing-v0"])
def test_a_rough_grid_of_ages_picks_nearly_what_the_exact_ranking_does(name):
    env, rng = gym.make(name, n_arms=6, budget=1), np.random.default_rng(0)
    env.reset(seed=0)
    dynamics = Dynamics.of(env.unwrapped.problem)
    seen = rng.integers(dynamics.passive.shape[-1], size=(500, 6)), rng.integers(12, size=(500, 6))
    table = index_table(dynamics, 1, ages=np.arange(1025))
    exact = table.look_up(*seen)
    for lasts_a_step in (False, True):
        ages = rough_ages(dynamics, 1, "whittle", lasts_a_step)
        assert len(ages) < 150
        rough = index_table(dynamics, 1, ages=ages)
        lost = exact.max(axis=1) - exact[np.arange(500), rough.look_up(*seen).argmax(axis=1)]
        # A coarse grid can take an arm that is barely indexable for one that is not, and rank it by another index.
        share = 0.01 if rough.n_unindexable == table.n_unindexable else 0.1
        assert lost.mean() <= share * (exact.max(axis=1).mean() - exact.mean())
