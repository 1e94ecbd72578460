"""A fit gets past spikes, bounds, poor first guesses and gaps, or says why it cannot."""

import numpy as np
import pytest
from pytest import approx

import dpsgym
from dpsgym import Eq, Field, Input, Log, Parameter, Plant, Resolution
from dpsgym.logs.outliers import spikes

T = Field("T", (10, 90), "°C")
u = Input("u", (10, 90))
TIMES = np.arange(0, 3000, 5.0)
NOISE = np.random.default_rng(0).normal(0, 0.05, len(TIMES))


def pipe(rate=None, speed=None, resolution=Resolution(60)):  # noqa: B008
    k = Parameter("k", 0.003) if rate is None else rate
    v = Parameter("v", 0.1) if speed is None else speed
    equations = {T: -v * T.dx - k * (T - 10)}
    return Plant(equations, [Eq(T.at(0), u)], {"y": T.at(10)}, length=10, resolution=resolution)


def feed(times):
    return 25 + 8 * np.sin(np.maximum(times - 50, 0) / 200) ** 2


def pulses(times):
    return 10 + 40 * sum(np.exp(-(((times - middle) / 15) ** 2)) for middle in (200, 900, 1300))


def outlet(inlet=feed):
    """Return the exact outlet for k = 0.004 and v = 0.1, with noise."""
    return 10 + (inlet(TIMES - 100) - 10) * np.exp(-0.4) + NOISE


def test_spikes_are_set_aside_and_counted_even_at_the_start_and_in_bursts():
    readings = outlet()
    bad = [0, 40, 41, 42, 43, 200, 333, 599]
    readings[bad] = [85, 0, 0, 0, 0, -9999, 23, 85]
    log = Log(TIMES, {"u": feed(TIMES), "y": readings})
    fitted = dpsgym.fit(pipe(), log, "k")
    assert fitted.values["k"] == approx(0.004, rel=0.005)
    assert (fitted.replays[0].outliers["y"].tolist(), fitted.outliers) == (bad, {"y": 8})
    assert "Outliers set aside" in str(fitted)
    estimates = dpsgym.estimate(pipe(), log[:300], ["k"])
    assert estimates.outliers["y"].tolist() == bad[:6]
    assert estimates.parameters["k"].mean[30:] == approx(0.004, rel=0.05)


def test_a_front_or_a_peak_that_the_model_misplaces_is_no_outlier():
    for shape in (pulses, lambda times: 20 + 10.0 * (times > 500)):
        assert not spikes(shape(TIMES) + NOISE, shape(TIMES - 15)).any()
    assert not spikes(np.round(20.04 + 0.1 * NOISE, 1)).any()


def test_readings_can_be_marked_as_not_valid(cli, tmp_path):
    readings = np.where((TIMES > 1000) & (TIMES < 1600), 12.0, outlet())
    log = Log(TIMES, {"u": feed(TIMES), "y": readings})
    valid = log.without("y", readings == 12)
    assert dpsgym.fit(pipe(), valid, "k").values["k"] == approx(0.004, rel=0.005)
    assert np.isfinite(log.columns["y"]).all()

    rows = np.c_[TIMES, np.full(600, 30.0), np.where(readings == 12, 12, 29.9)]
    np.savetxt(tmp_path / "a.csv", rows, delimiter=",")
    command = "replay", "HotWaterPipe", "a.csv", "--time", 0, "--column", "T_in=1", "T_out=2"
    assert (
        cli(*command, "--ignore", "T_out=1000:1600", "--start", "T=30", "--start", "W=30")[
            1
        ].split()[-1]
        < "0.2"
    )


def test_a_parameter_leaves_a_bound_that_it_is_declared_on():
    log = Log(TIMES, {"u": feed(TIMES), "y": outlet()})
    fitted = dpsgym.fit(pipe(Parameter("k", 0.0, bounds=(0, None))), log, "k")
    assert (fitted.values["k"], fitted.on_bounds) == (approx(0.004, rel=0.005), [])


def test_peaks_that_the_first_guess_misses_are_found():
    log = Log(TIMES, {"u": pulses(TIMES), "y": outlet(pulses)})
    fitted = dpsgym.fit(pipe(speed=Parameter("v", 0.03)), log, ["v", "k"])
    assert fitted.values == approx({"v": 0.1, "k": 0.004}, rel=0.03)  # The rows clip the peaks.
    assert fitted.outliers == {"y": 0}


def test_a_model_that_is_no_better_than_a_constant_gets_no_intervals():
    unrelated = Log(TIMES, {"u": feed(TIMES), "y": 22 + 2 * np.sin(TIMES / 37) + NOISE})
    with pytest.raises(ValueError, match="little more than a constant"):
        dpsgym.fit(pipe(), unrelated, "k")
    resting = dpsgym.fit(pipe(), Log(TIMES, {"u": np.full(600, 25.0), "y": 20 + NOISE}), "k")
    assert resting.intervals["k"][1] == np.inf
    assert "little more than their noise" in str(resting)


