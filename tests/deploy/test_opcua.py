"""A controller runs a simulated plant over OPC UA, on loopback alone."""

import asyncio
import contextlib
import functools
import json
import socket
import subprocess
import sys

import pytest
from asyncua import Server, ua
from asyncua.crypto import cert_gen
from asyncua.crypto.permission_rules import User, UserRole
from cryptography.x509.oid import ExtendedKeyUsageOID
from pytest import approx

import dpsgym
from dpsgym.deploy.opcua.link import Link
from dpsgym.deploy.opcua.server import SimulatedPlant, open_server
from dpsgym.deploy.opcua.tags import PASSWORD_VARIABLE, read_tags
from dpsgym.envs.env import PlantEnv

PIPE = "HotWaterPipe"
PATIENCE = 60  # seconds, after which a test that waits has failed


def free_port():
    with socket.create_server(("127.0.0.1", 0)) as listener:
        return listener.getsockname()[1]


@functools.cache
def built(agent):
    return dpsgym.Controller(PIPE, agent, preview=0)


@pytest.fixture
def plant():
    env = PlantEnv(dpsgym.find_benchmark(PIPE), drift={}, setpoints=[[0, 55]], duration=1e5)
    return SimulatedPlant(env, f"opc.tcp://127.0.0.1:{free_port()}", 0.01)


def tags_of(plant, folder, more="", change=("", "")):
    path = folder / "tags.toml"
    path.write_text(plant.tags.as_toml().replace(*change) + more, encoding="utf-8")
    return read_tags(path, built("pid"))


class Rig:
    """A link that runs as a task, and a plant that waits for each of its moves."""

    def __init__(self, plant, tags, agent):
        built(agent).reset()
        self.plant = plant
        self.reports = asyncio.Queue()
        self.task = asyncio.create_task(Link(built(agent), tags, self.reports.put_nowait).run())

    async def next_report(self):
        return await asyncio.wait_for(self.reports.get(), PATIENCE)

    async def run(self, server, samples):
        heartbeat = server.get_node(self.plant.tags.nodes["heartbeat"])
        moves = []
        for _ in range(samples):
            beats = await heartbeat.read_value()
            await self.plant.advance()
            moves.append(await self.next_report())
            async with asyncio.timeout(PATIENCE):
                while await heartbeat.read_value() == beats:
                    await asyncio.sleep(0.001)
        return moves

    async def stop(self):
        self.task.cancel()
        with contextlib.suppress(asyncio.CancelledError):
            await self.task


def test_nmpc_runs_the_pipe_through_bad_quality_manual_and_a_restart(plant, tmp_path):
    tags = tags_of(plant, tmp_path)

    async def scene():
        async with await open_server(plant) as server:
            rig = Rig(plant, tags, "nmpc")
            assert (await rig.next_report())["mode"] == "manual"
            await server.get_node(tags.groups["setpoints"]["T_out"]).write_value(50.0)
            await rig.run(server, 70)
            assert plant.info["outputs"] == approx(50, abs=0.5)

            plant.bad_readings = {"T_out"}
            move = (await rig.run(server, 10))[-1]
            assert (move["mode"], move["alarms"]) == ("fallback", {"T_out": "missing"})
            assert await server.get_node(tags.nodes["mode"]).read_value() == 2
            plant.bad_readings = set()
            assert (await rig.run(server, 5))[-1]["mode"] == "automatic"

            await server.get_node(tags.nodes["automatic"]).write_value(False)
            command = server.get_node(tags.groups["inputs"]["T_in"])
            await command.write_value(11.0)
            assert (await rig.run(server, 5))[-1]["mode"] == "manual"
            assert await command.read_value() == 11.0
        assert (await rig.next_report())["alarms"] == {"link": "lost"}

        async with await open_server(plant) as server:  # whose setpoint is 55 again
            before = plant.info["inputs"][0]
            moves = [await rig.next_report(), *await rig.run(server, 70)]
            assert [move["inputs"]["T_in"] for move in moves[:2]] == approx([before] * 2, abs=0.2)
            assert plant.info["outputs"] == approx(55, abs=0.5)
            await rig.stop()

    asyncio.run(scene())


