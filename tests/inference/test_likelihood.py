import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st

from rmab_agents.inference.model.likelihood import KStepLikelihood, SharedDraws
from rmab_agents.inference.model.sightings import Counts, Layout

SIGHTINGS = st.lists(
    st.tuples(st.integers(0, 2), st.integers(0, 2), st.integers(0, 5000) | st.integers(0, 4), st.integers(0, 2)),
    max_size=25,
)
LAYOUTS = st.sampled_from([Layout(3, "restart", True), Layout(3, "restart"), Layout(3, "none"), Layout(3, "learned")])


def particles(n_rows, n_particles, n_arms=3):
    return torch.tensor(
        np.random.default_rng(0).dirichlet(np.ones(3), (n_arms, n_particles, n_rows)), requires_grad=True
    )


def counts_of(layout, sightings):
    return Counts.of(3).plus(layout.records(*np.array(sightings, int).reshape(-1, 4).T))


@given(SIGHTINGS, LAYOUTS, st.booleans())
def test_the_likelihood_is_a_sum_over_matrix_powers(sightings, layout, compiled):
    sightings = [row for row in sightings if row[2] > 0 or not layout.restarts_to_zero]
    theta = particles(layout.n_rows, 2)
    passive, active = layout.matrices(theta.detach().numpy())
    expected = np.zeros((3, 2))
    for arm, last, gap, state in sightings:
        law = active[arm] @ np.linalg.matrix_power(passive[arm], gap)
        expected[arm] += np.log(law[:, last % law.shape[1], state])
    found = KStepLikelihood(counts_of(layout, sightings), compiled=compiled)(theta)
    np.testing.assert_allclose(found.detach(), expected, atol=1e-9)


@given(SIGHTINGS, LAYOUTS, st.sampled_from([1, 16, 19]))
def test_the_compiled_gradient_is_plain_autograds(sightings, layout, n_particles):
    counts, theta = counts_of(layout, sightings), particles(layout.n_rows, n_particles)
    fused, plain = KStepLikelihood(counts), KStepLikelihood(counts, compiled=False)
    (expected,) = torch.autograd.grad(plain(theta).sum(), theta)
    for function in (fused, fused.tangent):
        torch.testing.assert_close(torch.autograd.grad(function(theta).sum(), theta)[0], expected)


@pytest.mark.parametrize("compiled", [True, False])
def test_gradcheck(compiled):
    counts = counts_of(Layout(3, "learned"), [(0, 0, 0, 1), (0, 2, 5, 0), (0, 2, 5, 0), (0, 2, 12, 2), (2, 1, 37, 1)])
    assert torch.autograd.gradcheck(KStepLikelihood(counts, compiled=compiled), particles(6, 2))


@pytest.mark.parametrize("n_arms", [3, 500])  # a dense table of counts, and a sparse one
def test_shared_draws_give_each_arm_its_own_likelihood(n_arms):
    counts = Counts.of(n_arms, np.random.default_rng(0).integers([n_arms, 3, 200, 3], size=(4 * n_arms, 4)))
    draws = particles(3, 5, n_arms=1)
    torch.testing.assert_close(SharedDraws(counts)(draws[0]), KStepLikelihood(counts)(draws.expand(n_arms, -1, -1, -1)))


def test_counts_merge_and_select():
    counts = Counts.of(4, np.array([[3, 0, 9, 1], [1, 0, 2, 0]])).plus(np.array([[3, 0, 9, 1], [0, 1, 1, 1]]))
    chosen = counts.select(np.array([1, 2, 3]))
    assert (chosen.records.tolist(), chosen.weights.tolist()) == ([[0, 0, 2, 0], [2, 0, 9, 1]], [1, 2])


def test_sightings_that_do_not_fit_the_particles_never_reach_the_compiled_pass():
    with pytest.raises(ValueError, match="do not fit"):
        KStepLikelihood(Counts.of(3, np.array([[0, 0, 1, 3]])))(particles(3, 2))
