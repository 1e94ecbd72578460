"""Plain NumPy can rebuild an episode from the records that the back ends share."""

import dataclasses

import numpy as np
import pytest
import scipy.linalg
from pytest import approx

import dpsgym
from dpsgym.discretise.pointwise import Pointwise
from dpsgym.model import objective
from dpsgym.tasks import problem as problems
from tests.helpers.episodes import make, random_actions


def played(env, seed=3, steps=None):
    obs, info = env.reset(seed=seed)
    rows = [(obs, 0.0, info, env.unwrapped.true_parameters())]
    for action in 0.3 * random_actions(env, steps or env.unwrapped.problem.steps):
        obs, reward, _, _, info = env.step(action)
        rows.append((obs, reward, info, env.unwrapped.true_parameters()))
    return list(zip(*rows, strict=True))


@pytest.mark.parametrize(
    ("name", "scenario"), [("PFR", "robust"), ("SolarField", "shift"), ("BleachingMIMO", "operate")]
)
def test_a_draw_and_the_applied_inputs_give_the_whole_episode(name, scenario):
    env = make(name, scenario=scenario)
    observations, _, infos, parameters = played(env)
    inner = env.unwrapped
    draw = env.unwrapped.draw(3)
    problem = inner.problem
    solver = inner.batch.solver
    rows = len(infos)
    assert draw.parameters.tolist() == [[*row.values()] for row in parameters]
    assert draw.setpoints[:rows].tolist() == [info["setpoints"].tolist() for info in infos]
    assert draw.inputs.tolist() == infos[0]["inputs"].tolist()
    assert problem.read(observations[-1]).preview == approx(draw.setpoints[rows:], rel=1e-6)

    state = draw.start
    outputs = [infos[0]["outputs"]]
    for info, values in zip(infos[1:], draw.parameters, strict=False):
        named = dict(zip(problem.plant.parameter_names, values, strict=True))
        rollout = solver.rollout(state, info["inputs"][None], named)
        state = rollout.state
        outputs.append(rollout.outputs[-1])
    assert np.array(outputs) == approx(np.array([info["outputs"] for info in infos]), rel=1e-4)

    last = inner.batch.setup.layers[0].instruments[-1]
    period = last.period or 1
    taken = np.maximum(np.arange(rows) - last.delay, 0) // period * period
    true = np.array([info["outputs"][-1] for info in infos])
    expected = draw.setpoints[:rows, -1] - (true + draw.noise[:, -1] + draw.biases[-1])[taken]
    shown = [problem.read(obs).errors[-1] for obs in observations]
    assert draw.noise[:, -1].std() > 0
    assert shown == approx(expected, abs=1e-5 * problem.sensors.ranges[-1])


def test_a_draw_leaves_the_running_episode_as_it_is():
    first = make("PFR", scenario="operate")
    second = make("PFR", scenario="operate")
    for env in (first, second):
        played(env, steps=3)
    first.unwrapped.draw(9)
    assert (first.step(np.zeros(1, np.float32))[0] == second.step(np.zeros(1, np.float32))[0]).all()


def test_a_spectral_discretisation_holds_all_that_a_linear_plant_needs():
    plant = dpsgym.find_benchmark("Slab").plant
    solver = dpsgym.Solver(plant, 0.1)
    values = plant.values([3.0])
    record = solver.discretisation
    start = np.cos(solver.grid.nodes)[None]
    operators = record.constants
    pointwise = Pointwise(plant, record.grid)
    (speed,), (diffusivity,) = pointwise.coefficients(start, values)
    rates = diffusivity[:, None] * operators.curvatures - speed[:, None] * operators.differentiation
    conditions = pointwise.boundary(start, values)
    size = len(rates)
    rows = conditions.left_hand_sides(np.eye(size)[[0, -1]], operators.differentiation[[0, -1]])
    # From the interior nodes and a constant 1 to all nodes.
    expand = np.pad(np.eye(size)[:, 1:-1], [(0, 0), (0, 1)])
    known = np.column_stack([-rows[:, 1:-1], conditions.right_hand_sides])
    expand[[0, -1]] = np.linalg.solve(rows[:, [0, -1]], known)
    system = np.pad(rates[1:-1] @ expand, [(0, 1), (0, 0)])
    system[:-1, -1] += pointwise.sources(start, values)[0, 1:-1]
    end = expand @ scipy.linalg.expm(system * record.sample_time) @ np.append(start[0, 1:-1], 1)
    assert solver.rollout(start, [3.0]).state[0] == approx(end, abs=1e-8)


@pytest.mark.parametrize("name", dpsgym.PLANTS)
def test_numpy_and_the_compiled_code_read_a_state_alike(name):
    env = make(name, scenario="operate")
    info = played(env, steps=2)[2][-1]
    solver = env.unwrapped.batch.solver
    truth = env.unwrapped.truth()
    values = np.append(info["inputs"], env.unwrapped.draw(3).parameters[1])
    assert truth.values[: len(info["inputs"])].tolist() == info["inputs"].tolist()
    assert solver.pointwise.outputs(truth.profiles, values) == approx(info["outputs"], rel=1e-10)


def test_the_environment_and_the_controllers_read_the_one_objective(monkeypatch):
    def with_term(plant, *weights):
        usual = objective.declare_objective(plant, *weights)
        return dataclasses.replace(usual, move_weights=usual.move_weights + 0.25)

    keywords = {"scenario": "track", "duration": 1.0}
    problem = make("Slab", **keywords).unwrapped.problem
    same = make("Slab", **keywords, move_penalty=0.25 * problem.sample_time / problem.reward_scale)
    expected = {
        name: dpsgym.run_episode(same, dpsgym.make_agent(name, same, "default"))
        for name in ("pid", "nmpc")
    }
    monkeypatch.setattr(problems, "declare_objective", with_term)
    # Another name, so that nothing cached for the usual objective is used.
    env = make(
        "Slab",
        benchmark=dataclasses.replace(dpsgym.find_benchmark("Slab"), name="Other"),
        **keywords,
    )
    for name, run in expected.items():
        metrics = dpsgym.run_episode(env, dpsgym.make_agent(name, env, "default")).metrics
        assert metrics.move_loss > 0
        assert (metrics.ism, metrics.loss) == approx((run.metrics.ism, run.metrics.loss), rel=1e-5)
