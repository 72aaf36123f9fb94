"""Time rmab-gym beside each peer, in one run. Needs the extra: pip install ".[peers]"

    python benchmarks/speed.py [--quick]

Each pair is timed in turn, several times over, after a warm-up that leaves out compilation. The ratio is that
of the best times. Where both sides compute the same thing, the results are checked to agree first.
"""

import argparse
import contextlib
import io
import platform
import time

import gymnasium as gym
import numpy as np
import torch

from rmab_agents import restart_indices, whittle_indices
from rmab_agents.inference.filter.running import RunningLikelihood
from rmab_agents.inference.fit.transport import SHARED_SVGD
from rmab_agents.inference.model.likelihood import KStepLikelihood
from rmab_agents.inference.model.priors import Dirichlet
from rmab_agents.inference.model.sightings import Counts, Sightings
from rmab_agents.inference.samplers.particles import ParticleSettings, move, one_thread

RNG = np.random.default_rng(0)


def peer_indices(transitions, rewards, discount):
    with np.errstate(), contextlib.redirect_stdout(io.StringIO()):  # its import changes NumPy's error state
        from markovianbandit import restless_bandit_from_P0P1_R0R1 as make_arm

        arms = zip(transitions, rewards, strict=True)
        return np.array([make_arm(*both, *paid).whittle_indices(discount=discount) for both, paid in arms])


def random_actions(shape, budget):
    return (RNG.random(shape).argsort(axis=-1) < budget).astype(np.int8)


