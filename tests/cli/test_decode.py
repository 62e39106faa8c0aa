import cmath
import csv
import json
import math

import numpy as np
import pytest

from c37118_kit import (
    SOC,
    STREAMS,
    assert_phasor,
    expected_of,
    frame,
    simple,
    simple_data,
    stated,
    tcp,
    write_capture,
)
from gridreflex.cli.decode import decode
from gridreflex.errors import InputError
from gridreflex.formats.measurements import read_measurements


def exported(tmp_path, raw):
    (tmp_path / "in.bin").write_bytes(raw)
    decode(tmp_path / "in.bin", tmp_path / "out.csv")
    with (tmp_path / "out.csv").open(newline="") as file:
        return list(csv.reader(file))


@pytest.mark.parametrize(
    ("name", "kind"), [(n, "bin") for n in STREAMS] + [(n, "pcap") for n in STREAMS[:-1]]
)
def test_every_stream_decodes_to_what_tshark_gives(shared_data, capsys, name, kind):
    expected = expected_of(shared_data, name)
    decode(shared_data / "c37118" / expected.get(kind, f"{name}.bin"), as_json=True)
    streams = json.loads(capsys.readouterr().out)["streams"]
    assert len(streams) == (2 if expected.get(kind) == "tcp_2pmus.pcap" else 1)
    (stream,) = [stream for stream in streams if stream["idcode"] == expected["stream_idcode"]]
    assert (stream["data_frames"], stream["bad_frames"]) == (expected["data_frames"], 0)
    assert [(s["name"], s["idcode"]) for s in stream["stations"]] == [
        (s["name"], s["idcode"]) for s in expected["stations"]
    ]
    for end in "first", "last":
        theirs = expected[f"{end}_data_frame"]
        assert stream[end]["time_s"] == theirs["soc"] + theirs["fracsec"] / expected["time_base"]
        for ours, station in zip(stream[end]["stations"], theirs["stations"], strict=True):
            assert ours["stat"] == int(station["stat"], 16)
            for key in "frequency_hz", "rocof_hz_per_s":
                assert ours[key] == pytest.approx(station[key], abs=1e-4)
            for phasor, other in zip(ours["phasors"], station["phasors"], strict=True):
                assert phasor["name"] == other["name"]
                value = cmath.rect(phasor["magnitude"], math.radians(phasor["angle_deg"]))
                assert_phasor(value, other["magnitude"], other["angle_deg"])


def test_the_command_prints_a_table_and_refuses_other_files(cli, tmp_path):
    (tmp_path / "in.bin").write_bytes(stated(simple(station="N\x1b[2J")) + simple_data(1, [3j, 4]))
    done = cli("decode", "in.bin")
    assert "2023-11-14 22:13:20.020" in done.stdout and "90.000" in done.stdout
    assert "\x1b" not in done.stdout
    (tmp_path / "notes.txt").write_text("time,voltage\n")
    done = cli("decode", "notes.txt")
    assert done.returncode == 2 and done.stderr.startswith("error: notes.txt: holds no C37.118")


def test_a_later_version_is_named(tmp_path):
    with pytest.raises(InputError, match="version 3"):
        exported(tmp_path, frame(3, 7, bytes(30), version=3))


def test_csv_follows_channels_by_name_and_blanks_what_is_invalid(tmp_path):
    raw = stated(simple()) + simple_data(0, [1, 2j]) + simple_data(1, stat=0x8000)
    raw += stated(simple(["VC", "VB", "VA"])) + simple_data(2, [5, 4, 3])
    header, *rows = exported(tmp_path, raw)
    table = dict(zip(header, zip(*rows, strict=True), strict=True))
    assert table["time_s"] == ("1700000000.000000", "1700000000.020000", "1700000000.040000")
    assert table["North/VA magnitude (V)"] == ("1", "", "3")
    assert table["North/VB angle (deg)"] == ("90", "", "0")
    assert table["North/VC magnitude (V)"] == ("", "", "5")


def test_csv_joins_streams_by_instant_and_keeps_repeats(tmp_path):
    raw = stated(simple(["V"])) + stated(simple(["V"], idcode=8))
    raw += b"".join(simple_data(n, [n + 1]) for n in (0, 1, 1))
    raw += b"".join(simple_data(n, [n + 5], idcode=8) for n in (0, 2))
    header, *rows = exported(tmp_path, raw)
    places = header.index("North/V magnitude (V)"), header.index("North#2/V magnitude (V)")
    assert [[row[k] for k in places] for row in rows] == [
        ["1", "5"],
        ["2", ""],
        ["2", ""],
        ["", "7"],
    ]


@pytest.mark.parametrize("name", ["tcp_2pmus.pcap", "tcp_4in1.bin", "tcp_60hz_floatfreq.bin"])
def test_csv_reads_back_as_the_same_samples(shared_data, tmp_path, name):
    def channels(path):
        found = {}
        for sample in list(read_measurements(path)):
            if sample.time_s % 1 < 0.01:
                timed = sample.synchronised[sample.layout.station_of]
                rows = zip(sample.layout.channels, sample.trusted_values(), timed, strict=True)
                found |= {(round(sample.time_s), c.label, c.unit): row for c, *row in rows}
        return found

    decode(shared_data / "c37118" / name, tmp_path / "out.csv")
    before, after = channels(shared_data / "c37118" / name), channels(tmp_path / "out.csv")
    assert len(before) > 100
    np.testing.assert_allclose([after[key] for key in before], list(before.values()), 1e-7)


def test_each_connection_to_a_device_has_its_own_span(tmp_path, capsys):
    packets = [tcp(0, stated(simple()) + simple_data(number)) for number in (0, 50)]
    packets[1].data.dport += 1
    decode(write_capture(tmp_path / "c", packets), as_json=True)
    streams = json.loads(capsys.readouterr().out)["streams"]
    assert [s["last"]["time_s"] - SOC for s in streams] == [0, 1]


def test_csv_holds_no_formula(tmp_path):
    raw = stated(simple(["a;=1+1", "b\r\n@c"], station="=cmd|' /C x'!A0")) + simple_data(0)
    header, _ = exported(tmp_path, raw)
    assert not [part for cell in header for part in cell.split(";") if part[0] in "=+-@"]
    assert all(cell.isprintable() for cell in header)


def test_csv_never_destroys_a_file(tmp_path):
    exported(tmp_path, stated(simple()) + simple_data(0))
    before = (tmp_path / "out.csv").read_text()
    with pytest.raises(InputError, match="being decoded"):
        decode(tmp_path / "in.bin", tmp_path / "in.bin")
    with pytest.raises(InputError, match="cannot be written"):
        decode(tmp_path / "in.bin", tmp_path / "absent" / "out.csv")
    with pytest.raises(InputError):
        exported(tmp_path, b"")
    assert (tmp_path / "out.csv").read_text() == before
