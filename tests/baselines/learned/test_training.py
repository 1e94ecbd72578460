"""Training improves a policy, and survives interruptions."""

import importlib.util

import numpy as np
import pytest
from pytest import approx
from stable_baselines3 import SAC

import dpsgym
from dpsgym_baselines.learned.features import Features
from dpsgym_baselines.learned.training import settings_for
from tests.helpers.runs import BRIEF, SMALL

SHORT = {"scenario": "operate", "episodes": 2, "seeds": "validation"}


def interrupting(share):
    def interrupt(done, total):
        if done > share * total:
            raise KeyboardInterrupt

    return interrupt


@pytest.mark.parametrize("algo", BRIEF)
def test_brief_training_improves_the_policy_and_survives_an_interruption(algo, tmp_path):
    settings = {"algo": algo, "validations": 4, "validation_episodes": 8, **BRIEF[algo]}
    seen = []
    settings["scenario"] = "track"
    with pytest.raises(KeyboardInterrupt):
        dpsgym.train("Slab", tmp_path, interrupting(0.6), **settings)
    path = dpsgym.train("Slab", tmp_path, lambda done, _: seen.append(done), **settings)
    assert seen[0] > 0.45 * settings["steps"]
    about = dpsgym.Policy.load(path).about
    losses = [loss for _, loss in about["curve"]]
    assert about["validation_loss"] <= 1.5 * min(losses)
    assert min(losses) < 0.6 * losses[0]
    (result,) = dpsgym.evaluate("Slab", str(path), scenario="track", seeds="validation", episodes=8)
    assert result.ism == approx(about["validation_ism"], rel=1e-3)
    assert {"curve.png", "settings.json", "tensorboard"} <= {
        file.name for file in path.parent.iterdir()
    }
    with pytest.raises(ValueError, match=r"other settings \(learning_rate\)"):
        dpsgym.train("Slab", tmp_path, learning_rate=0.1, **settings)


@pytest.mark.parametrize("algo", BRIEF)
def test_the_plain_method_is_only_for_setpoints_that_jump(algo):
    scenarios = "track", "robust", "operate", "economise"
    usual = [settings_for("SolarField", algo=algo, scenario=name) for name in scenarios]
    assert [settings.method for settings in usual] == ["plain", "plain", "memory", "memory"]
    assert usual[-1].previews  # or it would not see the forecast


@pytest.mark.parametrize(("algo", "steps"), [("ppo", 150_000), ("sac", 30_000)])
@pytest.mark.slow
def test_the_memory_method_learns_to_use_the_preview_across_an_interruption(algo, steps, tmp_path):
    task = {"scenario": "operate", "seeds": "validation", "episodes": 8}
    settings = {"scenario": "operate", "algo": algo, "steps": steps, "validation_episodes": 8}
    with pytest.raises(KeyboardInterrupt):
        dpsgym.train("HeatExchanger", tmp_path, interrupting(0.4), **settings)
    path = dpsgym.train("HeatExchanger", tmp_path, **settings)
    learned, pid = dpsgym.evaluate("HeatExchanger", [str(path), "pid"], **task)
    assert learned.loss == approx(dpsgym.Policy.load(path).validation_loss, rel=1e-3)
    assert learned.loss < pid.loss


def test_sac_learns_on_after_two_interruptions(tmp_path, monkeypatch):
    # The run is too brief to improve its policy.
    monkeypatch.setattr("dpsgym_baselines.learned.run.LEAST_IMPROVEMENT", float("inf"))
    settings = {
        "algo": "sac",
        "scenario": "track",
        "steps": 12_000,
        "copies": 200,
        "validations": 3,
    }
    for share in (0.4, 0.7):
        with pytest.raises(KeyboardInterrupt):
            dpsgym.train("Slab", tmp_path, interrupting(share), **settings)
    path = dpsgym.train("Slab", tmp_path, **settings)
    # Each third fills the buffer in 10 of its 20 steps. A resumed one also learns on the tenth.
    assert SAC.load(path.with_name("checkpoint.zip"))._n_updates == 10 + 11 + 11


