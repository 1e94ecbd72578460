"""The policy file, and the agent that runs it in NumPy.

A file is an `.npz` of plain arrays: `offset` and `gain` standardise the features, `weights_k` and
`bias_k` are the layers, and `about` is UTF-8 JSON. It holds no pickle.
"""

import json
import zipfile
import zlib
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from dpsgym import files
from dpsgym.arrays import Signal
from dpsgym.scenarios import Problem
from dpsgym_baselines.learned.history import History

FORMAT = 1
MAX_BYTES = 256 * 2**20
MAX_LAG = 1000
ACTIVATIONS: dict[str, Any] = {
    "tanh": np.tanh,
    "relu": lambda z: np.maximum(z, 0),
    "clip": lambda z: np.minimum(np.maximum(z, -1), 1),
}


def trained_for(problem: Problem) -> dict[str, Any]:
    """What a policy must agree on with an environment, and the scenario, which may differ."""
    return {
        "plant": problem.name,
        "observation": list(problem.sensors.names),
        "sample_time": problem.sample_time,
        "scenario": problem.scenario,
    }


@dataclass(frozen=True)
class Policy:
    """A multilayer perceptron on a `History`. `about` is described in the manual."""

    offset: Signal
    gain: Signal
    layers: tuple[tuple[Signal, Signal], ...]
    about: dict[str, Any]

    def __call__(self, features: Signal) -> Signal:
        hidden = ACTIVATIONS[self.about["activation"]]
        signal = (features - self.offset) * self.gain
        for weights, bias in self.layers[:-1]:
            signal = hidden(signal.dot(weights) + bias)
        weights, bias = self.layers[-1]
        return ACTIVATIONS[self.about["output"]](signal.dot(weights) + bias)

    def save(self, path: str | Path) -> None:
        text = json.dumps({**self.about, "format": FORMAT}, allow_nan=False)
        arrays: dict[str, Any] = {"offset": self.offset, "gain": self.gain}
        arrays["about"] = np.frombuffer(text.encode(), np.uint8)
        for k, (weights, bias) in enumerate(self.layers):
            arrays |= {f"weights_{k}": weights, f"bias_{k}": bias}
        with files.replacing(Path(path)) as draft, draft.open("wb") as file:
            np.savez_compressed(file, **arrays)

    @classmethod
    def load(cls, path: str | Path) -> "Policy":
        what = f"The policy file {path}"
        if not Path(path).is_file():
            raise ValueError(f"{what} does not exist.")
        try:
            with zipfile.ZipFile(path) as archive:
                size = sum(member.file_size for member in archive.infolist())
            if size > MAX_BYTES:
                raise ValueError(f"it unpacks to over the limit of {MAX_BYTES >> 20} MiB")
            with np.load(path, allow_pickle=False) as archive:
                arrays = dict(archive)
            about = json.loads(arrays.pop("about").tobytes())
        except (OSError, ValueError, KeyError, EOFError, zipfile.BadZipFile, zlib.error) as error:
            raise _damaged(what, error) from error
        files.check_format(what, about, FORMAT)
        try:
            count = sum(name.startswith("weights_") for name in arrays)
            layers = tuple((arrays[f"weights_{k}"], arrays[f"bias_{k}"]) for k in range(count))
            policy = cls(arrays["offset"], arrays["gain"], layers, about)
            policy._check()
        except (ValueError, KeyError, TypeError, IndexError) as error:
            raise _damaged(what, error) from error
        return policy

    def _check(self) -> None:
        lags, names = self.about["lags"], self.about["trained_for"]["observation"]
        if not all(isinstance(lag, int) and 0 < lag <= MAX_LAG for lag in lags):
            raise ValueError(f"its lags are not whole numbers from 1 to {MAX_LAG}")
        action = self(np.zeros((1 + len(lags)) * len(names), np.float32))
        if action.shape != (sum(name.startswith("input:") for name in names),):
            raise ValueError("its last layer does not match its inputs")
        if not all(np.isfinite(array).all() for layer in self.layers for array in (*layer, action)):
            raise ValueError("its weights are not finite")

    def misfit(self, problem: Problem) -> str | None:
        trained, needed = self.about["trained_for"], trained_for(problem)
        for key in ("plant", "observation", "sample_time"):
            if trained.get(key) != needed[key]:
                label = {"observation": "sensor layout"}.get(key, key)
                return (
                    f"it was trained for the {label} {_brief(trained.get(key))}, not "
                    f"{_brief(needed[key])}; train one for this environment with `dpsgym train`"
                )
        return None


def _brief(value: Any) -> str:
    return str([*value[:16], "…"] if isinstance(value, list) and len(value) > 16 else value)


def _damaged(what: str, error: Exception) -> ValueError:
    return ValueError(
        f"{what} is damaged or is not a dpsgym policy ({type(error).__name__}: {error}). "
        "Copy it again, or wrap a Stable-Baselines3 model with dpsgym.from_sb3."
    )


class PolicyAgent:
    """Runs a policy file, or a `Policy`."""

    knows = "sensors"

    def __init__(self, problem: Problem, policy: str | Path | Policy) -> None:
        self.policy = policy if isinstance(policy, Policy) else Policy.load(policy)
        if reason := self.policy.misfit(problem):
            raise ValueError(f"The policy does not fit: {reason}.")
        self.history = History(self.policy.about["lags"], len(problem.sensors.names))
        self.offline_seconds = self.policy.about.get("seconds")
        self.learning_curve = self.policy.about.get("curve")
        self._cost = 3 * len(self.policy.gain) + sum(
            2 * w.size + b.size for w, b in self.policy.layers
        )
        self.reset()

    def reset(self) -> None:
        self.operations = 0.0

    def act(self, obs: Signal) -> Signal:
        if self.operations:
            self.history.push(obs)
        else:
            self.history.restart(np.asarray(obs)[None])
        self.operations += self._cost
        return self.policy(self.history.features()[0])