def env_step(n_arms):
    """The peer moves each arm with one `rng.choice`, and is spared unlabeled transitions and observations."""
    env = gym.make("RMAB-CRE-v0", n_arms=n_arms, budget=n_arms // 10, horizon=10**7)
    env.reset(seed=0)
    problem, actions = env.unwrapped.problem, random_actions((50, n_arms), n_arms // 10)
    matrices, states = np.stack([problem.passive, problem.active], axis=1), [0] * n_arms

    def loop():
        for action in actions:
            reward = 0.0
            for arm in range(n_arms):
                reward += problem.rewards[arm, action[arm], states[arm]]
                states[arm] = RNG.choice(4, p=matrices[arm, action[arm], states[arm]])

    return lambda: [env.step(action) for action in actions], loop


def vector_env(n_copies):
    actions = random_actions((50, n_copies, 50), 10)

    def stepper(mode):
        envs = gym.make_vec("RMAB-CRE-v0", n_copies, vectorization_mode=mode, horizon=10**7)
        envs.reset(seed=0)
        return lambda: [envs.step(action) for action in actions]

    return stepper("vector_entry_point"), stepper("sync")


def restart(n_arms):
    curves = 10 - 9 * RNG.uniform(0.85, 0.99, (n_arms, 1)) ** np.arange(50)
    wait = np.eye(50, k=1)
    wait[-1, -1] = 1
    arms = [(wait, np.eye(50)[[0] * 50])] * n_arms, [(0 * curve, curve) for curve in curves], 0.999999
    np.testing.assert_allclose(restart_indices(curves), peer_indices(*arms), atol=1e-3)
    return lambda: restart_indices(curves), lambda: peer_indices(*arms)


def general(n_arms):
    arms = RNG.dirichlet(np.ones(10), (n_arms, 2, 10)), RNG.random((n_arms, 2, 10)), 1.0
    np.testing.assert_allclose(whittle_indices(*arms), peer_indices(*arms), atol=1e-8)
    return lambda: whittle_indices(*arms), lambda: peer_indices(*arms)


def svgd(n_arms):
    """A Dirichlet(5) prior and counts at gaps 1 to 30, in float64, with RMSprop and a median bandwidth.

    BlackJAX gets the likelihood in two forms, with matrix and with elementwise products, and the faster counts.
    """
    import blackjax
    import jax
    import jax.numpy as jnp
    import optax

    jax.config.update("jax_enable_x64", True)
    table = 1.0 + RNG.poisson(1, (n_arms, 30, 4))
    arm, gap, state = np.indices(table.shape).reshape(3, -1)
    counts = Counts.of(n_arms, np.stack([arm, 0 * arm, gap, state], axis=1), table.ravel())
    prior, settings = Dirichlet(np.full((4, 4), 5.0)), ParticleSettings(svgd_steps=40, learning_rate=0.1)
    start = prior.draw((n_arms, 16), RNG)

    def log_likelihood(theta, counts, product):
        _, laws = jax.lax.scan(lambda law, _: (product(law, theta), law), theta[0], length=30)
        return (counts * jnp.log(laws)).sum()

    def peer(product):
        def log_density(logits, counts):
            logs = jax.nn.log_softmax(logits.reshape(4, 4))
            return log_likelihood(jnp.exp(logs), counts, product) + 5 * logs.sum()

        @jax.jit
        @jax.vmap
        def run(logits, counts):
            sampler = blackjax.svgd(jax.grad(lambda point: log_density(point, counts)), optax.rmsprop(0.1))
            first = sampler.init(logits, {"length_scale": jnp.array(1.0)})
            return jax.lax.scan(lambda state, _: (sampler.step(state), None), first, length=40)[0].particles

        return lambda: run(logits, on_device).block_until_ready()

    def as_the_agent_does():
        with one_thread():
            move(start.copy(), counts, lambda _: prior.log_density, settings, np.arange(n_arms))

    np.testing.assert_allclose(
        KStepLikelihood(counts)(torch.tensor(start))[0, 0], log_likelihood(start[0, 0], table[0], jnp.matmul)
    )
    logits, on_device = jnp.log(start).reshape(n_arms, 16, 16), jnp.array(table)
    return as_the_agent_does, peer(jnp.matmul), peer(lambda law, theta: (law[:, None] * theta).sum(axis=0))


def shared_svgd(n_arms):
    """The default path: 256 particles that all arms share, the RBF kernel, and 30 sightings of each arm.

    An arm may be drawn anew between sightings, so the likelihood is a forward pass. It joins the particles, and
    BlackJAX asks for one particle's gradient at a time, so it is handed each one's row of the joint gradient.
    """
    import blackjax
    import jax
    import jax.numpy as jnp
    import optax

    jax.config.update("jax_enable_x64", True)
    gaps, states, hazard = RNG.integers(30, size=(n_arms, 30)), RNG.integers(4, size=(n_arms, 30)), 0.01
    arm, periods = np.arange(n_arms).repeat(30), (gaps + 1).cumsum(axis=1)
    sightings = Sightings(arm, 0 * arm, gaps.ravel(), states.ravel(), periods.ravel())
    likelihood, prior = RunningLikelihood(sightings, n_arms), Dirichlet(np.full((4, 4), 5.0))
    start, weights = prior.draw((256,), RNG), np.full((1, 2, 256), 1 / 256)
    fixed = [torch.tensor(part) for part in (np.zeros((4, 4)), np.zeros(len(arm)), np.float64(hazard), weights)]
    keeps = (1 - hazard) ** (gaps + 1)

    def our_fit(theta):
        return likelihood(theta.permute(1, 2, 0).log(), *fixed, moves=False)

    def their_fit(theta):
        laws = jax.lax.scan(lambda law, _: ((law[..., None] * theta).sum(axis=1), law), theta[:, 0], length=30)[1]

        def sight(held, seen):
            gap, state, keep = seen
            held = (keep[:, None] * held + (1 - keep[:, None]) / 256) * laws[gap, :, state]
            return held / held.sum(axis=1, keepdims=True), jnp.log(held.sum(axis=1)).sum()

        return jax.lax.scan(sight, jnp.full((n_arms, 256), 1 / 256), (gaps.T, states.T, keeps.T))[1].sum()

    def their_density(logits):
        logs = jax.nn.log_softmax(logits.reshape(-1, 4, 4))
        return 256 * their_fit(jnp.exp(logs)) / 10 + 5 * logs.sum()

    def own_row(point, particles, gradients):
        return gradients[jnp.abs(particles[:, 0] - point[0]).argmin()]

    @jax.jit
    def run(logits):
        sampler = blackjax.svgd(own_row, optax.rmsprop(0.1))

        def step(state, _):
            return sampler.step(
                state, particles=state.particles, gradients=jax.grad(their_density)(state.particles)
            ), None

        first = sampler.init(logits, {"length_scale": jnp.array(1.0)})
        return jax.lax.scan(step, first, length=SHARED_SVGD.svgd_steps)[0].particles

    def as_the_fit_does():
        with one_thread():
            SHARED_SVGD.sample(
                lambda theta: prior.log_density(theta[None])[0] + our_fit(theta) / 10, torch.tensor(start)
            )

    np.testing.assert_allclose(our_fit(torch.tensor(start)), their_fit(jnp.array(start)))
    logits = jnp.log(start).reshape(256, 16)
    return as_the_fit_does, lambda: run(logits).block_until_ready()


JOBS = [
    ("env.step, {} arms", env_step, 100, "a per-arm rng.choice loop"),
    ("env.step, {} arms", env_step, 1000, "a per-arm rng.choice loop"),
    ("vector env, {} × 50 arms", vector_env, 64, "SyncVectorEnv"),
    ("restart indices, {} arms × 50 ages", restart, 1000, "markovianbandit-pkg"),
    ("general indices, {} arms × 10 states", general, 1000, "markovianbandit-pkg"),
    ("15 SVGD steps on shared particles, {} arms", shared_svgd, 100, "BlackJAX"),
    ("15 SVGD steps on shared particles, {} arms", shared_svgd, 2000, "BlackJAX"),
    ("40 SVGD steps on each arm's particles, {} arms", svgd, 100, "BlackJAX"),
    ("40 SVGD steps on each arm's particles, {} arms", svgd, 2000, "BlackJAX"),
]


def seconds(function):
    started = time.perf_counter()
    function()
    return time.perf_counter() - started


def main():
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("--quick", action="store_true", help="a tenth of the sizes")
    parser.add_argument("--only", default="", help="run the jobs whose name holds this text")
    flags = parser.parse_args()
    print(f"{platform.machine()}, Python {platform.python_version()}, Torch {torch.__version__}\n")
    print("| job | beside | ours | theirs | ratio |\n|---|---|---|---|---|")
    for name, prepare, full_size, peer in JOBS:
        if flags.only in name:
            size = full_size // 10 if flags.quick else full_size
            sides = prepare(size)
            best = np.min([[seconds(side) for side in sides] for _ in range(6)][1:], axis=0)
            ours, theirs = best[0], best[1:].min()
            times = f"{ours * 1e3:,.1f} ms | {theirs * 1e3:,.0f} ms | {theirs / ours:,.1f}×"
            print(f"| {name.format(f'{size:,}')} | {peer} | {times} |", flush=True)


if __name__ == "__main__":
    main()