def test_a_second_run_in_the_same_folder_is_refused(tmp_path):
    settings = {"algo": "imitation", "teacher": "pi", "steps": 200, "validations": 1}

    def second(done, total):
        if done == 5:
            with pytest.raises(ValueError, match="Another command is training"):
                dpsgym.train("Slab", tmp_path, **settings)
            raise KeyboardInterrupt

    with pytest.raises(KeyboardInterrupt):
        dpsgym.train("Slab", tmp_path, second, **settings)
    assert dpsgym.train("Slab", tmp_path, **settings).exists()


@pytest.mark.slow
def test_imitation_nears_its_teacher_and_its_seeds_share_the_first_lessons(tmp_path):
    settings = {"algo": "imitation", "scenario": "operate", "steps": 1500, "validations": 2}
    settings = settings | {"validation_episodes": 8, "within_spreads": False}
    moves = []
    with pytest.raises(KeyboardInterrupt):
        dpsgym.train("Slab", tmp_path, interrupting(0.8), **settings)
    dpsgym.train("Slab", tmp_path, **settings)
    dpsgym.train("Slab", tmp_path, lambda done, _: moves.append(done), seed=1, **settings)
    assert moves == list(range(1001, 1501))
    agents = [str(tmp_path / "{plant}-operate-imitation-*/policy.npz"), "nmpc"]
    task = {"scenario": "operate", "seeds": "validation", "episodes": 4}
    student, teacher = dpsgym.evaluate("Slab", agents, **task)
    assert len(student.runs) == 2
    assert student.loss < 1.3 * teacher.loss
    assert student.training.startswith("1,500 moves of nmpc, in ")


def test_the_oracle_can_teach_and_a_teacher_that_does_not_fit_is_refused(tmp_path):
    settings = {"algo": "imitation", "steps": 600, "validations": 2, "validation_episodes": 4}
    path = dpsgym.train("Slab", tmp_path, teacher="oracle", **settings)
    student, hold = dpsgym.evaluate("Slab", [str(path), "hold"], seeds="validation", episodes=4)
    assert (student.knows, student.loss < hold.loss / 2) == ("sensors", True)
    with pytest.raises(ValueError, match="moc-adp does not fit Slab"):
        dpsgym.train("Slab", tmp_path, teacher="moc-adp", **settings)
    with pytest.raises(ValueError, match="ppo has no teacher"):
        dpsgym.train("Slab", tmp_path, algo="ppo", teacher="oracle")


def test_a_missing_extra_gets_the_install_command(monkeypatch, cli):
    monkeypatch.setattr(importlib.util, "find_spec", lambda name: None)
    status, _, errors = cli("train", "Slab", "--algo", "sac")
    assert (status, 'pip install -e ".[rl]"' in errors) == (2, True)
    assert "dpc needs" in cli("train", "Slab")[2]


@pytest.mark.parametrize("is_drawn", [True, False])
def test_a_learner_trains_on_the_design_episodes_unless_told_not_to(is_drawn):
    settings = settings_for(
        "PFR", algo="ppo", copies=64, **({} if is_drawn else {"within_spreads": False})
    )
    features = Features(settings)
    features.reset()
    speeds = {features.venv.env.batch.true_parameters(k)["v"] for k in range(64)}
    assert (25 < len(speeds) < 50) if is_drawn else len(speeds) == 1  # 45 % are nominal
    assert settings.env_keywords == {"scenario": "operate"}


def test_on_an_unstable_plant_a_lost_episode_ends_as_a_runaway():
    def first_end(**settings):
        features = Features(settings_for("UnstableTransport", algo="ppo", copies=4, **settings))
        features.reset()
        dones = np.zeros(4, bool)
        steps = 0
        while not dones.any():
            _, _, dones, infos = features.step(np.zeros((4, 1), np.float32))
            steps += 1
        return steps, infos[dones.argmax()]["TimeLimit.truncated"]

    step, is_truncated = first_end()
    assert step < first_end(lost_error=0)[0] / 2
    assert not is_truncated


def test_checkpoints_go_by_the_loss(tmp_path):
    path = dpsgym.train("Slab", tmp_path, scenario="operate", validation_episodes=2, **SMALL)
    about = dpsgym.Policy.load(path).about
    (result,) = dpsgym.evaluate("Slab", path, **SHORT)
    assert result.ism < result.loss == approx(min(loss for _, loss in about["curve"]), rel=1e-4)
    assert not dpsgym.evaluate("Slab", path, **SHORT | {"scenario": "shift"})[0].error
