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

from rmab_agents import RBStein, RoundRobinAgent, WhittleAgent, compare, fit, upper_bound
from rmab_agents.agents.loop import play
from rmab_agents.inference.learner import Learner
from rmab_agents.inference.priors import ArmPriors
from rmab_gym.families import FAMILIES

OTHERS = ["rb-stein-paper", "random", "myopic", "whittle"]
PLAIN, NOISY = {"unlabeled_prob": 0}, {"unlabeled_prob": 0.25, "contact_prob": 0.7}


def _shares(names, quick, n_seeds=30, others=OTHERS, **keywords):
    """In each span, the default's share of the bound with round robin's after it; then the others' second halves."""
    n_steps = 100 if quick else 1000
    spans = {
        "steps 1–100": np.s_[:100],
        "1–300": np.s_[:300],
        "whole run": np.s_[:],
        "second half": np.s_[n_steps // 2 :],
    }
    header("family, states", *spans, *others)
    for name in names[: 1 if quick else None]:
        make = partial(families.make, name, **keywords)
        result = compare(
            make, ["rb-stein", "round-robin", *others], steps=n_steps, seeds=2 if quick else n_seeds, jobs=-1
        )
        ours, robin, *rest = (rewards / result.bounds[:, None] for rewards in result.rewards.values())
        cells = [
            f"{mean_and_error(ours[:, span].mean(axis=1))} / {robin[:, span].mean():.3f}" for span in spans.values()
        ]
        row(name, *cells, *(f"{other[:, n_steps // 2 :].mean():.3f}" for other in rest))


def built_in(quick):
    """50 arms, budget 10, 1,000 steps, no unlabeled transitions."""
    _shares(list(families.BUILT_IN), quick, **PLAIN)


def other_families(quick):
    _shares([*families.TEN_STATES, *families.OTHERS], quick, **PLAIN)


def with_noise(quick):
    _shares(families.NAMES, quick, others=[], **NOISY)


def _true_curves(problem, n_ages):
    """The mean reward of a contact that reaches its arm: `[arms, last states, ages]`, or `[arms, ages]` on restart."""
    law = problem.unlabeled_law.T
    powers = np.stack([np.linalg.matrix_power(problem.passive, k) for k in range(n_ages + len(law))])
    paid = np.einsum("ars,kast,at->ark", problem.active, powers, problem.rewards[:, 1])
    curves = sum(chance[:, None, None] * paid[..., k : k + n_ages] for k, chance in enumerate(law))
    return curves[:, 0] if problem.contact == "restart" else curves


def _expected_shares(make_agent, name, seed, n_steps, keywords):
    """What each step's contacts were worth on average, as a share of the bound. The agent is shown none of this."""
    warnings.simplefilter("ignore", RuntimeWarning)
    env = families.make(name, seed, **keywords)
    problem, agent, obs, earned = env.unwrapped.problem, make_agent(env, seed), env.reset(seed=seed)[0], []
    worth = problem.contact_prob[:, None] * _true_curves(problem, n_steps)
    for step in play(agent, env, obs, n_steps):
        earned.append(step.action @ worth[np.arange(problem.n_arms), obs["age"].astype(int)])
        obs = step.observation
    return np.array(earned) / upper_bound(env)


def close_calls(quick):
    """Leads over round robin where it is hard to beat, with each contact scored at its expected reward."""
    seeds, n_steps = range(2 if quick else 100), 30 if quick else 300
    header("family, states", "rb-stein, steps 1–100", "1–300", "whittle, steps 1–100", "1–300")
    agents = RoundRobinAgent, RBStein, WhittleAgent
    for name, keywords in (("needles", PLAIN), ("growth, 4", PLAIN), ("growth, 4", NOISY)):
        run = partial(joblib.delayed(_expected_shares), name=name, n_steps=n_steps, keywords=keywords)
        robin, *others = (joblib.Parallel(-1)(run(agent, seed=seed) for seed in seeds) for agent in agents)
        leads = np.subtract(others, robin)
        cells = (mean_and_error(lead[:, :stop].mean(axis=1), 4) for lead in leads for stop in (100, 300))
        row(name + ", with noise" * (keywords is NOISY), *cells)


def run_time(quick):
    header("family, states", "seconds for one run")
    RBStein(families.make("growth, 2", 0)).learn(30)  # loads the compiled code
    for name in families.NAMES[: 1 if quick else None]:
        started = time.perf_counter()
        RBStein(families.make(name, 0, **PLAIN), seed=0).learn(50 if quick else 1000)
        row(name, f"{time.perf_counter() - started:.1f}")


def _closed(result, agent):
    late = late_rewards(result)
    return (late[agent] - late["random"]) / (result.bounds - late["random"])


def ready_made(quick):
    """The share of the distance from random to the bound that each agent closes, in steps 1,001 to 2,000."""
    agents = ["whittle", "rb-stein", "myopic", "round-robin"]
    header("problem", *agents, "rb-stein / round robin, reward in steps 1–100", "1–300")
    for name in ("circulant", "gilbert-elliott", "collapsing", "housing"):
        result = compare(name, [*agents, "random"], steps=50 if quick else 2000, seeds=2 if quick else 10, jobs=-1)
        ours, robin = result.rewards["rb-stein"], result.rewards["round-robin"]
        starts = (f"{ours[:, :stop].mean():.1f} / {robin[:, :stop].mean():.1f}" for stop in (100, 300))
        row(name, *(mean_and_error(_closed(result, agent), 2) for agent in agents), *starts)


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


class _CollapsingPrior:
    """The law from which the collapsing family really draws its arms."""

    log_density = None

    def draw(self, shape, rng):
        arms = FAMILIES["collapsing"].draw(rng, int(np.prod(shape)), 2)
        return np.concatenate([arms.passive, arms.active], axis=1).reshape(*shape, 4, 2)


def _told_the_prior(env, seed):
    """RB-Stein with the true prior in place of a learned one. Resampling alone then gives exact posterior draws."""
    agent = RBStein(env, seed, prior=None, svgd_steps=0, n_particles=64)
    prior = ArmPriors(_CollapsingPrior())
    agent._learner = Learner(agent._layout, agent.n_arms, prior, agent.settings, np.random.default_rng(seed))
    return agent


def true_prior(quick):
    agents = {"told": _told_the_prior, "random": "random"}
    result = compare("collapsing", agents, steps=50 if quick else 2000, seeds=2 if quick else 10, jobs=-1)
    print(f"Given the true prior, it closes {mean_and_error(_closed(result, 'told'), 2)} on the collapsing bandit.")


def few_arms(quick):
    """Six housing arms with one contact a step, over the whole run."""
    result = compare("housing", ["rb-stein", "random"], steps=50 if quick else 1000, seeds=10, jobs=-1, n_arms=6)
    header("span", "least lead over random, as a share of its reward", "mean lead")
    for span, start in (("whole run", 0), ("second half", result.rewards["random"].shape[1] // 2)):
        ours, random = (rewards[:, start:].mean(axis=1) for rewards in result.rewards.values())
        row(span, f"{(ours / random - 1).min():.3f}", f"{(ours / random - 1).mean():.3f}")


def one_contact(quick):
    """A budget of 1 for 50 arms."""
    _shares(["symmetric, 2", "growth, 4"], quick, n_seeds=10, budget=1)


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
    parallel, seeds = joblib.Parallel(-1), range(2 if quick else 30)
    header("arms", "steps", "entries of P0", "reward curve, ages 0 to 19")
    for name in [*families.BUILT_IN, "clusters", "unrelated", "own restart", "collapsing"][: 1 if quick else None]:
        for n_steps in (50,) if quick else (100, 1000):
            found = np.array(parallel(joblib.delayed(_agent_coverage)(name, seed, n_steps) for seed in seeds))
            row(name, n_steps, *(mean_and_error(column, 2) for column in found.T))
    print()
    header("arms", "the population's P0", "a plan's expected rewards")
    found = np.array(parallel(joblib.delayed(_log_coverage)(seed) for seed in range(1, 3 if quick else 21)))
    row("logs like the sample", *(mean_and_error(column, 2) for column in found.T))


if __name__ == "__main__":
    run_studies(
        __doc__,
        [
            built_in,
            other_families,
            with_noise,
            close_calls,
            run_time,
            every_agent,
            ready_made,
            true_prior,
            few_arms,
            one_contact,
            ppo,
            coverage,
        ],
    )
