"""Reduced models converge, meet their boundary conditions and check their arguments."""

from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
from pytest import approx

import dpsgym
from tests.helpers.catalogue import built_in
from tests.helpers.episodes import make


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


def test_a_reduced_model_takes_any_array_of_the_right_shape_and_no_other():
    plant = built_in("Slab")
    model = dpsgym.ReducedModel(plant, dpsgym.eigenmodes(plant, 3), 0.02)
    values = plant.values([1.0])
    start = np.array([0.5, -0.25, 0.125])
    expected = model.step(start, values)
    for given in (start.tolist(), start.astype(np.float32), start.repeat(2)[::2]):
        assert (model.step(given, values.repeat(2)[::2]) == expected).all()
    assert (model.step(np.array([start, start]), values) == expected).all()
    for method in (model.step, model.evaluate, model.profiles):
        for arguments in ((start[:2], values), (start, values[:1])):
            with pytest.raises(ValueError, match="must have shape"):
                method(*arguments)


def test_threads_can_share_a_reduced_model():
    plant = dpsgym.find_benchmark("CatalyticRod").plant
    model = dpsgym.ReducedModel(plant, dpsgym.eigenmodes(plant, 6), 0.5)

    def walk(size):
        return [model.step(np.full(6, size), plant.values()).tolist() for _ in range(300)]

    sizes = [0.001, -0.002, -0.003, -0.004]
    with ThreadPoolExecutor(4) as threads:
        assert [*threads.map(walk, sizes)] == [*map(walk, sizes)]
