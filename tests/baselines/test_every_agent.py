"""Each agent fits the plants that it should, and keeps the rules that all agents share."""

import re
from itertools import product

import numpy as np
import pytest

import dpsgym
from dpsgym.agents.applicability import fitting_agents
from tests.helpers.catalogue import SAMPLE, STANDARD, TUNED, UNSTABLE
from tests.helpers.episodes import episode, last_error, make
from tests.helpers.marks import mostly_slow
from tests.helpers.paths import ROOT

EVERYWHERE = {"hold", "pi", "pid", "lqg", "fd-mpc", "nmpc", "oracle"}
LEARNED = {"ppo", "sac"}
BLEACHING = {"mismatch-cbmpc", "cmcfd-mpc", "mmpc"}
FURTHER = {
    "HeatExchanger": {"cbmpc", "characteristic-feedback"},
    "PFR": {"cbmpc", "characteristic-feedback"},
    "CounterFlowPFR": {"cbmpc", "moc-adp"},
    "FixedBed": {"cbmpc", "moc-adp"},
    "DoublePipe": {"cbmpc", "characteristic-feedback", "moc-adp"},
    "String": {"cbmpc"},
    "Slab": {"modal", "mmpc", "backstepping"},
    "Bleaching": BLEACHING | {"renou-perrier"},
    "BleachingMIMO": BLEACHING,
    "CatalyticRod": {"modal", "adaptive-pod", "mmpc"},
    "TubularReactor": {"adaptive-pod", "mmpc"},
    "RecycleReactor": {"mmpc"},
    "MeltSpinning": set(),
    "AerosolReactor": {"cbmpc"},
    "HeatedBar": {"mmpc"},
    "HotSpotReactor": {"cbmpc"},
    "SolarField": {"cbmpc"},
    "Crystalliser": set(),
    "Canal": set(),
}
FURTHER |= {name: own | {"dmc"} for name, own in FURTHER.items() if name not in UNSTABLE}
GROWING = {*UNSTABLE} - {"HeatedBar", "TubularReactor"}  # those two do not grow at their targets
FURTHER |= {name: own | {"open-loop"} for name, own in FURTHER.items() if name not in GROWING}


@pytest.mark.parametrize("name", TUNED)
def test_each_plant_fits_the_agents_that_it_should(name):
    assert set(fitting_agents(make(name).unwrapped.problem)) == EVERYWHERE | LEARNED | FURTHER[name]


@pytest.mark.parametrize("name", mostly_slow(STANDARD, *STANDARD[:3], "Stefan"))
def test_each_standard_task_can_be_started_as_published(name):
    env = make(name, "paper")
    agents = {*fitting_agents(env.unwrapped.problem)} & {"lqg", "nmpc", "oracle", "backstepping"}
    assert len(agents) == (3 if name in ("KuramotoSivashinsky", "Traffic") else 4)
    env = make(name, "paper", duration=4 * env.unwrapped.problem.sample_time)
    for agent in agents:
        figures = dpsgym.run_episode(env, dpsgym.make_agent(agent, env)).metrics
        assert (agent, figures.failures, figures.runaway) == (agent, 0, False)


@pytest.mark.parametrize("name", mostly_slow(TUNED, *SAMPLE))
@pytest.mark.parametrize(
    ("scenario", "sensors"),
    mostly_slow(
        product(["paper", "track", "robust"], [None, "full"]), ("paper", None), ("robust", "full")
    ),
)
def test_each_agent_starts_every_scenario_from_either_sensors(name, scenario, sensors):
    duration = 6 * dpsgym.find_benchmark(name).sample_time
    env = make(name, scenario=scenario, sensors=sensors, duration=duration)
    for agent in EVERYWHERE | FURTHER[name] | (set() if sensors else LEARNED):
        figures = dpsgym.run_episode(env, dpsgym.make_agent(agent, env)).metrics
        assert (agent, figures.failures, figures.runaway) == (agent, 0, False)
        assert figures.operations > 0 or agent == "hold"


