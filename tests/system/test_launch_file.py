import json

import pytest

from gridreflex import InputError, Node, simulate
from gridreflex.formats import case_path
from gridreflex.system.deployment import check_launch
from gridreflex.system.launch_file import bundled, load_launch, parse_assignments
from gridreflex_msgs import topics

LOOP = """
include = "simulated-loop"
[grid]
case = "matpower:case14"
[run]
duration_s = 1
"""


def write(path, text):
    path.parent.mkdir(exist_ok=True)
    path.write_text(text)
    return path


@pytest.mark.parametrize("name", bundled())
def test_bundled_scenarios_are_valid_and_described(name):
    launch = load_launch(name)
    assert launch.description
    assert check_launch(launch).keys() == launch.nodes.keys()


@pytest.mark.parametrize(
    ("addition", "message"),
    [
        ("frame_per_s = 30", "run.frame_per_s: unknown key; did you mean 'frames_per_s'?"),
        ("frames_per_s = 500", "run.frames_per_s: must be less than or equal to 120, not 500"),
        ("[Nodes.x]", "Nodes: unknown key; did you mean 'nodes'?"),
        ("[nodes.sink]\ndryrun = true", "nodes.sink.dryrun: unknown key; did you mean 'dry_run'?"),
        ("[nodes.sink]\nstandy = true", "nodes.sink.standy: unknown key; did you mean 'standby'?"),
        ("[nodes.x]\ntpye = 'detector'", "nodes.x.tpye: unknown key; did you mean 'type'?"),
        (
            "[nodes.x]\ntype = 'detecter'",
            "nodes.x.type: unknown node type 'detecter'; did you mean",
        ),
        ("[nodes.x]\ntype = 'nowhere:Node'", "nodes.x.type: cannot load 'nowhere:Node'"),
        ("[nodes.x]\ntype = 'json:JSONDecoder'", "is not a subclass of gridreflex.Node"),
        ("[nodes.'../x']\ntype = 'detector'", "a name is a letter"),
        ("[nodes.sink]\nhost = 'b'", "nodes.sink.host: not one of the [hosts]"),
        ("[nodes.sink.remap]\n'grid/stat' = 'a'", "no such topic; did you mean 'grid/state'?"),
        ("[nodes.sink.remap]\n'grid/state' = 'a'", "nodes.sink: nobody publishes its input a"),
        ("[nodes.sink.remap]\n'grid/state' = 'pmu/frames'", "for latest GridState, but"),
        ("[nodes.sink.remap]\n'grid/state' = 'plant/state'", "holds the plant's true state"),
        ("[[events]]\nat_s = 1\ntrip = 'branch:1-9'", "events.1: unknown element 'branch:1-9'"),
        ("[[events]]\nat_s = 1\ntirp = 'branch:1-2'", "events.1.tirp: unknown key"),
        ("[nodes.x]\ntype = 'actuator_sink'", "sink publishes control/authority too"),
        ("[nodes.sink]\nstandby = true", "nodes.sink.standby: it has no twin"),
        ("[hosts]\na = 'localhost'\nb = 'localhost'", "hosts.b: it has the address and port of a"),
        ("seed = 99999999999999999999999", "run.seed: "),
        ("seed = ", "not valid TOML"),
    ],
)
def test_mistakes_are_placed_in_the_file(tmp_path, addition, message):
    path = write(tmp_path / "mine.toml", LOOP + addition)
    with pytest.raises(InputError) as error:
        check_launch(load_launch(path))
    assert str(error.value).startswith(f"{path}: ")
    assert message in str(error.value)


def test_the_command_gives_one_line_and_exit_2(tmp_path, cli):
    case = case_path("matpower:case14").read_text()
    write(tmp_path / "cut.m", case[: case.index("mpc.branch") + 200])
    write(tmp_path / "mine.toml", LOOP)
    for arguments, message in [
        (["--set", "grid.case=cut.m"], "truncated"),
        (["--without", "pmu_publisher"], "nodes.estimator: nobody publishes its input pmu/frames"),
        (["--speed", "fast"], "--speed fast"),
    ]:
        result = cli("launch", "mine.toml", *arguments)
        (line,) = result.stderr.splitlines()
        assert (result.returncode, result.stdout) == (2, "")
        assert message in line
    assert not (tmp_path / "runs").exists()


