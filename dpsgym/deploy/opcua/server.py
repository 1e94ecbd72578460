"""A simulated plant as an OPC UA server, on which a link can be tried."""

import asyncio
import time

import numpy as np
from asyncua import Node, Server, ua

from dpsgym.deploy.call_values import number_or_nan
from dpsgym.deploy.controller import Controller
from dpsgym.deploy.driving import call_for
from dpsgym.deploy.opcua.tags import Tags, names_by_group
from dpsgym.envs.env import PlantEnv

NAMESPACE = 2  # the first that is free on a new server
_SINGLE_VALUES = {"automatic": True, "heartbeat": 0, "mode": 0, "alarms": 0, "clock": 0.0}
_WRITABLE = "automatic", "heartbeat", "mode", "alarms", "setpoints", "inputs"


class SimulatedPlant:
    """A plant that takes a sample at each `advance`. Its setpoints are whatever is written to them.

    It takes the commands of its `inputs` nodes while its flag `automatic` is true, and otherwise
    keeps the last.

    Attributes:
        info: what the environment gave at the last sample.
        bad_readings: the names of the readings that are shown with a bad quality.
    """

    def __init__(self, env: PlantEnv, url: str, seconds_per_sample: float, seed: int = 0) -> None:
        self._env = env
        self._namer = Controller(env, "hold")
        self._obs, self.info = env.reset(seed=seed)
        self._commands = self.info["inputs"]
        self._nodes: dict[str, Node] = {}
        self._samples = 0
        self.bad_readings: set[str] = set()
        self.tags = Tags(
            url,
            seconds_per_sample,
            nodes={key: f"ns={NAMESPACE};s={key}" for key in _SINGLE_VALUES},
            groups={
                group: {
                    name: f"ns={NAMESPACE};i={1000_000 * place + k}" for k, name in enumerate(names)
                }
                for place, (group, names) in enumerate(names_by_group(self._namer).items(), 1)
            },
        )

    async def set_up(self, server: Server) -> None:
        """Give a server that has been initialised the plant's address and nodes."""
        server.set_endpoint(self.tags.url)
        await server.register_namespace("urn:dpsgym:plant")
        folder = await server.nodes.objects.add_folder(NAMESPACE, "Plant")
        call = call_for(self._namer, self._obs)
        commands = dict(zip(call["applied"], self._commands.tolist(), strict=True))
        by_group = {"readings": call["readings"], "setpoints": call["setpoints"]}
        by_group |= {"applied": call["applied"], "inputs": commands}
        variables = [(key, key, node, _SINGLE_VALUES[key]) for key, node in self.tags.nodes.items()]
        for group, nodes in self.tags.groups.items():
            for name, node in nodes.items():
                variables.append((group, f"{group}.{name}", node, by_group[group][name]))
        for kind, name, node, value in variables:
            title = ua.QualifiedName(name, NAMESPACE)
            self._nodes[node] = await folder.add_variable(ua.NodeId.from_string(node), title, value)
            await self._nodes[node].set_writable(kind in _WRITABLE)

    async def advance(self) -> None:
        """Simulate one sample, and show its readings. An episode that has ended starts again."""
        tags = self.tags
        problem = self._env.problem
        if await self._nodes[tags.nodes["automatic"]].read_value():
            nodes = [self._nodes[node] for node in tags.groups["inputs"].values()]
            written = np.array([number_or_nan(await node.read_value()) for node in nodes])
            self._commands = np.where(np.isnan(written), self._commands, written)
        self._obs, _, terminated, truncated, self.info = self._env.step(
            problem.action(self._commands)
        )
        if terminated or truncated:
            self._obs, self.info = self._env.reset()

        call = call_for(self._namer, self._obs)
        for name, node in tags.groups["readings"].items():
            is_bad = name in self.bad_readings
            code = ua.StatusCode("BadSensorFailure" if is_bad else "Good")
            await self._nodes[node].write_value(
                ua.DataValue(ua.Variant(call["readings"][name]), code)
            )
        for name, node in tags.groups["applied"].items():
            await self._nodes[node].write_value(call["applied"][name])
        self._samples += 1
        await self._nodes[tags.nodes["clock"]].write_value(
            self._samples * float(problem.sample_time)
        )


async def open_server(plant: SimulatedPlant) -> Server:
    """Return a server for a plant, with no security. It listens within `async with`."""
    server = Server()
    await server.init()
    server.set_security_policy([ua.SecurityPolicyType.NoSecurity])
    server.set_identity_tokens([ua.AnonymousIdentityToken])
    await plant.set_up(server)
    return server


async def run_in_real_time(plant: SimulatedPlant) -> None:
    """Advance a plant at its own pace, until this task is cancelled."""
    next_sample = time.monotonic()
    while True:
        next_sample = max(next_sample + plant.tags.seconds_per_sample, time.monotonic())
        await asyncio.sleep(next_sample - time.monotonic())
        await plant.advance()
