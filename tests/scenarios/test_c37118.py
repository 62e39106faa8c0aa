"""The loop closed over C37.118 and Modbus, in real processes on loopback."""

import socket

import pytest

from c37118_kit import (
    assert_phasor,
    decoded,
    simple,
    simple_data,
    stated,
    tshark_phasors,
)
from gridreflex.formats.c37118.frames import Command, command_frame
from gridreflex_msgs import topics
from live import BRISK, Live, free_ports, recorded, wait_for

FIELD = {"plant", "pmus", "pdc", "registers"}


def on_ports(pdc, modbus):
    keys = {"pdc": pdc, "client.sources.1": pdc, "registers": modbus, "sink.modbus": modbus}
    return [part for key, port in keys.items() for part in ("--set", f"{key}.port={port}")]


def overheard(port):
    """The bytes that one more client of the server gets, up to a whole data frame."""
    with socket.create_connection(("127.0.0.1", port), 60) as connection:
        connection.sendall(command_frame(1, Command.SEND_CFG2) + command_frame(1, Command.START))
        with connection.makefile("rb") as file:
            raw = b""
            for _ in "configuration", "data":
                raw += (head := file.read(4)) + file.read(int.from_bytes(head[2:]) - 4)
            return raw


@pytest.fixture(scope="module")
def rescue(tmp_path_factory):
    out, ports = tmp_path_factory.mktemp("c37118"), free_ports(2)
    with Live(out, "ieee118-c37118", "--speed", 2, *BRISK, *on_ports(*ports)) as system:
        system.client.wait_until_running()
        raw = overheard(ports[0])
        system.wait_for_text("the plant is within all its limits")
        return out, raw, system.nodes(), system.stop()


def test_no_topic_joins_the_two_sides(cli):
    lines = cli("check", "ieee118-c37118").stdout.splitlines()
    wired = [set(line.replace(",", " ").split()[2:]) - {"-"} for line in lines if "/" in line[:18]]
    assert len(wired[1:]) > 10
    assert all(nodes <= FIELD or nodes.isdisjoint(FIELD) for nodes in wired[1:])


def test_the_overload_is_cleared(rescue):
    out, _, nodes, summary = rescue
    assert (summary["outcome"], summary["load_shed_mw"]) == ("secure", 0)
    assert summary["commands"]["applied"] > 0 and nodes["registers"]["details"]["writes"] > 0
    outage = summary["detections"][0]
    assert outage["element"] == "branch:23-25" and 3 <= outage["at_s"] < summary["cleared_at_s"]
    assert {header.source for header, _ in recorded(out, topics.FRAMES)} == {"client"}
    (source,) = nodes["client"]["details"]["sources"].values()
    assert source["bad_frames"] == 0 and source["header"].startswith("gridreflex")


def test_tshark_decodes_what_the_server_sends(rescue, tmp_path):
    _, (sample,) = decoded(rescue[1])
    _, theirs = tshark_phasors(tmp_path, rescue[1])
    channels = zip(sample.layout.channels, sample.values, strict=True)
    ours = {channel.name: value for channel, value in channels if channel.kind.is_phasor}
    assert ours.keys() == theirs.keys() and 0 <= sample.time_s - 1_800_000_000 < 3600
    for name, value in ours.items():
        assert_phasor(value, *theirs[name])


@pytest.mark.slow
def test_it_stays_overloaded_without_the_controller(tmp_path):
    options = *BRISK, "--set", "run.duration_s=60", *on_ports(*free_ports(2))
    with Live(tmp_path, "ieee118-c37118", "--speed", 4, "--without", "controller", *options) as run:
        summary = run.summary()
    assert (summary["outcome"], summary["commands"]["applied"]) == ("violations", 0)
    assert "branch:25-27" in {found["element"] for found in summary["detections"]}


def test_a_mapped_pmu_is_read_and_what_is_missing_is_named(tmp_path):
    heard, silent = free_ports(2)
    (tmp_path / "map.csv").write_text(
        "station,channel,element,quantity\nNorth,VA,bus:4,voltage\nSouth,VA,bus:5,voltage\n"
        "North,FREQ,bus:4,frequency\n"
    )
    (tmp_path / "lab.toml").write_text(f"""
        grid.case = "matpower:case9"
        grid.frequency_hz = 50
        run.frames_per_s = 50
        [nodes.client]
        type = "c37118_client"
        map = "map.csv"
        timeout_s = 0.5
        sources = [{{ port = {heard}, transport = "udp_spontaneous" }}, {{ port = {silent} }}]
    """)
    sent = 0

    def alarms_after_a_frame(volts=345e3 / 3**0.5):
        nonlocal sent
        raw = stated(simple()) + simple_data(sent, [volts, 0])
        pmu.sendto(raw, ("127.0.0.1", heard))
        sent += 1
        return set(system.node("client")["details"].get("alarms", ()))

    with Live(tmp_path / "out", tmp_path / "lab.toml") as system:
        with socket.socket(type=socket.SOCK_DGRAM) as pmu:
            wanted = {"channel_missing", f"source_lost 127.0.0.1:{silent}"}
            wait_for(lambda: "implausible_voltage" in alarms_after_a_frame(345 / 3**0.5))  # in kV
            wanted.add("implausible_frequency")
            wait_for(lambda: alarms_after_a_frame() == wanted and sent > 10)
        system.stop()
    _, frame = recorded(tmp_path / "out", topics.FRAMES)[-1]
    assert frame.voltage_pu[3] == pytest.approx(1, abs=1e-6)
    for text in "map.csv, line 3", "bus:4 starts at 0.001 pu", "60.0 Hz on a 50 Hz case":
        assert text in system.terminal


def test_a_busy_port_stops_the_launch_with_one_message(cli, tmp_path):
    with socket.create_server(("127.0.0.1", 0)) as busy:
        port = busy.getsockname()[1]
        (tmp_path / "serve.toml").write_text(f"""
            grid.case = "matpower:case9"
        grid.frequency_hz = 50
            run.injected = true
            nodes.pdc = {{ type = "c37118_server", serve = "estimate", port = {port} }}
        """)
        done = cli("launch", "serve.toml", "--out", "out", timeout=120)
    assert done.returncode == 2 and "Traceback" not in done.stderr
    assert done.stderr.count(f"cannot listen on 127.0.0.1:{port}") == 1
