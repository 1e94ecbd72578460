"""Running a `Controller` on a plant's OPC UA server."""

import asyncio
import contextlib
import math
import os
import time
from collections.abc import AsyncIterator, Callable
from typing import TypeAlias

from asyncua import Client, ua
from asyncua.crypto import security_policies, uacrypto
from cryptography import x509

from dpsgym._support.files import Json
from dpsgym.deploy.call_values import number_or_nan
from dpsgym.deploy.controller import Controller, Move
from dpsgym.deploy.opcua.tags import PASSWORD_VARIABLE, Tags
from dpsgym.deploy.supervisor import MODES

TIMEOUT = 4.0  # seconds, after which a silent server counts as lost
LONGEST_RETRY = 2.0  # seconds between two attempts to connect
POLLS = 3  # in each sample, where the plant has a clock of its own
HEARTBEATS = (
    2**15
)  # The heartbeat counts up to this, which any 16-bit node holds, and starts again.
_FLOATS = ua.VariantType.Float, ua.VariantType.Double

Report: TypeAlias = Callable[[Json], None]


class Link:
    """One controller's link to its plant.

    Args:
        report: gets each move, or a dict with an "error" or with the alarm "link".
    """

    def __init__(self, controller: Controller, tags: Tags, report: Report) -> None:
        self._controller = controller
        self._tags = tags
        self._report = report
        self._password = os.environ.get(PASSWORD_VARIABLE, "")
        if tags.user and not self._password:
            raise ValueError(
                f"Give the password of {tags.user} in the variable {PASSWORD_VARIABLE}."
            )
        self._beats = 0
        self._has_connected = False
        self._is_up = True
        self._must_take_over = True
        self._last_clock = math.nan

    async def run(self) -> None:
        """Control the plant until this task is cancelled, and connect again whenever need be."""
        while True:
            try:
                async with self._connection() as client:
                    await self._control(client)
            except (OSError, TimeoutError, ua.UaError) as error:
                cause = str(error) or type(error).__name__
                # A server that answers and refuses at the very start will not change its mind.
                if isinstance(error, ua.UaStatusCodeError) and not self._has_connected:
                    raise ValueError(f"{self._tags.url} refuses: {cause}") from None
                if self._is_up:
                    self._report({"alarms": {"link": "lost"}, "cause": cause})
                self._is_up = False
                self._must_take_over = True
                await asyncio.sleep(min(self._tags.seconds_per_sample, LONGEST_RETRY))

    @contextlib.asynccontextmanager
    async def _connection(self) -> AsyncIterator[Client]:
        tags = self._tags
        client = Client(tags.url, timeout=TIMEOUT)
        if tags.user:
            client.set_user(tags.user)
            client.set_password(self._password)
        if tags.certificates:
            own, key, server = tags.certificates
            client.application_uri = await _application_uri(str(own))
            policy = security_policies.SecurityPolicyBasic256Sha256
            await client.set_security(policy, str(own), str(key), server_certificate=str(server))
        async with client:
            yield client

    async def _control(self, client: Client) -> None:
        tags = self._tags
        types = {}
        for node in [*tags.nodes.values(), *(n for g in tags.groups.values() for n in g.values())]:
            try:
                types[node] = await client.get_node(node).read_data_type_as_variant_type()
            except ua.UaStatusCodeError as error:
                if self._has_connected:
                    raise
                raise ValueError(f"{tags.url} has no variable {node}: {error}") from None
        for node in tags.groups["inputs"].values():
            if (
                ua.AccessLevel.CurrentWrite
                not in await client.get_node(node).get_user_access_level()
            ):
                raise ValueError(
                    f"The input {node} is read-only. Have the server allow writing it."
                )
            if types[node] not in _FLOATS:
                raise ValueError(
                    f"The input {node} must be a Float or a Double, to hold a command."
                )
        period = tags.seconds_per_sample / (POLLS if "clock" in tags.nodes else 1)
        next_poll = time.monotonic()
        while True:
            move = self._move(await _read(client, list(types)))
            if move:
                await self._write(client, move, types)
            self._has_connected = self._is_up = True
            next_poll = max(next_poll + period, time.monotonic())
            await asyncio.sleep(next_poll - time.monotonic())

    def _move(self, values: dict[str, object]) -> Move | None:
        """Return the move for what the nodes show, or None if there is no new one."""
        tags = self._tags
        now = time.monotonic() / tags.seconds_per_sample * self._controller.problem.sample_time
        if "clock" in tags.nodes:
            now = number_or_nan(values[tags.nodes["clock"]])
            if now == self._last_clock or math.isnan(now):
                return None
            self._last_clock = now
        by_group = {
            group: {name: number_or_nan(values[node]) for name, node in nodes.items()}
            for group, nodes in tags.groups.items()
        }
        # The plant may have been run by hand while the link was down, so one sample is in manual.
        manual = self._must_take_over or values[tags.nodes["automatic"]] != 1
        try:
            move = self._controller.step(
                now,
                by_group["readings"],
                setpoints=by_group["setpoints"],
                applied=by_group["applied"],
                manual=manual,
            )
        except ValueError as error:
            self._report({"error": str(error)})
            return None
        self._must_take_over &= any(map(math.isnan, by_group["applied"].values()))
        self._report(move._asdict())
        return move

    async def _write(self, client: Client, move: Move, types: dict[str, ua.VariantType]) -> None:
        """Write the heartbeat, the mode and the alarms, and the inputs unless it is in manual."""
        tags = self._tags
        self._beats = (self._beats + 1) % HEARTBEATS
        values: dict[str, float] = {}
        if move.mode != "manual":
            values = {tags.groups["inputs"][name]: value for name, value in move.inputs.items()}
        status = {"mode": MODES.index(move.mode), "alarms": len(move.alarms)}
        values |= {tags.nodes[key]: value for key, value in status.items() if key in tags.nodes}
        await _write(client, values, types)
        # It beats last, so that it stops if the inputs cannot be written.
        heartbeat = tags.nodes["heartbeat"]
        is_bit = types[heartbeat] == ua.VariantType.Boolean
        await _write(client, {heartbeat: self._beats % 2 if is_bit else self._beats}, types)


async def _application_uri(certificate: str) -> str:
    """Return the name that a certificate gives its application, which a server compares."""
    extensions = (await uacrypto.load_certificate(certificate)).extensions
    try:
        names = extensions.get_extension_for_class(x509.SubjectAlternativeName).value
        return str(names.get_values_for_type(x509.UniformResourceIdentifier)[0])
    except (x509.ExtensionNotFound, IndexError):
        raise ValueError(f"{certificate} names no application URI, which OPC UA needs.") from None


async def _read(client: Client, nodes: list[str]) -> dict[str, object]:
    """Return each node's value, or None if its quality is not good."""
    results = await client.read_attributes([client.get_node(node) for node in nodes])
    return {
        node: result.Value.Value
        if result.Value and result.StatusCode and result.StatusCode.is_good()
        else None
        for node, result in zip(nodes, results, strict=True)
    }


async def _write(
    client: Client, values: dict[str, float], types: dict[str, ua.VariantType]
) -> None:
    """Write values in their nodes' own types, and with no timestamp, which many servers refuse."""
    typed = []
    for node, value in values.items():
        kind = types[node]
        whole = bool(value) if kind == ua.VariantType.Boolean else round(value)
        typed.append(ua.DataValue(ua.Variant(float(value) if kind in _FLOATS else whole, kind)))
    if typed:
        await client.write_values([client.get_node(node) for node in values], typed)
