"""A trained policy, and its file."""

import functools
import json
from collections.abc import Callable
from dataclasses import dataclass, replace
from pathlib import Path
from typing import TypeAlias, cast

import numpy as np

from dpsgym._support import checks, files
from dpsgym._support.arrays import Signal
from dpsgym.agents.history import FeatureHistory, Memory, RecurrentHistory
from dpsgym.results import legacy
from dpsgym.tasks import Problem

Layer: TypeAlias = tuple[Signal, Signal]  # weights of the shape (in, out), and a bias of (out,)

FORMAT = 4  # of the files that are written
MAX_LAG = 1000  # in samples. It bounds the memory that a file can ask for.
_MOST_NAMES_SHOWN = 16  # of an observation's entries, in a message
ACTIVATIONS: dict[str, Callable[[Signal], Signal]] = {
    "tanh": np.tanh,
    "relu": lambda z: np.maximum(z, 0),
    "clip": lambda z: np.minimum(np.maximum(z, -1), 1),
}
# What a policy must share with an environment: each key of `trained_for`, and its name in messages.
_MUST_MATCH = {
    "plant": "plant",
    "id": "environment",
    "observation": "sensor layout",
    "sample_time": "sample time",
}


def trained_for(problem: Problem) -> files.Json:
    """Describe a problem for a policy's file. Only the scenario may differ where it is used."""
    return {
        "plant": problem.name,
        "id": problem.env_id,
        "observation": list(problem.sensors.names),
        "sample_time": problem.sample_time,
        "scenario": problem.scenario,
        "age_scales": _age_scales(problem),
    }


def _age_scales(problem: Problem) -> list[float]:
    """Return each observed age's half-range, which is also the age that is shown as 0."""
    return list(problem.sensors.scales[problem.sensors.parts.ages])


def _own_age_scales(problem: Problem) -> list[float]:
    """Return the half-ranges that the ages would have if each instrument's own timing set them."""
    instruments = [problem.instruments[k] for k in problem.aged_instruments]
    return [(instrument.delay_time + instrument.period_time) / 2 for instrument in instruments]


