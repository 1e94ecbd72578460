"""Replaying, fitting and estimating agree with closed forms and with an independent simulator."""

import json
import runpy

import numpy as np
import pytest
from fits import coverage
from pytest import approx

import dpsgym
from dpsgym import Eq, Field, Input, Log, Parameter, Plant, Resolution, State, integral
from dpsgym.discretise.pointwise import Pointwise
from dpsgym.discretise.schemes import default_grid
from dpsgym.logs import simulation
from dpsgym.tasks.declaration import source_of
from tests.helpers.catalogue import TEXTBOOK, textbook
from tests.helpers.paths import PIPE_COLUMNS, PIPE_LOGS

c = Field("c", (0, 2))
u = Input("u", (0, 2))
k = Parameter("k", 1.0)
v = Parameter("v", 1.0)
TIMES = np.cumsum(np.random.default_rng(0).uniform(0.02, 0.06, 250))
TIMES -= TIMES[0]


def tube(rate=k, **keywords):
    outputs = {"y": c.at(1)}
    return Plant(
        {c: -v * c.dx - rate * c}, [Eq(c.at(0), u)], outputs, resolution=Resolution(60), **keywords
    )


def feed(times):
    return 1 + np.sin(np.maximum(times, 0)) ** 3 / 2


def exact(rate=1.0, speed=1.0, place=1.0):
    return feed(TIMES - place / speed) * np.exp(-rate * place / speed)


@pytest.fixture(scope="module")
def pipe_logs():
    return [dpsgym.read_log(path, PIPE_COLUMNS) for path in PIPE_LOGS]


def test_a_replay_follows_the_exact_solution_at_uneven_times_with_gaps(monkeypatch):
    monkeypatch.setattr(simulation, "CHUNK", 1000)
    gappy = np.where(np.arange(250) % 7 == 3, np.nan, 1.0)
    log = Log(TIMES, {"u": feed(TIMES) * gappy, "y": exact() * gappy, c.at(0.4): exact(place=0.4)})
    found = dpsgym.replay(tube(), log)
    assert found.outputs["y"] == approx(exact(), abs=2e-3)
    assert found.rms == approx({"y": 0, "c(0.4)": 0}, abs=1e-3)
    assert found.profiles["c"][:, 30] == approx(exact(place=0.5), abs=3e-3)


def test_a_held_input_and_a_logged_parameter_drive_a_lumped_state_and_a_measurement():
    tank = State("tank", (0, 20))
    equations = {c: c.dxx, tank: k * u}
    read = {"all": (tank + integral(c), (0, 20))}
    plant = Plant(
        equations,
        [Eq(c.at(0), 1), Eq(c.at(1), 1)],
        {"level": tank},
        measurements=read,
        resolution=Resolution(8),
    )
    inputs = np.random.default_rng(1).uniform(0, 2, 250)
    totals = 3 + np.append(0, np.cumsum(inputs[:-1] * np.diff(1 * TIMES + TIMES**2 / 20)))
    log = Log(
        TIMES, {"u": inputs, "k": 1 + TIMES / 10, "tank": totals, "all": totals + 1}, held="u"
    )
    assert max(dpsgym.replay(plant, log, start={"c": [1, 1], "tank": 3}).rms.values()) < 3e-3


def test_the_start_is_at_rest_but_corrected_by_the_first_readings():
    log = Log([0, 0.01], {"u": [1, 1], "y": [0.5, 0.5]})
    first = dpsgym.replay(tube(), log).profiles["c"][0]
    assert first[[0, -1]] == approx([1, 0.5], abs=1e-6)
    assert dpsgym.replay(tube(), log, start={"c": [1, 0]}).outputs["y"][0] == 0


@pytest.mark.parametrize(
    ("columns", "message"),
    [
        ({"y": [1, 1]}, "no column for the input u"),
        ({"u": [1, 1], "c": [1, 1]}, r"Did you mean 'c\(1\)'"),
        ({"u": [1, 1], "c(2)": [1, 1]}, "between 0 and 1"),
        ({"u": [1, 1], "v": [1, -1]}, "v = -1, the speed"),
    ],
)
def test_a_log_that_does_not_suit_the_plant_is_refused(columns, message):
    with pytest.raises(ValueError, match=message):
        dpsgym.replay(tube(), Log([0, 1], columns))


