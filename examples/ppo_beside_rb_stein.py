"""PPO and RB-Stein in one TensorBoard. It takes under a minute; then run: tensorboard --logdir runs"""

import gymnasium as gym
from stable_baselines3 import PPO
from stable_baselines3.common.env_util import make_vec_env
from stable_baselines3.common.evaluation import evaluate_policy
from stable_baselines3.common.vec_env import VecNormalize

from rmab_agents import RandomAgent, RBStein

ENV, SIZES = "rmab_gym:RMAB-CRE-v0", {"n_arms": 8, "budget": 2, "horizon": 200}
PPO_STEPS, STEIN_STEPS = 40_000, 1000

# A contact's effect fades within a few steps, so a short discount and normalised rewards suit PPO.
copies = VecNormalize(make_vec_env(ENV, 16, env_kwargs=SIZES), norm_obs=False, gamma=0.9)
ppo = PPO(
    "MultiInputPolicy",
    copies,
    n_steps=64,
    batch_size=512,
    learning_rate=1e-3,
    gamma=0.9,
    seed=0,
    tensorboard_log="runs",
)
env = gym.make(ENV, **SIZES)
agents = {
    f"PPO after {PPO_STEPS:,} steps": ppo.learn(PPO_STEPS),
    f"RB-Stein after {STEIN_STEPS:,} steps": RBStein(env, seed=0, tensorboard_log="runs").learn(STEIN_STEPS),
    "random": RandomAgent(env, seed=0),
}

scores = {}
for name, agent in agents.items():
    episode_reward, _ = evaluate_policy(agent, make_vec_env(ENV, seed=1, env_kwargs=SIZES), deterministic=False)
    scores[name] = episode_reward / SIZES["horizon"]
    print(f"{name}: {scores[name]:.2f} per step (simulated)")