@dataclass(frozen=True)
class Policy:
    """A multilayer perceptron on a history of observations.

    Its file is an `.npz` of plain arrays, at most 256 MiB unpacked:

    | Entry | Holds |
    | --- | --- |
    | `offset`, `gain` | the features are `(history - offset) * gain` |
    | `weights_k`, `bias_k` | layer k computes `signal @ weights + bias` |
    | `cell_weights`, `cell_bias` | the recurrent cell, if there is one |
    | `about` | UTF-8 JSON: `format` (4), `trained_for`, the names below, and its training |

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

    With an `integrator`, the setpoints are trimmed by the integral of their errors before they
    enter the history. It has a `rate` per sample, and names its `outputs`.

    `margins` is the fraction of the task's margins at which the policy passed the loop check. If it
    did not pass whole, `loop_failure` says why, and `margins` is null if it passed at none.

    Formats 1 to 3 have no integrator and no margins, and formats 1 and 2 have no cell. The
    first has no `rates`, `previews`, `limit` or `increment`.
    """

    offset: Signal
    gain: Signal
    layers: tuple[Layer, ...]
    about: files.Json
    cell: Layer | None = None  # see `RecurrentHistory`

    def __call__(self, features: Signal) -> Signal:
        """Return the actions for features with the shape (width,) or (copies, width)."""
        activation = ACTIVATIONS[self.about["activation"]]
        signal = (features - self.offset) * self.gain
        for weights, bias in self.layers[:-1]:
            signal = activation(signal.dot(weights) + bias)
        weights, bias = self.layers[-1]
        signal = signal.dot(weights) + bias
        if limit := self.about.get("limit"):
            signal = signal.clip(-limit, limit)
        output = ACTIVATIONS[self.about["output"]](signal)
        if increment := self.about.get("increment"):
            last_inputs = features[..., self._input_entries]
            return ACTIVATIONS["clip"](last_inputs + increment * output)
        return output

    @property
    def _observation_names(self) -> list[str]:
        return self.about["trained_for"]["observation"]

    @functools.cached_property
    def _input_entries(self) -> slice:
        """Where the last inputs are among the features."""
        names = self._observation_names
        entries = [index for index, name in enumerate(names) if name.startswith("input:")]
        return slice(entries[0], entries[-1] + 1)

    @property
    def validation_loss(self) -> float:
        """This policy's mean loss on the validation episodes of its training."""
        least = min((loss for _, loss in self.about.get("curve", ())), default=np.inf)
        return self.about.get("validation_loss", least)

    @property
    def rank(self) -> tuple[float, float]:
        """What puts the best of a task's policies first: the margins, and then the loss."""
        margins = self.about.get("margins")
        return (1.0 if margins is None else -margins), self.validation_loss

    def history(self, copies: int = 1) -> FeatureHistory:
        """Return a new history, which turns observations into this policy's features."""
        memory = cast(Memory, self.about)
        if self.cell is None:
            return FeatureHistory(memory, self._observation_names, copies)
        _, bias = self.cell
        state_size = len(bias) // 2  # The cell gives a gate and a candidate for each entry.
        cell = functools.partial(self._apply_layer, self.cell)  # A closure could not be pickled.
        return RecurrentHistory(memory, self._observation_names, copies, cell, state_size)

    def _apply_layer(self, layer: Layer, features: Signal) -> Signal:
        """Scale the features, and apply a layer with no activation."""
        weights, bias = layer
        return ((features - self.offset) * self.gain).dot(weights) + bias

    @property
    def every_layer(self) -> tuple[Layer, ...]:
        """The layers, followed by the cell's if there is one."""
        return (*self.layers, self.cell) if self.cell else self.layers

    def save(self, path: str | Path) -> None:
        """Write the policy's file."""
        text = json.dumps({**self.about, "format": FORMAT}, allow_nan=False)
        arrays = {"offset": self.offset, "gain": self.gain}
        for index, (weights, bias) in enumerate(self.layers):
            arrays[f"weights_{index}"] = weights
            arrays[f"bias_{index}"] = bias
        if self.cell:
            weights, bias = self.cell
            arrays["cell_weights"] = weights
            arrays["cell_bias"] = bias
        with files.replacing(Path(path)) as draft, draft.open("wb") as file:
            about = np.frombuffer(text.encode(), np.uint8)
            np.savez_compressed(file, about=about, **arrays)  # type: ignore[arg-type]

    @classmethod
    def load(cls, path: str | Path) -> "Policy":
        """Read a policy's file, whichever release wrote it. A damaged file is a ValueError."""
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
            cell = None
            if "cell_bias" in arrays:
                cell = arrays["cell_weights"], arrays["cell_bias"]
            policy = cls(
                offset=arrays["offset"],
                gain=arrays["gain"],
                layers=layers,
                about=legacy.upgraded_policy(about),
                cell=cell,
            )
            policy._check()
        except (ValueError, KeyError, TypeError, IndexError) as error:
            raise _damaged(what, error) from error
        return policy

    def _check(self) -> None:
        """Raise an error unless the description is sound, and a trial move is finite."""
        checks.positive("its sample time", self.about["trained_for"]["sample_time"])
        lags = self.about["lags"]
        names = self._observation_names
        if not all(isinstance(lag, int) and 0 < lag <= MAX_LAG for lag in lags):
            raise ValueError(f"its lags are not whole numbers from 1 to {MAX_LAG}")
        if not all(0 < rate <= 1 for rate in self.about.get("rates", ())):
            raise ValueError("its rates are not above 0 and at most 1")
        if "integrator" in self.about:
            checks.number("its integrator's rate", self.about["integrator"]["rate"], 0, 1)
        history = self.history()
        self.check_shapes(history.width)
        history.restart(np.zeros((1, len(names)), np.float32))
        action = self(history.features()[0])
        parameters = [array for layer in self.every_layer for array in layer]
        if not all(np.isfinite(array).all() for array in (*parameters, action)):
            raise ValueError("its weights are not finite")

    def check_shapes(self, width: int) -> None:
        """Raise a ValueError unless the arrays fit each other, and so many features."""
        arrays = [self.offset, self.gain]
        wanted: list[tuple[int, ...]] = [(width,), (width,)]
        if self.cell:
            gates_and_candidates = len(self.cell[1]) // 2 * 2
            arrays += self.cell
            wanted += [(width, gates_and_candidates), (gates_and_candidates,)]
        for weights, bias in self.layers:
            arrays += [weights, bias]
            wanted += [(width, len(bias)), (len(bias),)]
            width = len(bias)
        if [array.shape for array in arrays] != wanted:
            raise ValueError("its layers do not fit its features, or each other")
        if not self.layers or width != len(self._observation_names[self._input_entries]):
            raise ValueError("its last layer does not match its inputs")

    def reading_ages_of(self, problem: Problem) -> "Policy":
        """Return the policy that reads a problem's ages as this one read them in its training.

        A file that does not state its ages' scales had those of the instruments that it was trained
        with.
        """
        trained = self.about["trained_for"]
        present = _age_scales(problem)
        keywords = (self.about.get("settings") or {}).get("keywords", {})
        unstated = _own_age_scales(problem) if "instruments" in keywords else present
        ratios = np.divide(present, trained.get("age_scales", unstated))
        if np.allclose(ratios, 1):
            return self

        # In training, an age that is now shown as a would have been shown as ratio (a + 1) - 1.
        rows, present_size = self.history().shape
        factors = np.ones(len(self.gain), np.float32)
        factors[: rows * present_size].reshape(rows, -1)[:, problem.sensors.parts.ages] = ratios
        offset = self.offset.copy()
        offset[:present_size] += 1 - factors[:present_size]
        about = self.about | {"trained_for": trained | {"age_scales": present}}
        return replace(self, offset=offset / factors, gain=self.gain * factors, about=about)

    def misfit(self, problem: Problem) -> str | None:
        """Return why the policy cannot run on a problem, or None if it can."""
        trained = self.about["trained_for"]
        needed = trained_for(problem)
        for key, label in _MUST_MATCH.items():
            if key in trained and trained[key] != needed[key]:
                advice = "train one for this environment with `dpsgym train`"
                scenario = trained.get("scenario", problem.scenario)
                if key == "observation" and scenario != problem.scenario:
                    advice = f"run it with --scenario {scenario}, or {advice}"
                return (
                    f"it was trained for the {label} {_brief(trained[key])}, not "
                    f"{_brief(needed[key])}; {advice}"
                )
        return None


def _brief(value: object) -> str:
    """Return a value as text, with a long list cut short."""
    if isinstance(value, list) and len(value) > _MOST_NAMES_SHOWN:
        return str([*value[:_MOST_NAMES_SHOWN], "…"])
    return str(value)


def _damaged(what: str, error: Exception) -> ValueError:
    return ValueError(
        f"{what} is damaged or is not a dpsgym policy ({type(error).__name__}: {error}). "
        "Copy it again, or wrap a Stable-Baselines3 model with dpsgym.from_sb3."
    )