def test_a_fit_finds_the_true_values_from_columns_of_unlike_noise():
    noise = np.random.default_rng(0).normal(size=(2, 250)) * [[0.001], [0.1]]
    columns = {"y": exact(1.4, 0.8) + noise[0], c.at(0.5): exact(1.4, 0.8, 0.5) + noise[1]}
    columns[c.at(0.5)][0] = np.nan
    fitted = dpsgym.fit(tube(), Log(TIMES, {"u": feed(TIMES), **columns}), ["k", v])
    assert fitted.values == approx({"k": 1.4, "v": 0.8}, abs=3e-3)
    assert (fitted.notes, fitted.held_out) == ([], [])
    low, high = fitted.intervals["k"]
    assert 0 < high - low < 0.02
    assert fitted.plant.parameters[0].range == approx((low, high))


def test_intervals_cover_the_truth_under_correlated_noise_with_spikes_and_a_delay():
    covered, _ = coverage(0.9, 40)
    assert covered >= 0.85


def test_an_interval_allows_for_the_noise_that_the_start_takes_from_the_first_reading():
    tank = State("tank", (0, 20))
    generator = np.random.default_rng(0)
    hits = 0
    equations = {c: c.dxx, tank: u - k}
    ends = [Eq(c.at(0), 1), Eq(c.at(1), 1)]
    plant = Plant(equations, ends, {"level": tank}, resolution=Resolution(8))
    for _ in range(20):
        levels = 5 + 0.5 * TIMES + generator.normal(0, 0.05, 250)
        log = Log(TIMES, {"u": np.full(250, 1.5), "level": levels})
        low, high = dpsgym.fit(plant, log, "k").intervals["k"]
        hits += low < 1 < high < low + 0.1
    assert hits >= 17


def test_it_says_what_the_logs_cannot_tell_apart_and_what_ends_on_a_bound():
    a = Parameter("a", 1.0, spread=0.2)
    idle = Parameter("idle", 1.0)
    log = Log(TIMES, {"u": feed(TIMES), "y": exact(1.4) + 1e-3 * np.sin(97 * np.arange(250) ** 2)})
    plant = tube(a * k, constraints={"low": (c <= idle, 1)})
    fitted = dpsgym.fit(plant, log, ["a", "idle", "k", "v"])
    assert fitted.confounded == [["a", "k"], ["idle"]]
    assert fitted.values["a"] * fitted.values["k"] == approx(1.4, abs=0.01)
    assert fitted.intervals["a"][1] == np.inf > fitted.intervals["v"][1]
    assert fitted.plant.parameters[0].spread == approx(0.2)
    assert "cannot tell a and k apart" in str(fitted)
    bounded = dpsgym.fit(tube(Parameter("k", 1.0, bounds=(0, 1.35))), log, "k")
    assert (bounded.on_bounds, bounded.values["k"]) == (["k"], approx(1.35))


def test_any_two_logs_of_the_pipe_predict_the_third(pipe_logs):
    plant = dpsgym.find_benchmark("HotWaterPipe").plant
    fitted = dpsgym.fit(plant.with_parameters({"h": 500, "C": 6000}), pipe_logs, ["h", "C"])
    for n, log in enumerate(pipe_logs):
        others = dpsgym.fit(plant, pipe_logs[:n] + pipe_logs[n + 1 :], ["h", "C"])
        error = dpsgym.replay(others.plant, log).rms["T_out"]
        assert error == approx(fitted.held_out[n]["T_out"], rel=0.01)
        assert error < 0.1
    assert fitted.values == approx({"h": 1662, "C": 2749}, rel=0.015)


def test_the_example_logs_are_what_their_simulator_writes(tmp_path):
    runpy.run_path(str(PIPE_LOGS[0].with_name("simulate.py")))["write_logs"](tmp_path)
    for path in PIPE_LOGS:
        again = np.loadtxt(tmp_path / path.name, delimiter=",", skiprows=1)
        assert again == approx(np.loadtxt(path, delimiter=",", skiprows=1), abs=0.11)