@pytest.mark.parametrize(
    ("name", "agent", "step", "duration"),
    [
        *(
            ("HeatExchanger", a, {"Tj": 12.0}, 12)
            for a in ("pi", "characteristic-feedback", "cbmpc", "fd-mpc")
        ),
        *(("PFR", a, {"k10": 5.5e12}, 30) for a in ("pi", "characteristic-feedback", "cbmpc")),
        ("DoublePipe", "characteristic-feedback", {"h1": 1.7}, 100),
        *(("DoublePipe", a, {"h1": 1.7}, 40) for a in ("nmpc", "pid", "dmc")),
        ("CounterFlowPFR", "moc-adp", {"Uw": 0.22}, 40),
        ("String", "cbmpc", {"load": 0.2}, 60),
        *(("Bleaching", a, {"L_in": 10.0}, 3000) for a in ("mismatch-cbmpc", "cmcfd-mpc", "nmpc")),
        ("Bleaching", "renou-perrier", {"L_in": 10.0}, 6000),
        ("BleachingMIMO", "mismatch-cbmpc", {"v": 0.047}, 600),
        ("CatalyticRod", "modal", {"beta_T": 55.0}, 10),
        ("CatalyticRod", "nmpc", {"beta_U": 1.8}, 15),
    ],
)
def test_an_unmeasured_step_leaves_no_offset(name, agent, step, duration):
    disturbances = {parameter: [[duration / 10, value]] for parameter, value in step.items()}
    run = episode(
        name,
        agent,
        {"preset": "default"},
        scenario="paper",
        disturbances=disturbances,
        duration=duration,
    )
    assert last_error(run) < 1e-3 * np.abs(run.setpoints[-1]).max()


@pytest.mark.parametrize("name", ["DoublePipe", "Bleaching", "CatalyticRod"])
def test_only_the_oracle_tells_apart_environments_whose_observations_are_the_same(name):
    parameter = next(p for p in dpsgym.find_benchmark(name).plant.parameters if p.spread)
    envs = [make(name, mismatch={parameter.name: value}) for value in parameter.range]
    assert envs[0].unwrapped.problem == envs[1].unwrapped.problem
    for agent in EVERYWHERE | FURTHER[name]:
        twins = [dpsgym.make_agent(agent, env) for env in envs]
        differ = False
        obs, _ = (env.reset(seed=0)[0] for env in envs)
        for _ in range(12):
            first, second = (twin.act(obs) for twin in twins)
            differ |= (first != second).any()
            steps = [env.step(first) for env in envs]
            if any(step[2] for step in steps):
                break
            obs = steps[0][0]
        assert differ == (agent == "oracle"), agent


@pytest.mark.parametrize("name", ["DoublePipe", "Bleaching", "CatalyticRod"])
def test_an_episode_does_not_depend_on_those_before_it(name):
    env = make(name, scenario="robust", duration=12 * dpsgym.find_benchmark(name).sample_time)
    for label in EVERYWHERE | FURTHER[name]:
        agent = dpsgym.make_agent(label, env)
        isms = [dpsgym.run_episode(env, agent, seed).metrics.ism for seed in (1, 2, 1)]
        assert isms[0] == isms[2], label


@pytest.mark.parametrize("name", ["CounterFlowPFR", "Bleaching", "CatalyticRod"])
def test_wild_observations_never_give_a_wild_action(name):
    env = make(name)
    wild = (
        np.random.default_rng(0)
        .choice([-10, 10], (8, *env.observation_space.shape))
        .astype(np.float32)
    )
    parts = env.unwrapped.problem.sensors.parts
    wild[:, parts.setpoints] = 0.5
    wild[:, parts.inputs] = 0.0
    for label in (EVERYWHERE | FURTHER[name]) - {"oracle"}:
        agent = dpsgym.make_agent(label, env)
        assert all(agent.act(obs) in env.action_space for obs in wild), label


def test_no_agent_names_a_plant():
    package = ROOT / "baselines/dpsgym_baselines"
    sources = [path for path in package.rglob("*.py") if path.parent.name != "reproduce"]
    # These two are also the names of kinds of equation.
    names = {*dpsgym.PLANTS} - {"ReactionDiffusion", "Stefan"}
    assert [
        (p.name, name) for p in sources for name in names if re.search(rf"\b{name}", p.read_text())
    ] == []


def test_model_based_agents_run_with_no_point_sensors():
    env = make("CatalyticRod", sensors={}, duration=0.2)
    for agent in fitting_agents(env.unwrapped.problem):
        assert dpsgym.run_episode(env, dpsgym.make_agent(agent, env)).metrics.failures == 0
