"""A trained policy, and its file."""

import functools
import json
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path
from typing import TypeAlias, cast

import numpy as np

from dpsgym._support import checks, files
from dpsgym._support.arrays import Signal
from dpsgym.agents.history import FeatureHistory, Memory, RecurrentHistory
from dpsgym.results import legacy
from dpsgym.tasks import Problem

Layer: TypeAlias = tuple[Signal, Signal]  # its weights and its bias

FORMAT = 3
MAX_LAG = 1000
ACTIVATIONS: dict[str, Callable[[Signal], Signal]] = {
    "tanh": np.tanh,
    "relu": lambda z: np.maximum(z, 0),
    "clip": lambda z: np.minimum(np.maximum(z, -1), 1),
}


def trained_for(problem: Problem) -> files.Json:
    """What a policy must agree on with an environment, and the scenario, which may differ."""
    return {
        "plant": problem.name,
        "id": problem.env_id,
        "observation": list(problem.sensors.names),
        "sample_time": problem.sample_time,
        "scenario": problem.scenario,
    }


@dataclass(frozen=True)
class Policy:
    """A multilayer perceptron on a history of observations.

    Its file is an `.npz` of plain arrays, at most 256 MiB unpacked:

    | Entry | Holds |
    | --- | --- |
    | `offset`, `gain` | the features are `(history - offset) * gain` |
    | `weights_k`, `bias_k` | layer k computes `signal @ weights + bias` |
    | `cell_weights`, `cell_bias` | the recurrent cell, if there is one |
    | `about` | UTF-8 JSON: `format` (3), `trained_for`, the names below, and its training |

    The history has these parts, in order:

    1. the observation, without its preview and forecast;
    2. the observation of each of `lags` steps ago, less the present one;
    3. the running average of earlier observations at each of `rates`, less the present one;
    4. each setpoint and forecast value at each of `previews` steps ahead, less the present one;
    5. the state of the cell, which starts an episode at 0.

    Before each move, the cell's layer takes the features to gates z and candidates c side by side.
    The state moves by the fraction sigmoid(z) toward tanh(c).

    Hidden layers have the `activation`. The last one's result is clipped at ± `limit` if there is
    one, and goes through `output`. With an `increment`, the action is the last input plus that many
    times this result.

    Formats 1 and 2 have no cell. The first has no `rates`, `previews`, `limit` or `increment`.
    """

    offset: Signal
    gain: Signal
    layers: tuple[Layer, ...]
    about: files.Json
    cell: Layer | None = None  # see `RecurrentHistory`

    def __call__(self, features: Signal) -> Signal:
        hidden = ACTIVATIONS[self.about["activation"]]
        signal = (features - self.offset) * self.gain
        for weights, bias in self.layers[:-1]:
            signal = hidden(signal.dot(weights) + bias)
        weights, bias = self.layers[-1]
        signal = signal.dot(weights) + bias
        if limit := self.about.get("limit"):
            signal = signal.clip(-limit, limit)
        output = ACTIVATIONS[self.about["output"]](signal)
        if increment := self.about.get("increment"):
            return ACTIVATIONS["clip"](features[..., self._inputs] + increment * output)
        return output

    @functools.cached_property
    def _inputs(self) -> slice:
        """Where the last inputs are among the features."""
        names = self.about["trained_for"]["observation"]
        places = [k for k, name in enumerate(names) if name.startswith("input:")]
        return slice(places[0], places[-1] + 1)

    @property
    def validation_loss(self) -> float:
        """The least on its curve, which is its own."""
        return min((loss for _, loss in self.about.get("curve", ())), default=np.inf)

    def history(self, copies: int = 1) -> FeatureHistory:
        """A new history, whose features it takes."""
        layout = cast(Memory, self.about), self.about["trained_for"]["observation"], copies
        if self.cell is None:
            return FeatureHistory(*layout)
        cell = functools.partial(self._through, self.cell)  # a closure could not be pickled
        return RecurrentHistory(*layout, cell, len(self.cell[1]) // 2)

    def _through(self, layer: Layer, features: Signal) -> Signal:
        weights, bias = layer
        return ((features - self.offset) * self.gain).dot(weights) + bias

    @property
    def every_layer(self) -> tuple[Layer, ...]:
        """With the cell."""
        return (*self.layers, self.cell) if self.cell else self.layers

    def save(self, path: str | Path) -> None:
        text = json.dumps({**self.about, "format": FORMAT}, allow_nan=False)
        arrays = {"offset": self.offset, "gain": self.gain}
        for k, (weights, bias) in enumerate(self.layers):
            arrays |= {f"weights_{k}": weights, f"bias_{k}": bias}
        if self.cell:
            arrays |= {"cell_weights": self.cell[0], "cell_bias": self.cell[1]}
        with files.replacing(Path(path)) as draft, draft.open("wb") as file:
            about = np.frombuffer(text.encode(), np.uint8)
            np.savez_compressed(file, about=about, **arrays)  # type: ignore[arg-type]

    @classmethod
    def load(cls, path: str | Path) -> "Policy":
        what = f"The policy file {path}"
        if not Path(path).is_file():
            raise ValueError(f"{what} does not exist.")
        try:
            arrays = files.read_arrays(path)
            about = json.loads(arrays.pop("about").tobytes())
        except (ValueError, KeyError) as error:
            raise _damaged(what, error) from error
        files.check_format(what, about, FORMAT)
        try:
            count = sum(name.startswith("weights_") for name in arrays)
            layers = tuple((arrays[f"weights_{k}"], arrays[f"bias_{k}"]) for k in range(count))
            cell = (arrays["cell_weights"], arrays["cell_bias"]) if "cell_bias" in arrays else None
            policy = cls(
                arrays["offset"], arrays["gain"], layers, legacy.upgraded_policy(about), cell
            )
            policy._check()
        except (ValueError, KeyError, TypeError, IndexError) as error:
            raise _damaged(what, error) from error
        return policy

    def _check(self) -> None:
        checks.positive("its sample time", self.about["trained_for"]["sample_time"])
        lags = self.about["lags"]
        names = self.about["trained_for"]["observation"]
        if not all(isinstance(lag, int) and 0 < lag <= MAX_LAG for lag in lags):
            raise ValueError(f"its lags are not whole numbers from 1 to {MAX_LAG}")
        if not all(0 < rate <= 1 for rate in self.about.get("rates", ())):
            raise ValueError("its rates are not above 0 and at most 1")
        history = self.history()
        history.restart(np.zeros((1, len(names)), np.float32))
        action = self(history.features()[0])
        if action.shape != (sum(name.startswith("input:") for name in names),):
            raise ValueError("its last layer does not match its inputs")
        if not all(
            np.isfinite(array).all() for layer in self.every_layer for array in (*layer, action)
        ):
            raise ValueError("its weights are not finite")

    def misfit(self, problem: Problem) -> str | None:
        trained = self.about["trained_for"]
        needed = trained_for(problem)
        for key in ("plant", "id", "observation", "sample_time"):
            if trained.get(key, needed[key]) != needed[key]:
                label = {"observation": "sensor layout", "id": "environment"}.get(key, key)
                return (
                    f"it was trained for the {label} {_brief(trained.get(key))}, not "
                    f"{_brief(needed[key])}; train one for this environment with `dpsgym train`"
                )
        return None


def _brief(value: object) -> str:
    return str([*value[:16], "…"] if isinstance(value, list) and len(value) > 16 else value)


def _damaged(what: str, error: Exception) -> ValueError:
    return ValueError(
        f"{what} is damaged or is not a dpsgym policy ({type(error).__name__}: {error}). "
        "Copy it again, or wrap a Stable-Baselines3 model with dpsgym.from_sb3."
    )
