"""Stabilise the catalytic rod by LQR on its linearisation. It needs: pip install control"""

import control
import gymnasium as gym
import numpy as np

import dpsgym

env = gym.make("dps/CatalyticRod-v0", scenario="paper", sensors="full", setpoints=[[0, 0.0]])
problem = env.unwrapped.problem
steady = dpsgym.steady_state(problem.plant, setpoints=0.0)
# With the solver's own intervals, the states stand at the nodes that "full" reads.
model = dpsgym.linearise(problem.plant, steady, intervals=len(problem.sensors.points) - 1)
system = control.c2d(model.to_control(), problem.sample_time)
gain, _, _ = control.dlqr(system, model.C.T @ model.C + 1e-9 * np.eye(len(model.A)), 1e-2)


class LQR:
    def reset(self):
        pass

    def act(self, obs):
        distance = problem.read(obs).points - steady.at(model.grid.nodes).ravel()
        return problem.action(steady.inputs - gain @ distance[model.state_entries])


episode = dpsgym.run_episode(env, LQR())
print(f"open loop: slowest eigenvalue {model.eigenvalues[0].real:+.4f}")
print(f"closed loop: ISM {episode.metrics.ism:.4f}, last output {episode.outputs[-1, 0]:.1e}")
