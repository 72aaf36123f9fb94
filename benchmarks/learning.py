"""How well the agents learn, on simulated arms. The defaults were tuned on seeds from 1000; these start at 0."""

import time
import warnings
from functools import partial

import families
import gymnasium as gym
import joblib
import numpy as np
import simulated_logs
from common import header, late_rewards, mean_and_error, row, run_studies

from rmab_agents import NeuralIndexAgent, RBStein, backtest, compare, fit
from rmab_gym.families import FAMILIES


def restart_families(quick):
    """Shares of the bound over a whole run: 50 arms, budget 10, 1,000 steps, no unlabeled transitions."""
    agents = ["rb-stein", "rb-stein-paper", "round-robin", "random", "myopic", "whittle"]
    header("family, states", "rb-stein, steps 1–100", *agents)
    for name in families.NAMES[: 1 if quick else None]:
        make = partial(families.make, name, unlabeled_prob=0)
        result = compare(make, agents, steps=100 if quick else 1000, seeds=2 if quick else 5, jobs=-1)
        ours, *others = (rewards / result.bounds[:, None] for rewards in result.rewards.values())
        start = f"{ours[:, :100].mean():.3f} / {others[1][:, :100].mean():.3f}"
        row(name, start, mean_and_error(ours.mean(axis=1)), *(f"{other.mean():.3f}" for other in others))


def _true_curves(problem, n_ages):
    """The mean reward of a contact that reaches its arm: `[arms, last states, ages]`, or `[arms, ages]` on restart."""
    law = problem.unlabeled_law.T
    powers = np.stack([np.linalg.matrix_power(problem.passive, k) for k in range(n_ages + len(law))])
    paid = np.einsum("ars,kast,at->ark", problem.active, powers, problem.rewards[:, 1])
    curves = sum(chance[:, None, None] * paid[..., k : k + n_ages] for k, chance in enumerate(law))
    return curves[:, 0] if problem.contact == "restart" else curves


def run_time(quick):
    header("family, states", "seconds for one run")
    RBStein(families.make("growth, 2", 0)).learn(30)  # loads the compiled code
    for name in families.NAMES[: 1 if quick else None]:
        started = time.perf_counter()
        RBStein(families.make(name, 0, unlabeled_prob=0), seed=0).learn(50 if quick else 1000)
        row(name, f"{time.perf_counter() - started:.1f}")


def every_agent(quick):
    """Reward per step over a whole run of 1,000 steps, with 50 arms, on seeds 0 to 4."""
    everyone = [
        "rb-stein",
        "rb-stein-paper",
        "uc-whittle",
        "wiql",
        "round-robin",
        "random",
        "lp-update",
        "whittle",
        "myopic",
    ]
    header("problem", "bound", *everyone)
    for name in ("circulant", "three-state", "gilbert-elliott", "collapsing", "housing"):
        is_seen = FAMILIES[name].observability == "full"
        agents = [agent for agent in everyone if is_seen or agent not in ("uc-whittle", "wiql", "lp-update")]
        result = compare(name, agents, steps=50 if quick else 1000, seeds=2 if quick else 5, jobs=-1)
        cells = (f"{result.rewards[agent].mean():.2f}" if agent in agents else "" for agent in everyone)
        row(name, f"{result.bound:.2f}", *cells)


def ppo(quick):
    """The instance of examples/ppo_beside_rb_stein.py."""
    env = gym.make("RMAB-CRE-v0", n_arms=8, budget=2)
    agents, n_steps = ["ppo", "rb-stein", "round-robin", "random", "whittle"], 512 if quick else 50_000
    result = compare(env, agents, steps=100 if quick else 2000, seeds=2 if quick else 4, ppo_steps=n_steps, jobs=-1)
    header("agent", "reward per step", "share of bound")
    for name, late in late_rewards(result).items():
        row(name, mean_and_error(late, 2), f"{late.mean() / result.bounds.mean():.3f}")


def _covered(estimate, truth):
    return ((estimate[1] <= truth) & (truth <= estimate[2]))[(truth > 1e-3) & (np.ptp(estimate, axis=0) > 0)].mean()


