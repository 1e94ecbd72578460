"""The file of tags, which says where a plant's signals are on its OPC UA server."""

import ipaddress
import json
import math
import tomllib
import urllib.parse
from collections.abc import Collection, Mapping
from dataclasses import dataclass
from pathlib import Path

from asyncua import ua

from dpsgym._support import checks
from dpsgym.deploy.controller import Controller
from dpsgym.logs.log import SECONDS
from dpsgym.tasks import Problem

PASSWORD_VARIABLE = "DPSGYM_OPCUA_PASSWORD"
SINGLE_NODES = "automatic", "heartbeat", "mode", "alarms", "clock"
_NEEDED_NODES = "automatic", "heartbeat"
_CERTIFICATES = "certificate", "private_key", "server_certificate"


@dataclass(frozen=True)
class Tags:
    """The content of a file of tags. Each node is its id as text, such as "ns=2;s=TI101".

    Attributes:
        seconds_per_sample: the real time that a sample takes.
        nodes: those of `SINGLE_NODES` that are given.
        groups: the nodes by name, for each of `names_by_group`.
        certificates: the client's certificate, its private key and the server's certificate. It is
            empty for a link that is not encrypted.
    """

    url: str
    seconds_per_sample: float
    nodes: dict[str, str]
    groups: dict[str, dict[str, str]]
    user: str = ""
    certificates: tuple[Path, ...] = ()

    def as_toml(self) -> str:
        """Return the file for a link with no security."""

        def quoted(text: str) -> str:
            return json.dumps(text, ensure_ascii=False)  # which TOML reads alike

        lines = [f"url = {quoted(self.url)}", f"seconds_per_sample = {self.seconds_per_sample}"]
        lines += [f"{key} = {quoted(node)}" for key, node in self.nodes.items()]
        for group, nodes in self.groups.items():
            lines += ["", f"[{group}]"]
            lines += [f"{quoted(name)} = {quoted(node)}" for name, node in nodes.items()]
        return "\n".join(lines) + "\n"


def names_by_group(controller: Controller) -> dict[str, list[str]]:
    """Return the names that each table of the file gives nodes for."""
    plant = controller.problem.plant
    return {
        "readings": controller.gauges.names,
        "setpoints": list(plant.output_names),
        "applied": list(plant.input_names),
        "inputs": list(plant.input_names),
    }


def real_seconds_per_sample(problem: Problem) -> float | None:
    """Return the sample time in seconds, or None if the plant names no unit of time."""
    unit = problem.plant.time_unit
    return problem.sample_time * SECONDS[unit] if unit in SECONDS else None


def is_loopback(host: str) -> bool:
    """Return whether a host is this machine itself."""
    try:
        return ipaddress.ip_address(host).is_loopback
    except ValueError:
        return host == "localhost"


def _nodes(what: str, given: Mapping[str, object], needed: Collection[str]) -> dict[str, str]:
    for name in needed:
        if name not in given:
            raise ValueError(f'It lacks a node for {what}{name}, such as "ns=2;s={name}".')
    for name, node in given.items():
        try:
            ua.NodeId.from_string(str(node))
        except ua.UaError:
            raise ValueError(f'{what}{name} must be a node such as "ns=2;s=TI101".') from None
    return {name: str(node) for name, node in given.items()}


def _certificates(security: Mapping[str, object], folder: Path, host: str) -> tuple[Path, ...]:
    paths = tuple(folder / str(security[key]) for key in _CERTIFICATES if key in security)
    if paths and len(paths) < len(_CERTIFICATES):
        raise ValueError(f"[security] needs all of {', '.join(_CERTIFICATES)}, or none.")
    for path in paths:
        if not path.is_file():
            raise ValueError(f"There is no file {path}.")
    if not (paths or is_loopback(host) or security.get("allow_unencrypted") is True):
        raise ValueError(
            f"The link to {host} would not be encrypted. Under [security], give "
            f"{', '.join(_CERTIFICATES)}, or allow_unencrypted = true."
        )
    return paths


def _checked(content: dict[str, object], folder: Path, controller: Controller) -> Tags:
    names = names_by_group(controller)
    security = content.get("security", {})
    if not isinstance(security, dict):
        raise ValueError("security must be a table, which starts with the line [security].")
    url = urllib.parse.urlsplit(str(content.get("url", "")))
    if "password" in {*content, *security} or "@" in str(content.get("url")):
        raise ValueError(
            f"It must hold no password. Give user under [security], and the password in the "
            f"environment variable {PASSWORD_VARIABLE}."
        )
    checks.keywords(
        "key", content, ["url", "seconds_per_sample", "security", *SINGLE_NODES, *names]
    )
    checks.keywords("key of [security]", security, ["user", "allow_unencrypted", *_CERTIFICATES])
    if url.scheme != "opc.tcp" or not url.hostname:
        raise ValueError('Give the server, as in url = "opc.tcp://127.0.0.1:4840".')

    usual_seconds = real_seconds_per_sample(controller.problem)
    seconds = content.get("seconds_per_sample", usual_seconds)
    if seconds is None:
        raise ValueError("The plant names no unit of time, so give seconds_per_sample.")
    seconds = checks.positive("seconds_per_sample", seconds)
    if usual_seconds and not math.isclose(seconds, usual_seconds) and "clock" not in content:
        raise ValueError(
            f"The controller is built for a sample of {usual_seconds:g} s. Remove "
            "seconds_per_sample, and give the controller your sample_time."
        )
    single = {key: content[key] for key in SINGLE_NODES if key in content}
    groups = {}
    for group, known in names.items():
        given = checks.by_name(f"name in [{group}]", content.get(group), known, "a table")
        groups[group] = _nodes(f"{group}.", given, known)
    if len(set(groups["inputs"].values())) < len(groups["inputs"]):
        raise ValueError("Two inputs have the same node. Give each its own.")
    return Tags(
        url=url.geturl(),
        seconds_per_sample=seconds,
        nodes=_nodes("", single, _NEEDED_NODES),
        groups=groups,
        user=str(security.get("user", "")),
        certificates=_certificates(security, folder, url.hostname),
    )


def read_tags(path: Path, controller: Controller) -> Tags:
    """Read a file of tags, and check it against what a controller needs."""
    if not path.is_file():
        raise ValueError(f"There is no file {path}. `dpsgym serve` writes an example.")
    try:
        content = tomllib.loads(path.read_text(encoding="utf-8-sig"))
        return _checked(content, path.parent, controller)
    except ValueError as error:
        raise ValueError(f"{path}: {error}") from None
