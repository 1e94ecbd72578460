"""How often a fit's intervals hold, and how its time grows: python benchmarks/fits.py [FOLDER]

FOLDER has measured logs of the pipe, as docs/logs.md describes them. With it, the script also
reports how well each of those is predicted by a fit to the others.
"""

import sys
import time
from pathlib import Path

import numpy as np
import scipy.signal
from measured import keep

import dpsgym

COLUMNS = {"T_in": "inlet_water", "m": "flow", "T_out": "outlet_water"}
PATHS = sorted((Path(__file__).parents[1] / "examples/logs").glob("*.csv"))
NOISE = 0.2  # K
WARM_UP = 500  # rows of noise that are dropped, so that the rest is stationary
SPIKES = 0.02  # of the readings
SPIKE_SIZES = 2.0, 40.0  # K
THERMOMETER = {"T_out": {"delay": 10.0}}


def coverage(correlation, trials):
    """Return the intervals' coverage of the truth, and their half-width over the fits' scatter.

    The pipe's last log is replayed through a late thermometer. Its noise has this `correlation`
    from row to row, and some of its readings are spikes.
    """
    plant = dpsgym.find_benchmark("HotWaterPipe").plant
    log = dpsgym.read_log(PATHS[-1], COLUMNS)
    drive = {name: log.columns[name] for name in ("T_in", "m")}
    # The pipe starts at rest, so the delay is a plain shift of the true outlet.
    seconds = np.arange(log.times[-1] + 1)
    finer = {name: np.interp(seconds, log.times, values) for name, values in drive.items()}
    outlet = dpsgym.replay(plant, dpsgym.Log(seconds, finer)).outputs["T_out"]
    exact = np.interp(log.times - THERMOMETER["T_out"]["delay"], seconds, outlet)
    truth = plant.values()[1:3]
    generator = np.random.default_rng(0)
    intervals = []
    for _ in range(trials):
        shocks = generator.normal(0, NOISE * np.sqrt(1 - correlation**2), WARM_UP + len(log))
        noise = scipy.signal.lfilter([1], [1, -correlation], shocks)[WARM_UP:]
        sizes = generator.choice([-1, 1], len(log)) * generator.uniform(*SPIKE_SIZES, len(log))
        spikes = sizes * (generator.random(len(log)) < SPIKES)
        noisy = dpsgym.Log(log.times, drive | {"T_out": exact + noise + spikes})
        fitted = dpsgym.fit(plant, noisy, ["C", "h"], instruments=THERMOMETER)
        intervals.append([*fitted.intervals.values()])
    low, high = np.moveaxis(intervals, -1, 0)
    widths = np.median(high - low, axis=0) / np.std(low + high, axis=0)
    return ((low <= truth) & (truth <= high)).mean(axis=0).min(), widths.mean()


def coverages():
    """Yield the table of the intervals' coverage under more and more correlated noise."""
    yield ["Correlation from row to row", "Coverage", "Half-width, in standard deviations"]
    for correlation in (0.0, 0.9, 0.98):
        share, width = coverage(correlation, 200)
        yield [f"{correlation:g}", f"{share:.1%}", f"{width:.1f}"]


def times():
    """Yield the table of a fit's time, on the pipe's logs and on logs ten times as long."""
    logs = [dpsgym.read_log(path, COLUMNS) for path in PATHS]
    plant = dpsgym.find_benchmark("HotWaterPipe").plant.with_parameters({"h": 1000, "C": 2000})
    print(dpsgym.fit(plant, logs, ["h", "C"]))
    yield ["Rows", "Core-seconds"]
    for repeats in (1, 10):
        longer = [repeated(log, repeats) for log in logs]
        began = time.process_time()
        dpsgym.fit(plant, longer, ["h", "C"])
        yield [f"{sum(map(len, longer)):,}", f"{time.process_time() - began:.1f}"]


def repeated(log, repeats):
    """Return a log that repeats the inputs of `log`.

    Its outlet is the built-in pipe's response to them, plus the residuals of `log`.
    """
    if repeats == 1:
        return log
    clock = np.cumsum(np.tile(np.diff(log.times, prepend=-3.0), repeats))
    drive = {name: np.tile(log.columns[name], repeats) for name in ("T_in", "m")}
    model = dpsgym.replay("HotWaterPipe", dpsgym.Log(clock, drive)).outputs["T_out"]
    residuals = np.tile(dpsgym.replay("HotWaterPipe", log).residuals["T_out"], repeats)
    return dpsgym.Log(clock, drive | {"T_out": model + residuals})


def measured_errors(folder):
    """Yield the table of each measured log's error, under a fit that has not seen it."""
    logs = [dpsgym.read_log(path, COLUMNS) for path in sorted(Path(folder).glob("liege-*.csv"))]
    fitted = dpsgym.fit("HotWaterPipe", logs, ["h", "C"])
    print(fitted)
    yield ["Test", "Flow in kg/s", "RMS error in K, held out"]
    for log, errors in zip(logs, fitted.held_out, strict=True):
        name = Path(log.name).stem.removeprefix("liege-")
        yield [name, f"{log.columns['m'].mean():.2f}", f"{errors['T_out']:.2f}"]


if __name__ == "__main__":
    if sys.argv[1:]:
        keep("fit_measured", measured_errors(sys.argv[1]))
    keep("fit_times", times())
    keep("fit_coverage", coverages())
