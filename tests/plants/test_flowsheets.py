"""The built-in flowsheets work with every tool, as any other plant does."""

import runpy

import numpy as np
import pytest
from pytest import approx

import dpsgym
from dpsgym.envs import plots
from tests.helpers.catalogue import FLOWSHEETS, built_in
from tests.helpers.episodes import make
from tests.helpers.marks import slow


@pytest.mark.autotuned
@pytest.mark.parametrize(
    ("name", "agent"), [slow((name, agent)) for name in FLOWSHEETS for agent in ("pid", "nmpc")]
)
def test_the_default_controllers_pass_the_loop_check(name, agent):
    assert dpsgym.make_agent(agent, make(name, "operate")).margins == 1


def test_the_network_rests_as_its_pipes_formulas_say():
    plant = built_in("DistrictHeating")

    def share(length, flow, resistance):
        return np.exp(-length / (flow * 4190 * resistance))

    kept = share(20, 27, 3.8) * share(115, 0.144, 3.8) * share(20, 0.124, 3.8) * share(76, 0.09, 5)
    assert dpsgym.steady_state(plant, inputs=[370]).outputs == approx([275 + 95 * kept], abs=1e-3)


def test_about_half_of_the_pellets_catalyst_works():
    plant = built_in("PelletBed")
    steady = dpsgym.steady_state(plant, setpoints={"flow": 25, "c_out": 310})
    (section,) = plant.sections
    rings = steady.at([1.0])[:, 0]
    effectiveness = section.weights @ rings[plant.rows_of("q")] / rings[plant.rows_of("c")[0]]
    assert 0.3 < effectiveness < 0.6


def test_a_pellets_diffusivity_is_fitted_and_saved_and_estimated(tmp_path):
    times = 5.0 * np.arange(80)
    inputs = {"z": 0.55 + 0.2 * np.sin(times / 30), "Tc": 345 + 15 * np.sin(times / 50)}
    true = built_in("PelletBed").with_parameters({"D": 1.4e-9})
    truth = dpsgym.replay(true, dpsgym.Log(times, inputs))
    (section,) = true.sections
    last_mean = section.weights @ np.array([truth.profiles[row][:, -1] for row in section.rows])
    log = dpsgym.Log(times, inputs | {"c_out": truth.outputs["c_out"], "q.mean(2)": last_mean})

    fitted = dpsgym.fit(built_in("PelletBed"), log, ["D"])
    fitted.save(tmp_path / "fitted.py")
    saved = runpy.run_path(str(tmp_path / "fitted.py"))["plant"]
    assert saved.values()[saved.value_index("D")] == approx(1.4e-9, rel=0.01)
    assert max(dpsgym.replay(saved, log).rms.values()) < 0.5

    found = dpsgym.estimate(built_in("PelletBed"), log, ["D"])
    assert found.parameters["D"].mean[-1] == approx(1.4e-9, rel=0.05)


def test_the_plots_show_own_positions_and_both_directions():
    for name, ends in [("PreheatedReactor", [3, 25, 6, 6]), ("PelletBed", [2, 2, 2, 2])]:
        env = make(name, duration=100.0).unwrapped
        env.reset(seed=0)
        x, fields = env.profiles()[:2]
        axes = plots.Figure().subplots(len(ends))
        plots.draw_profiles(axes, env.problem, x, fields)
        assert [axis.get_xlim()[1] for axis in axes] == approx(ends)
    assert len([line for line in axes[1].lines if len(line.get_xdata()) == len(x)]) == 5
    history = {row: np.array([values, values]) for row, values in fields.items()}
    figure = plots.space_time_figure(env.problem, np.arange(2.0), x, history, "")
    assert "r over its greatest value" in [axis.get_xlabel() for axis in figure.axes]
