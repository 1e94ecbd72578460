"""A recorded data set replays in its environment."""

import gymnasium as gym
import minari
import numpy as np
import pytest
from pytest import approx

import dpsgym
from dpsgym.experiments.seeds import training_seed


@pytest.mark.slow
def test_a_data_set_replays_in_its_environment(cli, tmp_path, monkeypatch):
    limit = 'constraints={"Tr": [null, 330]}'
    request = "dataset", "PFR", "--agent", "pi", "--episodes", 2, "--set", limit, "--out", "data"
    assert cli(*request, "--action-noise", 0.1)[0] == 0
    monkeypatch.setenv("MINARI_DATASETS_PATH", str(tmp_path / "data"))
    data = minari.load_dataset("dpsgym/PFR/operate-pi-v0")
    env = data.recover_environment()
    episode = data[1]
    (about,) = data.storage.get_episode_metadata([1])
    agent = dpsgym.make_agent("pi", env)
    (obs, _) = env.reset(seed=int(about["seed"]))
    noises = []
    assert about["seed"] > 4_000_000
    for k, action in enumerate(episode.actions):
        noises += [action - agent.act(obs)] * bool(abs(action) < 1)
        obs, reward, _, _, info = env.step(action)
        assert obs.tolist() == episode.observations[k + 1].tolist()
        assert (reward, info["cost"]) == (episode.rewards[k], episode.infos["cost"][k + 1])
    assert (episode.infos["cost"].sum() > 0, np.std(noises)) == (True, approx(0.1, rel=0.3))
    hold = dpsgym.make_agent("hold", env)
    losses = [dpsgym.run_episode(env, hold, 2_000_000 + k).metrics.loss for k in range(10)]
    mean_return = -np.mean(losses) / env.unwrapped.problem.reward_scale
    assert minari.get_normalized_score(data, mean_return) == approx(0, abs=1e-6)
    status, _, errors = cli(*request)
    assert (status, "exists, and is kept" in errors) == (2, True)
    with pytest.raises(ValueError, match="Nothing is tuned or trained on shift"):
        dpsgym.dataset("PFR", "pi", scenario="shift")


@pytest.mark.usefixtures("empty_folder")
def test_a_data_set_takes_an_array_as_a_keyword():
    made = dpsgym.dataset("Slab", "pi", episodes=1, sensors={"T": np.array([0.25, 0.5])})
    recovered = minari.load_dataset(made.id).recover_environment()
    assert recovered.unwrapped.observation_names[:2] == ["T(0.25)", "T(0.5)"]


def test_a_data_set_can_hold_the_true_profiles(tmp_path):
    (episode,) = dpsgym.dataset("Slab", "pi", episodes=1, out=tmp_path, state_in_info=True)
    env = gym.make("dps/Slab-v0", state_in_info=True)
    env.reset(seed=training_seed(run=0, restart=1))
    profiles = [env.step(action)[4]["state"]["profiles"] for action in episode.actions]
    assert episode.infos["state"]["profiles"][1:] == approx(np.array(profiles))