def test_an_input_that_cannot_be_written_is_refused_before_any_heartbeat(plant, tmp_path):
    async def scene():
        tags = tags_of(plant, tmp_path)
        async with await open_server(plant) as server:
            await server.get_node(tags.groups["inputs"]["T_in"]).set_writable(False)
            with pytest.raises(ValueError, match="is read-only"):
                await asyncio.wait_for(Rig(plant, tags, "pid").task, PATIENCE)
            assert await server.get_node(tags.nodes["heartbeat"]).read_value() == 0

    asyncio.run(scene())


class OneUser:
    def get_user(self, iserver, username=None, password=None, certificate=None):
        return User(role=UserRole.User) if (username, password) == ("ops", "s3cret") else None


def test_a_link_with_certificates_and_a_password(plant, tmp_path, monkeypatch):
    async def scene():
        server = Server(user_manager=OneUser())
        await server.init()
        uses = [ExtendedKeyUsageOID.CLIENT_AUTH, ExtendedKeyUsageOID.SERVER_AUTH]
        for side in ("client", "server"):
            files = tmp_path / f"{side}.pem", tmp_path / f"{side}.der"
            await cert_gen.setup_self_signed_certificate(
                *files, f"urn:{side}", "localhost", uses, {}
            )
        await server.set_application_uri("urn:server")
        await server.load_certificate(tmp_path / "server.der")
        await server.load_private_key(tmp_path / "server.pem")
        server.set_security_policy([ua.SecurityPolicyType.Basic256Sha256_SignAndEncrypt])
        await plant.set_up(server)
        security = '[security]\nuser = "ops"\ncertificate = "client.der"\n'
        security += 'private_key = "client.pem"\nserver_certificate = "server.der"\n'
        tags = tags_of(plant, tmp_path, security)
        async with server:
            monkeypatch.setenv(PASSWORD_VARIABLE, "wrong-word")
            with pytest.raises(ValueError, match="refuses") as refusal:
                await asyncio.wait_for(Rig(plant, tags, "pid").task, PATIENCE)
            assert "wrong-word" not in str(refusal.value)
            monkeypatch.setenv(PASSWORD_VARIABLE, "s3cret")
            rig = Rig(plant, tags, "pid")
            await rig.next_report()
            assert (await rig.run(server, 3))[-1]["mode"] == "automatic"
            await rig.stop()

    asyncio.run(scene())


@pytest.mark.parametrize(
    ("more", "change", "words"),
    [
        ('[security]\npassword = "s3cret"', ("", ""), "must hold no password"),
        ("", ("//127", "//ops:s3cret@127"), "must hold no password"),
        ("", ("127.0.0.1", "plant.invalid"), "would not be encrypted"),
        ("", ('"m" =', '"flow" ='), "flow"),
        ("", ("automatic =", "# "), "lacks a node for automatic"),
        ("", ("clock =", "# "), "built for a sample of 10 s"),
        ("", ("ns=2;s=mode", "mode"), "mode must be a node"),
    ],
)
def test_a_mistake_in_the_tags_is_named(plant, tmp_path, more, change, words):
    with pytest.raises(ValueError, match=words) as refusal:
        tags_of(plant, tmp_path, more, change)
    assert "s3cret" not in str(refusal.value)


def test_the_two_commands_work_together(tmp_path):
    def started(*arguments):
        command = [sys.executable, "-m", "dpsgym", *map(str, arguments)]
        return subprocess.Popen(command, cwd=tmp_path, stdout=subprocess.PIPE, text=True)

    with contextlib.ExitStack() as stack:
        server = stack.enter_context(started("serve", PIPE, "--port", free_port(), "--speed", 200))
        stack.callback(server.kill)
        assert "127.0.0.1" in server.stdout.readline()
        client = stack.enter_context(
            started("control", PIPE, "--agent", "pid", "--opcua", "tags.toml")
        )
        stack.callback(client.kill)
        moves = [json.loads(client.stdout.readline()) for _ in range(5)]
    assert [move["mode"] for move in moves] == ["manual", *["automatic"] * 4]
