import numpy as np
import pytest
import torch

from rmab_agents import mirror_svgd, projected_svgd
from rmab_agents.inference.model.likelihood import KStepLikelihood
from rmab_agents.inference.model.priors import ArmPriors, Dirichlet, LogitNormal
from rmab_agents.inference.model.sightings import Counts
from rmab_agents.inference.samplers import kernels, stepping
from rmab_agents.inference.samplers.metropolis import metropolis
from rmab_agents.inference.samplers.particles import resample

ALPHA = torch.tensor([[5.0, 2, 1, 8], [20, 10, 3, 3]], dtype=torch.float64)
MEAN = ALPHA / ALPHA.sum(dim=1, keepdim=True)


def dirichlet(theta):
    return ((ALPHA - 1) * theta.log()).sum(dim=(-2, -1))


def start(*shape, n_states=4):
    return torch.tensor(np.random.default_rng(0).dirichlet(np.full(n_states, 2.0), (*shape, 2)))


def test_one_mirrored_particle_ends_at_the_mean():
    torch.testing.assert_close(mirror_svgd(dirichlet, start(1), 300)[0], MEAN, atol=1e-3, rtol=0)


def test_one_projected_particle_ends_at_the_mode():
    mode = (ALPHA - 1) / (ALPHA - 1).sum(dim=1, keepdim=True)
    torch.testing.assert_close(projected_svgd(dirichlet, start(1), 500)[0], mode, atol=2e-3, rtol=0)


@pytest.mark.parametrize("kernel", ["imq", "rbf"])
def test_a_hundred_particles_have_a_dirichlets_mean_and_spread(kernel):
    moved = mirror_svgd(dirichlet, start(100), 500, kernel=kernel)
    spread = (MEAN * (1 - MEAN) / (ALPHA.sum(dim=1, keepdim=True) + 1)).sqrt()
    torch.testing.assert_close(moved.mean(dim=0), MEAN, atol=0.01, rtol=0)
    torch.testing.assert_close(moved.std(dim=0), spread, atol=0, rtol=0.15)


@pytest.mark.parametrize("kernel", ["imq", "rbf"])
@pytest.mark.parametrize("n_particles", [2, 7, 16, 32])
def test_the_direction_is_the_formula_differentiated_by_autograd(kernel, n_particles):
    logits, score = start(n_particles).log().requires_grad_(), start(n_particles).flip(0) - 0.3
    theta = logits.softmax(dim=-1)
    fixed = theta.detach()
    distances = (theta[:, None] - fixed[None]).square().sum(dim=(2, 3))
    scaled = distances / torch.pdist(fixed.flatten(1)).square().median()
    values = (1 + scaled) ** -0.5 if kernel == "imq" else (-scaled).exp()
    repulsion = [torch.autograd.grad(column.sum(), logits, retain_graph=True)[0].sum(dim=0) for column in values.T]
    expected = torch.einsum("ij,irs->jrs", values.detach(), score) + torch.stack(repulsion)
    inside = (array.permute(1, 2, 0)[None].contiguous() for array in (fixed, score))
    torch.testing.assert_close(kernels.mirrored_direction(*inside, kernel)[0].permute(2, 0, 1), expected)


@pytest.mark.parametrize("n_particles", [16, 32])
def test_the_compiled_step_is_the_one_in_torch(n_particles, monkeypatch):
    particles = start(3, n_particles)
    assert stepping.applies_to(particles.movedim(1, -1), "imq")
    compiled = mirror_svgd(dirichlet, particles, 12)
    monkeypatch.setattr(stepping, "applies_to", lambda theta, kernel: False)
    torch.testing.assert_close(compiled, mirror_svgd(dirichlet, particles, 12))


def test_problems_in_a_batch_do_not_interact():
    particles = start(2, 3, 8)
    torch.testing.assert_close(mirror_svgd(dirichlet, particles, 10)[1, 2], mirror_svgd(dirichlet, particles[1, 2], 10))


@pytest.mark.parametrize("sampler", [mirror_svgd, projected_svgd])
def test_equal_particles_on_the_boundary_stay_finite_in_single_precision(sampler):
    particles = torch.eye(4)[:2].repeat(5, 1, 1)
    with torch.no_grad():
        moved = sampler(dirichlet, particles)
    assert moved.dtype == torch.float32
    torch.testing.assert_close(moved.sum(dim=-1), torch.ones(5, 2))
    assert particles[0, 0, 0] == 1


class TestTwoStatePosterior:
    """Three ways to sample it, each against a fine grid."""

    sightings = ((0, 0, 0, 14), (0, 0, 1, 5), (1, 0, 0, 3), (1, 0, 1, 6), (0, 2, 1, 9), (0, 2, 0, 8), (1, 6, 0, 4))
    counts = Counts.of(1, np.array([(0, *row[:3]) for row in sightings]), np.array([row[3] for row in sightings]))
    prior = Dirichlet(np.ones((2, 2)))

    def check(self, draws, tolerance):
        up, down = np.meshgrid(*[np.linspace(0.001, 0.999, 400)] * 2)
        weight = np.ones_like(up)
        for origin, gap, state, count in self.sightings:
            limit = up / (up + down)
            high = limit + (origin - limit) * (1 - up - down) ** (gap + 1)
            weight *= (high if state else 1 - high) ** count
        for grid, found in ((up, draws[:, 0, 1]), (down, draws[:, 1, 0])):
            mean = np.average(grid, weights=weight)
            assert found.mean() == pytest.approx(mean, abs=0.015)
            assert found.std() == pytest.approx(np.average((grid - mean) ** 2, weights=weight) ** 0.5, rel=tolerance)

    def test_by_mirrored_svgd(self):
        self.check(mirror_svgd(KStepLikelihood(self.counts), start(1, 100, n_states=2), 400)[0].numpy(), 0.1)

    def test_by_resampling(self):
        rng = np.random.default_rng(0)
        particles = self.prior.draw((1, 1000), rng)
        for _ in range(5):
            resample(particles, self.counts, ArmPriors(self.prior), rng)
        self.check(particles[0], 0.1)

    def test_by_metropolis(self):
        starts = np.full((1, 64, 2, 2), 0.5)
        self.check(metropolis(starts, self.counts, self.prior.log_density, np.eye(2), np.random.default_rng(0))[0], 0.1)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ((dirichlet, torch.ones(3, 2, 4)), "sum to 1"),
        ((dirichlet, torch.ones(4) / 4), r"\[..., n, rows, states\]"),
        ((lambda theta: dirichlet(theta.detach()), start(3)), "no gradient"),
        ((torch.sum, start(3)), "one value for each particle"),
        ((lambda theta: (-theta).sqrt().sum(dim=(1, 2)), start(3)), "not finite"),
    ],
)
def test_wrong_input_is_named(arguments, message):
    with pytest.raises(ValueError, match=message):
        mirror_svgd(*arguments)


def test_resampling_from_the_common_prior_reaches_each_arms_own():
    common, own = (
        LogitNormal(np.zeros((2, 2)), np.eye(2)),
        LogitNormal(np.array([[[0, 1.0]] * 2, [[0, -1]] * 2]), np.eye(2) / 8),
    )
    rng = np.random.default_rng(0)
    particles = common.draw((2, 500), rng)
    for _ in range(8):
        resample(particles, Counts.of(2), ArmPriors(common, own), rng)
    odds = np.log(particles[..., 0, 1] / particles[..., 0, 0])
    np.testing.assert_allclose([odds.mean(axis=1), odds.std(axis=1)], [[1, -1], [0.5, 0.5]], atol=0.08)
