import json

import pytest

from grid import oracle
from remedy_kit import STRESSED, assert_within_limits

EMERGENCY = "remedy", STRESSED, "--outage", "bus:124"


def test_the_written_case_is_secure_and_holds_the_actions(cli, tmp_path):
    done = cli(*EMERGENCY, "--json", "--write-case", "out.m", "--share", "load:103=0.1")
    assert done.returncode == 0, done.stderr
    report = json.loads(done.stdout)
    assert report["violations_before"] and report["violations_after"] == []
    assert report["solve_s"] > 0
    assert_within_limits(tmp_path / "out.m")
    before, after = oracle.parse(STRESSED), oracle.parse(tmp_path / "out.m")
    assert report["load_shed_mw"] == pytest.approx((before["bus"] - after["bus"])[:, 2].sum())
    shed = {a["element"]: a["value"] for a in report["actions"] if a["quantity"] == "shed_mw"}
    assert shed["load:103"] == pytest.approx(20.7)
    moves = [abs(a["value"] - a["before"]) for a in report["actions"] if a["quantity"] == "p_mw"]
    assert report["redispatched_mw"] == pytest.approx(sum(moves), abs=0.01)


def test_a_best_effort_exits_1_and_writes_nothing(cli, tmp_path):
    done = cli(*EMERGENCY, "--default-share", "0", "--write-case", "out.m")
    assert done.returncode == 1
    assert "Violations after" in done.stdout and "best effort" in done.stderr
    assert not (tmp_path / "out.m").exists()


def test_no_solution_exits_1_with_a_document(cli):
    done = cli(*EMERGENCY, "--default-share", "0", "--method", "iv-linear-robust", "--json")
    assert done.returncode == 1
    assert "infeasible" in done.stderr
    report = json.loads(done.stdout)
    assert (report["solved"], report["actions"]) == (False, [])


@pytest.mark.parametrize(
    ("option", "words"), [(("--method", "iv"), "iv-iterated"), (("--share", "load:103"), "LOAD=")]
)
def test_bad_input_exits_2(cli, option, words):
    done = cli(*EMERGENCY, *option)
    assert done.returncode == 2
    assert words in done.stderr and "Traceback" not in done.stderr


def test_the_study_shows_the_papers_findings(cli):
    done = cli("study", "misra", "--json")
    rows = {(row["method"], row["reference"]): row for row in json.loads(done.stdout)["outcomes"]}
    assert len(rows) == 12

    def shed_mw(form, reference="post"):
        return rows[f"iv-{form}", reference]["load_shed_mw"]

    assert shed_mw("linear-robust") > 2 * shed_mw("linear-taylor")
    assert shed_mw("linear-robust") == pytest.approx(shed_mw("convex-robust"), rel=0.05)
    assert shed_mw("linear-taylor") == pytest.approx(shed_mw("convex-taylor"), rel=0.05)
    assert shed_mw("linear-taylor", "pre") > shed_mw("linear-taylor")
    for (method, _), row in rows.items():
        assert "taylor" in method or row["overload_mva"] == row["voltage_violation_pu"] == 0
