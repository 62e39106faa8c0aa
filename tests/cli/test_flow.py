import json

import numpy as np
import pytest

from grid import oracle
from gridreflex.formats import case_path, load_case


def test_json_agrees_with_pypower_under_an_outage_and_more_load(cli, tmp_path):
    options = ["--outage", "branch:4-2", "--load-scale", 1.2, "--write-case", "out.m", "--json"]
    report = json.loads(cli("flow", "matpower:case30", *options).stdout)
    tables = oracle.parse("matpower:case30")
    tables["branch"][2, 10] = 0
    tables["bus"][:, 2:4] *= 1.2
    theirs = oracle.solve(tables)
    assert report["converged"]
    buses = [[bus["id"], bus["vm_pu"], bus["va_deg"]] for bus in report["buses"]]
    assert np.array(buses) == pytest.approx(theirs["bus"][:, [0, 7, 8]], abs=1e-6)
    assert load_case(tmp_path / "out.m").buses.vm_pu == pytest.approx(theirs["bus"][:, 7])

    branch = theirs["branch"]
    loading = 100 * np.hypot(branch[:, [13, 15]], branch[:, [14, 16]]).max(axis=1) / branch[:, 5]
    assert [row["loading_pct"] for row in report["branches"]] == pytest.approx(loading, abs=1e-4)
    overloaded = {f"branch:{start:.0f}-{end:.0f}" for start, end in branch[loading > 100, :2]}
    assert overloaded
    assert {v["element"] for v in report["violations"] if v["kind"] == "overload"} == overloaded


def test_the_table_ends_with_the_findings(cli):
    done = cli("flow", "matpower:case118", "--outage", "branch:12-117", "--enforce-q-limits")
    assert (done.returncode, done.stderr) == (0, "")
    assert "q_limit" in done.stdout
    assert done.stdout.endswith("Dead buses: 1, with 20.00 MW of load lost.\nViolations: none.\n")


def test_no_solution_exits_1_with_a_document(cli):
    done = cli("flow", "matpower:case9", "--load-scale", 10, "--json")
    assert done.returncode == 1
    assert json.loads(done.stdout)["converged"] is False
    assert "did not converge" in done.stderr


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (["cut.m"], "with this table still open, so it looks truncated"),
        (["matpower:case9", "--outage", "branch:1-2"], "no branch between buses 1 and 2"),
        (["matpower:case9", "--load-scale", "nan"], "--load-scale is nan"),
    ],
)
def test_bad_input_exits_2_with_one_message(cli, tmp_path, arguments, message):
    (tmp_path / "cut.m").write_bytes(case_path("matpower:case118").read_bytes()[:12_000])
    done = cli("flow", *arguments)
    assert (done.returncode, done.stdout) == (2, "")
    assert message in done.stderr
    assert done.stderr.count("\n") == 1