@pytest.mark.parametrize("days", [0.1, 30])
def test_a_long_gap_splits_the_log(days):
    # The plant was run otherwise during the gap, and is at rest again after it.
    times = np.append(TIMES, TIMES + 86_400 * days)
    inlets = np.append(feed(TIMES), feed(TIMES) + 30)
    log = Log(times, {"u": inlets, "y": np.append(outlet(), outlet() + 30 * np.exp(-0.4))})
    fitted = dpsgym.fit(pipe(), log, "k")
    assert fitted.values["k"] == approx(0.004, rel=0.003)
    assert fitted.rms["y"] < 0.055
    short = log[550:700]
    assert dpsgym.estimate(fitted.plant, short).outputs["y"].mean[50:] == approx(
        short.columns["y"][50:], abs=0.25
    )


def test_a_heating_test_that_began_before_its_log_is_asked_for_its_start():
    heat = Input("heat", (0, 100))
    a = Parameter("a", 1e-3)
    rod = Plant(
        {T: a * T.dxx},
        [Eq(a * T.dx.at(0), -heat * 1e-3), Eq(T.at(1), 10)],
        {"y": T.at(0)},
        resolution=Resolution(24),
    )
    roots = (np.arange(300)[:, None] + 0.5) * np.pi
    face = 10 + 100 * (1 - (2 / roots**2 * np.exp(-5e-4 * roots**2 * TIMES / 5)).sum(axis=0))
    whole = Log(TIMES / 5, {"heat": np.full(600, 50.0), "y": face + NOISE})
    with pytest.raises(ValueError, match=r"not at rest.* y .*Give start"):
        dpsgym.fit(rod, whole[60:], "a")
    assert dpsgym.fit(rod, whole, "a", start={"T": 10}).values["a"] == approx(5e-4, rel=0.01)


def test_a_time_that_comes_twice_is_a_jump():
    times = np.append(0, TIMES)
    log = Log(times, {"u": np.append(20, np.full(600, 30.0))})
    outlet = dpsgym.replay(pipe(), log).outputs["y"]
    assert outlet[[1, 10, -1]] == approx(10 + np.exp(-0.3) * np.array([10, 10, 20]), abs=0.01)


@pytest.mark.parametrize("flow", [0.0, -0.002])
def test_the_rows_of_a_shutdown_replay(flow):
    columns = {"T_in": np.full(100, 18.0), "m": np.where(np.arange(100) < 30, flow, 1.25)}
    outlet = dpsgym.replay("HotWaterPipe", Log(TIMES[:100], columns)).outputs["T_out"]
    assert outlet == approx(18, abs=0.01)


@pytest.mark.parametrize(
    ("column", "change", "message"),
    [
        ("y", lambda y: y + 273.15, "y is about 29.*range of 10 to 90 °C"),
        ("u", lambda u: np.where(TIMES == 50, -9999, u), "u is -9999 at the time 50.*missing"),
    ],
)
def test_a_column_far_outside_its_range_is_named(column, change, message):
    columns = {"u": feed(TIMES), "y": outlet()}
    with pytest.raises(ValueError, match=message):
        dpsgym.fit(pipe(), Log(TIMES, columns | {column: change(columns[column])}), "k")


def test_the_grid_suits_the_signals_and_not_the_rows():
    plant = pipe(Parameter("k", 0.004), resolution=Resolution())

    def replayed(gap, inlet):
        times = np.arange(0, 400, gap)
        replay = dpsgym.replay(plant, Log(times, {"u": inlet(times)}))
        assert replay.outputs["y"] == approx(10 + (inlet(times - 100) - 10) * np.exp(-0.4), abs=0.1)
        return len(replay.x)

    def quick(times):
        return 25 + 8 * np.sin(np.maximum(times - 5, 0) / 2.5) ** 4

    assert replayed(5.0, feed) == replayed(0.1, feed) < replayed(0.1, quick)


def test_an_outage_splits_a_log_whose_held_input_moved_during_it():
    def inlet(times):
        return np.select([times < 300, times < 1000, times < 2400], [25, 40, 20], 30.0)

    is_logged = (TIMES < 800) | (TIMES > 1800)
    columns = {"u": inlet(TIMES)[is_logged], "y": outlet(inlet)[is_logged]}
    replayed = dpsgym.replay(pipe(Parameter("k", 0.004)), Log(TIMES[is_logged], columns, held="u"))
    after_the_outage = slice(160, 200)
    assert np.abs(replayed.residuals["y"][after_the_outage]).max() < 0.3