def test_a_saved_fit_serves_every_command_and_spares_a_persons_file(cli, tmp_path):
    flags = "--column", *(f"{name}={title}" for name, title in PIPE_COLUMNS.items())
    fit = (
        "fit",
        "HotWaterPipe",
        *PIPE_LOGS[1:],
        *flags,
        "--parameter",
        "h",
        "C",
        "--out",
        "fitted.py",
    )
    found = json.loads(cli(*fit, "--json", "--plot", "fit.png")[1])
    saved = dpsgym.find_benchmark("fitted.py:benchmark")
    assert saved.name == "FittedHotWaterPipe"
    assert {p.name: list(p.range) for p in saved.plant.parameters[:2]} == {
        n: approx(ends) for n, ends in found["intervals"].items()
    }
    replayed = cli(
        "replay", "fitted.py:benchmark", PIPE_LOGS[0], *flags, "--json", "--csv", "a.csv"
    )
    assert json.loads(replayed[1])["rms"]["T_out"] < 0.1
    assert len((tmp_path / "a.csv").read_text().splitlines()) == 302
    assert cli("evaluate", "fitted.py:benchmark", "--agent", "pi", "--episodes", 2)[0] == 0
    assert (tmp_path / "fit.png").stat().st_size > 10_000
    assert cli(*fit)[0] == 0
    with (tmp_path / "fitted.py").open("a") as file:
        file.write("# mine\n")
    assert "edited by hand" in cli(*fit)[2]
    assert (tmp_path / "fitted.py").read_text("utf-8").endswith("# mine\n")
    assert "write over a log" in cli("replay", "HotWaterPipe", "a.csv", *flags, "--csv", "a.csv")[2]


@pytest.mark.parametrize("name", [*dpsgym.PLANTS, *TEXTBOOK])
def test_a_declaration_is_written_out_as_it_was(name):
    declared = dpsgym.find_benchmark(name) if name in dpsgym.PLANTS else textbook(name)
    again = {}
    exec(source_of(declared), again)
    plant = getattr(declared, "plant", declared)
    copy = again["plant"]
    for part in ("fields", "inputs", "parameters", "constraints", "resolution", "worst_error"):
        assert getattr(copy, part) == getattr(plant, part)
    # SymPy multiplies out the factors of these as it reads them.
    if name in ("Traffic", "battery_particle", "DistrictHeating"):
        first, second = (Pointwise(one, default_grid(one)) for one in (plant, copy))
        state = 1.05 * first.typical() + 0.01
        values = plant.values()
        assert second.outputs(state, values) == approx(first.outputs(state, values))
        if name == "DistrictHeating":
            rests = [dpsgym.steady_state(one, inputs=[370]).profiles for one in (plant, copy)]
            assert rests[1] == approx(rests[0])
    else:
        assert (copy.structure, copy.limits) == (plant.structure, plant.limits)
        assert name in TEXTBOOK or again["benchmark"].scenarios == declared.scenarios


def test_a_users_text_stays_text_in_a_saved_plant(tmp_path):
    nasty = '\'); raise SystemExit  # """\n\\'
    field = Field("lambda", (0, 1), nasty, nasty)
    rate = Parameter("plant", 1.0)
    plant = Plant(
        {field: -field.dx - rate * field}, [Eq(field.at(0), u)], {"y": field.at(1)}, time_unit=nasty
    )
    (tmp_path / "saved.py").write_text(source_of(plant), encoding="utf-8")
    again = runpy.run_path(str(tmp_path / "saved.py"))["plant"]
    assert (again.structure, again.time_unit) == (plant.structure, nasty)


def test_a_soft_sensor_follows_a_changing_parameter_within_its_error_bars():
    rates = 1 + 0.3 * np.sin(TIMES / 2)
    truth = dpsgym.replay(tube(), Log(TIMES, {"u": feed(TIMES), "k": rates}))
    readings = truth.outputs["y"] + np.random.default_rng(0).normal(0, 1e-3, 250)
    readings[100:110] = np.nan
    found = dpsgym.estimate(tube(), Log(TIMES, {"u": feed(TIMES), "y": readings}), ["k"])
    for (mean, std), true, most in [
        (found.parameters["k"], rates, 0.07),
        (found.profiles["c"], truth.profiles["c"], 0.02),
        (found.outputs["y"], truth.outputs["y"], 0.002),
    ]:
        errors = np.abs(mean - true)[30:]
        assert np.sqrt(np.mean(errors**2)) < most > np.median(std[30:]) / 2
        assert np.mean(errors <= 3 * std[30:]) > 0.9
    assert found.outputs["y"].std[109] > 2 * found.outputs["y"].std[99]


def test_the_pipes_flow_is_estimated_from_its_temperatures(cli, tmp_path):
    flags = "--column", "T_in=inlet_water", "T_out=outlet_water", "--unknown", "m", "--csv", "m.csv"
    assert cli("estimate", "HotWaterPipe", PIPE_LOGS[1], *flags, "--plot", "m.png")[0] == 0
    table = np.genfromtxt(tmp_path / "m.csv", delimiter=",", names=True)
    assert table["m"][40:] == approx(0.6, abs=0.05)
    assert np.mean(np.abs(table["m"] - 0.6) < 2 * table["m_std"]) > 0.9