def _agent_coverage(name, seed, n_steps):
    warnings.simplefilter("ignore", RuntimeWarning)
    env = families.make(name, seed) if name in families.NAMES else gym.make("RMAB-v0", family=name, instance_seed=seed)
    problem = env.unwrapped.problem
    summary = RBStein(env, seed=seed).learn(n_steps).posterior(n_ages=20)
    curves = _true_curves(problem, 20)
    return _covered(np.array(summary.passive), problem.passive), _covered(np.array(summary.curves), curves)


def _log_coverage(seed):
    log, passive, active = simulated_logs.farms(np.random.default_rng(seed))
    model = fit(log, time="day", seed=seed)
    contacts = model.plan(60)
    arms, gaps = (contacts["arm"].astype(int), int(contacts.attrs["date"]) - contacts["last_contact"].astype(int) - 1)
    truth = [
        active[arm, 0] @ np.linalg.matrix_power(passive[arm], gap) @ [1, 4, 9]
        for arm, gap in zip(arms, gaps, strict=True)
    ]
    intervals = contacts[["expected_reward", "reward_low", "reward_high"]].to_numpy().T
    return _covered(model.population[:, :3], passive.mean(axis=0)), _covered(intervals, np.array(truth))


def coverage(quick):
    """How often the 90% intervals hold the truth. Entries below 0.001 are left out: no interval reaches 0."""
    parallel, seeds = joblib.Parallel(-1), range(2 if quick else 10)
    header("arms", "entries of P0, 100 steps", "reward curve", "entries of P0, 1,000 steps", "reward curve")
    for name in [*families.BUILT_IN, "clusters", "unrelated", "own restart", "collapsing"][: 1 if quick else None]:
        run = partial(joblib.delayed(_agent_coverage), name)
        found = np.hstack([parallel(run(seed, n) for seed in seeds) for n in ((20, 50) if quick else (100, 1000))])
        row(name, *(mean_and_error(column, 2) for column in found.T))
    print()
    header("arms", "the population's P0", "a plan's expected rewards")
    found = np.array(parallel(joblib.delayed(_log_coverage)(seed) for seed in range(1, 3 if quick else 21)))
    row("logs like the sample", *(mean_and_error(column, 2) for column in found.T))


def _log_losses(n_kinds, seed):
    log = simulated_logs.kinds(np.random.default_rng(seed), n_kinds)
    return [backtest(log, contact="none", svgd_steps=n_steps).log_loss["model"] for n_steps in (None, 0)]


def svgd(quick):
    """Held-out log loss on ten logs of each sort, with the particles moved and left at the Gaussian's draws."""
    header("kinds of arm", "default", "the rise with `svgd_steps=0`")
    for n_kinds in (3, 6, 300):
        run = partial(joblib.delayed(_log_losses), n_kinds)
        moved, gaussian = np.transpose(joblib.Parallel(-1)(run(seed) for seed in range(2 if quick else 10)))
        row(n_kinds, f"{moved.mean():.3f}", mean_and_error(gaussian - moved, 4))


def deep(quick):
    """Shares of the bound in 1,000 steps that follow training, at each size. Each is the mean of seeds 0 to 2."""
    header("problem, arms", "neural-index, 10,000 steps", "ppo, 20,000 steps", "round-robin")
    for problem, n_arms in (
        ("RMAB-CRE-v0", 50),
        ("circulant", 50),
        ("circulant", 20),
        ("circulant", 10),
        ("circulant", 5),
    ):
        n_steps = 100 if quick else 10_000
        agents = {"ours": partial(_trained, n_steps), "ppo": "ppo", "robin": "round-robin"}
        result = compare(problem, agents, n_arms=n_arms, seeds=3, ppo_steps=2 * n_steps, jobs=-1)
        row(
            f"{problem}, {n_arms}",
            *(mean_and_error(rewards.mean(axis=1) / result.bounds, 2) for rewards in result.rewards.values()),
        )


def _trained(n_steps, env, seed):
    return NeuralIndexAgent(env, seed).learn(n_steps)


if __name__ == "__main__":
    run_studies(__doc__, [restart_families, run_time, every_agent, ppo, deep, coverage, svgd])
