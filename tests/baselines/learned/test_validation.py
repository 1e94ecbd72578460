"""A run ends with the loop check, and keeps the best policy that passes it."""

import dataclasses

import gymnasium as gym
import numpy as np
import pytest

import dpsgym
from dpsgym.agents.policy_agent import PolicyAgent
from dpsgym_baselines.learned.run import LearnedNothing, open_run
from dpsgym_baselines.learned.training import settings_for
from dpsgym_baselines.learned.validation import CheckedChoice

pytestmark = pytest.mark.usefixtures("empty_folder")


@pytest.fixture(scope="module")
def good():
    return dpsgym.make_agent("dpc", gym.make("dps/HotWaterPipe-v0")).policy


def holding(policy):
    """Return the policy with an output of 0, with which it holds the inputs."""
    weights, bias = policy.layers[-1]
    return dataclasses.replace(policy, layers=(*policy.layers[:-1], (0 * weights, 0 * bias)))


def scored(policy, steps, loss):
    about = {key: value for key, value in policy.about.items() if key != "margins"}
    return dataclasses.replace(policy, about=about | {"kept_at": steps, "validation_loss": loss})


def test_a_policy_that_passes_is_preferred_unless_its_loss_is_far_higher(good):
    problem = gym.make("dps/HotWaterPipe-v0").unwrapped.problem
    failing = scored(holding(good), 2, 1.0)
    kept = CheckedChoice(problem, [scored(good, 1, 1.4), failing]).best()
    assert (kept.about["kept_at"], PolicyAgent(problem, kept).margins) == (1, 1.0)
    assert "loop_failure" not in kept.about
    kept = CheckedChoice(problem, [scored(good, 1, 1.6), failing]).best()
    assert (kept.about["kept_at"], kept.about["margins"]) == (2, None)
    assert "keeps an offset" in kept.about["loop_failure"]


def test_a_run_whose_policy_fails_trains_on_the_failing_trials(good, tmp_path):
    untrimmed = {key: value for key, value in good.about.items() if key != "integrator"}
    weights, bias = good.layers[-1]
    biased = dataclasses.replace(
        good, about=untrimmed, layers=(*good.layers[:-1], (weights, bias + np.float32(0.05)))
    )
    asked = []

    def repair(failing):
        asked.append(failing)
        return good, 300

    with open_run(settings_for("HotWaterPipe", steps=200, validation_episodes=4), tmp_path) as run:
        run.validate(holding(good), 0)
        run.finish(biased, 200, repair)
    about = dpsgym.Policy.load(run.folder / "policy.npz").about
    assert len(asked) == 1
    assert set(asked[0]) <= set(run.loop_trials)
    assert (about["kept_at"], about["margins"], about["steps"]) == (300, 1.0, 300)


def test_a_run_that_learned_nothing_is_an_error_and_its_policy_is_refused(cli):
    settings = {"algo": "ppo", "steps": 512, "copies": 8, "batch_size": 32, "learning_rate": 1e-12}
    for _ in range(2):  # Repeating the command must not make the run look finished.
        with pytest.raises(LearnedNothing, match="Slab-operate-ppo-0 has learned nothing"):
            dpsgym.train("Slab", **settings)
    status, _, errors = cli("evaluate", "Slab", "--agent", "runs/Slab-operate-ppo-0/policy.npz")
    assert status != 0
    assert "unfinished" in errors


def test_an_older_policy_that_was_best_before_any_training_says_so(good):
    about = {key: value for key, value in good.about.items() if key != "kept_at"}
    policy = dataclasses.replace(good, about=about | {"curve": [[0, 1.0], [9, 2.0]]})
    problem = gym.make("dps/HotWaterPipe-v0").unwrapped.problem
    assert PolicyAgent(problem, policy).training.startswith("untrained")
