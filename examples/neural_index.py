"""A deep agent on 50 hidden arms. For its curves, run: tensorboard --logdir runs"""

import gymnasium as gym
from stable_baselines3.common.env_util import make_vec_env
from stable_baselines3.common.evaluation import evaluate_policy

from rmab_agents import NeuralIndexAgent, upper_bound

ENV, HORIZON = "rmab_gym:RMAB-CRE-v0", 300
env = gym.make(ENV, horizon=HORIZON)
agent = NeuralIndexAgent(env, seed=0, tensorboard_log="runs").learn(600, log_interval=10)
agent.save("neural.npz")

episode_reward, _ = evaluate_policy(agent, make_vec_env(ENV, seed=1, env_kwargs={"horizon": HORIZON}), 1)
print(f"{episode_reward / HORIZON / upper_bound(env):.2f} of the upper bound (simulated)")