def test_check_prints_the_wiring(cli):
    report = json.loads(
        cli("check", "ieee118-overload", "--set", "nodes.x.type=toy_nodes:Chatty", "--json").stdout
    )
    state = next(topic for topic in report["topics"] if topic["name"] == "grid/state")
    assert state["publishers"] == ["estimator"]
    assert state["subscribers"] == ["detector", "controller", "sink"]


def test_includes_merge_and_paths_stay_relative_to_their_own_file(tmp_path):
    write(tmp_path / "lab" / "net.m", case_path("matpower:case9").read_text())
    event = "[[events]]\nat_s = {}\ntrip = 'branch:{}'\n"
    write(
        tmp_path / "lab" / "base.toml",
        LOOP.replace("matpower:case14", "net.m") + event.format(0.2, "5-6"),
    )
    top = "include = ['lab/base.toml']\n[run]\nseed = 4\n" + event.format(0.6, "3-6")
    launch = load_launch(write(tmp_path / "top.toml", top))
    assert (launch.run.duration_s, launch.run.seed) == (1, 4)
    events = simulate(tmp_path / "top.toml").summary["events"]
    assert [event["element"] for event in events] == ["branch:5-6", "branch:3-6"]


def test_a_run_keeps_the_case_that_it_began_with_and_the_users_own_files(tmp_path):
    write(tmp_path / "logs" / "mine.txt", "notes")
    path = write(tmp_path / "mine.toml", LOOP)
    simulate(path, out=tmp_path)
    assert (tmp_path / "logs" / "mine.txt").exists()
    before = (tmp_path / "final.m").read_text()
    simulate(path, {"grid.case": str(tmp_path / "final.m")}, out=tmp_path)
    assert [(tmp_path / place / "final.m").read_text() for place in ("earlier-1", "run-case")] == [
        before
    ] * 2


def test_an_include_circle_and_a_later_version_are_refused(tmp_path):
    write(tmp_path / "b.toml", "include = 'a.toml'")
    with pytest.raises(InputError, match="includes itself"):
        load_launch(write(tmp_path / "a.toml", "include = 'b.toml'"))
    with pytest.raises(InputError, match="reads version 1"):
        load_launch(write(tmp_path / "c.toml", "version = 2"))


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "cp1252"])
def test_other_encodings_and_line_ends_read_the_same(tmp_path, encoding):
    text = "description = 'Århus'\n" + LOOP
    (tmp_path / "saved.toml").write_bytes(text.replace("\n", "\r\n").encode(encoding))
    saved, plain = (
        load_launch(tmp_path / "saved.toml"),
        load_launch(write(tmp_path / "a.toml", text)),
    )
    assert (saved.description, saved.run, saved.nodes) == ("Århus", plain.run, plain.nodes)


def test_keys_are_set_from_the_command_line():
    words = [
        "controller.period_s=2",
        "events.1.trip=branch:8-5",
        "run.seed = 7",
        "sink.dry_run=true",
    ]
    launch = load_launch(
        "ieee118-overload", parse_assignments(words), ["detector", "pmu_publisher"]
    )
    assert list(launch.nodes) == ["plant", "estimator", "controller", "sink"]
    assert launch.nodes["controller"].settings == {"period_s": 2}
    assert launch.sections["events"] == [{"at_s": 20, "trip": "branch:8-5"}]
    assert (launch.run.seed, launch.nodes["sink"].settings) == (7, {"dry_run": True})
    with pytest.raises(InputError, match="did you mean 'controller'"):
        load_launch("ieee118-overload", {"controler.period_s": 2})
    with pytest.raises(InputError, match=r"--set: run\.sed: unknown key"):
        load_launch("ieee118-overload", {"run.sed": 2})


class Peeker(Node):
    def start(self):
        self.subscribe(topics.PLANT_EVENTS)


def test_an_ordinary_node_cannot_read_the_truth(tmp_path):
    path = write(tmp_path / "mine.toml", LOOP + f"[nodes.x]\ntype = '{__name__}:Peeker'")
    with pytest.raises(InputError, match="true state"):
        simulate(path)
