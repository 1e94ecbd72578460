import numpy as np
import pytest
from pytest import approx
from support import make

import dpsgym
from dpsgym_baselines.reduced.cost_to_go import CostToGo
from dpsgym_baselines.reduced.moc_adp import SHIPPED


def response(name):
    """A plant, snapshots from the start of `paper` under two steps, and the inputs and outputs."""
    env = make(name, scenario="paper").unwrapped
    env.reset()
    snapshots = [env.truth().profiles]
    infos = []
    for level in np.repeat([-0.4, -0.2], 4 if name == "CatalyticRod" else 12):
        infos.append(env.step(np.full(env.action_space.shape, level))[4])
        snapshots.append(env.truth().profiles)
    return (
        env,
        np.array(snapshots),
        *(np.array([i[key] for i in infos]) for key in ("inputs", "outputs")),
    )


@pytest.mark.parametrize(
    ("name", "kind", "counts"),
    [
        ("Slab", "eigenmodes", (1, 3, 7)),
        ("CatalyticRod", "eigenmodes", (1, 3, 7)),
        ("TubularReactor", "pod", (1, 3, 5)),
        ("Bleaching", "pod", (2, 4, 8)),
        ("CounterFlowPFR", "eigenmodes", (2, 4, 8)),
        ("String", "eigenmodes", (2, 5, 11)),
    ],
)
def test_a_reduced_models_error_falls_as_modes_are_added(name, kind, counts):
    env, snapshots, inputs, outputs = response(name)
    plant = env.problem.plant
    grid = env.truth().grid
    errors = []
    for count in counts:
        basis = (
            dpsgym.pod(plant, snapshots, count=count)
            if kind == "pod"
            else dpsgym.eigenmodes(plant, count)
        )
        start = basis.project(snapshots[0] @ grid.interpolation(basis.grid.nodes).T)
        found = dpsgym.ReducedModel(plant, basis, env.problem.sample_time).rollout(start, inputs)
        errors.append(np.abs(found.outputs[1:] - outputs).max() / np.ptp(outputs))
    assert errors[0] > errors[1] > errors[2]
    assert errors[2] < 0.05


def test_the_rods_eigenmodes_are_sines():
    basis = dpsgym.eigenmodes(dpsgym.find_benchmark("CatalyticRod").plant, 3)
    sines = np.sqrt(2 / np.pi) * np.sin(np.outer([1, 2, 3], basis.grid.nodes))
    assert np.abs(basis.modes[:, 0]) == approx(np.abs(sines), abs=1e-4)


def test_one_mode_holds_the_tubular_reactors_open_loop():
    basis = dpsgym.make_agent("adaptive-pod", make("TubularReactor"), "paper").basis
    assert basis.energies == approx([0.9949], abs=3e-4)


def test_a_reduced_profile_meets_a_boundary_input_and_is_found_from_sensors():
    plant = dpsgym.find_benchmark("Slab").plant
    model = dpsgym.ReducedModel(plant, dpsgym.eigenmodes(plant, 2), 0.02)
    values = plant.values([1.5])
    profiles = model.profiles(np.array([0.3, -0.2]), values)
    assert profiles[0, -1] == approx(1.5)
    assert model.basis.project(profiles) == approx([0.3, -0.2])
    readings = model.basis.grid.interpolation([0, 0.5]) @ profiles[0]
    assert model.estimate([(0, 0.0), (0, 0.5)], readings, values) == approx([0.3, -0.2])


def test_too_few_sensors_for_the_modes_is_a_clear_error():
    with pytest.raises(ValueError, match="Too few sensors: these 2 tell only 2 of the"):
        dpsgym.make_agent("adaptive-pod", make("TubularReactor"), energy=1 - 1e-9)


def test_mmpc_rebuilds_unless_told_not_to():
    env = make("RecycleReactor", scenario="paper", duration=8.0)
    rebuilds = []
    for rebuild in (True, False):
        agent = dpsgym.make_agent("mmpc", env, "paper", rebuild=rebuild)
        dpsgym.run_episode(env, agent)
        rebuilds.append(len(agent.rebuilt_at))
    assert rebuilds[0] > rebuilds[1] == 0


def test_value_iteration_gives_the_shipped_cost_to_go_again(cli):
    assert cli("value-iteration", "DoublePipe", "--out", "again.npz")[0] == 0
    env = make("DoublePipe")
    shipped = dpsgym.make_agent("moc-adp", env)
    again = dpsgym.make_agent("moc-adp", env, cost_to_go="again.npz")
    assert shipped.value.seconds in [CostToGo.load(path).seconds for path in SHIPPED.glob("*.npz")]
    assert dpsgym.run_episode(env, again).metrics.ism == approx(
        dpsgym.run_episode(env, shipped).metrics.ism, rel=0.02
    )
