"""Driving a simulated plant through a `Controller`, as a real one would be."""

from typing import TypedDict

import numpy as np

from dpsgym._support.arrays import Array, Signal
from dpsgym.deploy.controller import Controller
from dpsgym.deploy.gauges import shown_readings


class Call(TypedDict):
    """The arguments of `Controller.step` that describe the plant, by name and in its units."""

    readings: dict[str, float]
    setpoints: dict[str, float]
    preview: dict[str, Array]
    forecast: dict[str, Array]
    applied: dict[str, float]
    ages: dict[str, float]


def call_for(controller: Controller, obs: Signal) -> Call:
    """Return the arguments of `step` that an environment's observation stands for."""
    problem = controller.problem
    gauges = controller.gauges
    plant = problem.plant
    reading = problem.read(obs)
    _, first_instruments = np.unique(gauges.of_instruments, return_index=True)  # one for each gauge
    shown = shown_readings(problem, np.asarray(obs, float))[first_instruments]
    return Call(
        readings=dict(zip(gauges.names, shown.tolist(), strict=True)),
        setpoints=dict(zip(plant.output_names, reading.setpoints.tolist(), strict=True)),
        preview=dict(zip(plant.output_names, reading.preview.T, strict=True)),
        forecast=reading.forecasts,
        applied=dict(zip(plant.input_names, reading.inputs.tolist(), strict=True)),
        ages=dict(zip(problem.sensors.ages, reading.ages.clip(0).tolist(), strict=True)),
    )
