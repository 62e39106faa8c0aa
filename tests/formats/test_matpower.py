import dataclasses

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from grid import oracle
from gridreflex.errors import InputError
from gridreflex.formats import case_path, load_case, write_matpower
from gridreflex.formats.matpower.script import run_case_script
from gridreflex.grid import solve_power_flow

CASE = """function mpc = three
mpc.version = '2';
mpc.baseMVA = 100;
mpc.bus = [
  30 3 0 0 0 0 1 1 0 230 1 1.1 0.9;
  10 2 20 5 0 0 1 1 0 230 1 1.1 0.9;
  20 1 90 30 0 4 1 1 0 230 1 1.1 0.9;
];
mpc.gen = [
  30 0 0 Inf -Inf 1.02 100 1 300 0;
  10 40 0 50 -50 1.01 100 1 60 0;
];
mpc.branch = [
  30 10 0.01 0.1 0.02 0 0 0 0 0 1;
  10 20 0.02 0.2 0 80 0 0 0.98 -3 1;
  30 20 0.03 0.3 0 80 0 0 0 0 1;
];
"""


@pytest.fixture
def read(tmp_path):
    def read(text):
        (tmp_path / "three.m").write_text(text)
        return load_case("three.m", base=tmp_path)

    return read


def assert_same(one, other):
    assert (one.base_mva, one.frequency_hz) == (other.base_mva, other.frequency_hz)
    for table in ("buses", "generators", "branches"):
        np.testing.assert_equal(*(dataclasses.asdict(getattr(n, table)) for n in (one, other)))


def test_conventions(read):
    network = read(CASE)
    assert list(network.generators.bus) == [0, 1]
    assert list(network.branches.rating_mva) == [np.inf, 80, 80]
    assert list(network.branches.tap) == [1, 0.98, 1]
    assert network.generators.ramp_mw_per_s == pytest.approx([0.5, 0.1])


def test_stated_ramps_take_precedence(read):
    code = "define_constants; mpc.gen(:, RAMP_30) = 360; mpc.gen(2, RAMP_AGC) = 3;"
    assert read(CASE + code).generators.ramp_mw_per_s == pytest.approx([0.2, 0.05])


@pytest.mark.parametrize(
    ("old", "new"),
    [
        (";\n  ", "\n"),
        (";\n  ", "; "),
        ("0.9;", "0.9; % it's [not] data; 1 2 3"),
        ("30 10 0.01 0.1 0.02 0 0 0 0 0 1;", "30,10,0.01, 0.1, 0.02,0,0,0,0,0,1,;"),
        ("20 1 90 30", "20 1 ... load ]\n 90 30"),
        ("20 1 90 30", "20 1 100 - 10 60/2"),
        ("20 1 90 30", "20 1 9d1 +sqrt(900)"),
        ("0.98 -3", "0.98 (-3)"),
        ("Inf -Inf", "inf -inf"),
        ("mpc.gen = [", "%{\nmpc.bus = [];\n %{\n%}\nnonsense\n%}\nmpc.gen = [\n%{\n1 2\n%}"),
        ("mpc", "grid"),
        ("function mpc = three", ""),
        ("function mpc = three", "function [mpc] = my-case()"),
        ("'2'", '"2"'),
        ("0 0 0 0 1;\n];\n", "0 0 0 0 1]"),
        ("0 0 0 0 1;\n];\n", "0 0 0 0 1];\nend\nfunction helper\nanything"),
        ("0 0 0 0 1;\n];\n", "0 0 0 0 1];\nreturn\nmpc.baseMVA = 1;"),
    ],
)
def test_other_ways_to_write_the_same_case(read, old, new):
    assert old in CASE
    assert_same(read(CASE.replace(old, new)), read(CASE))


def test_version_1(read):
    old = CASE.replace("mpc.version = '2';", "").replace("mpc.", "")
    assert_same(read(old.replace("mpc =", "[baseMVA, bus, gen, branch] =")), read(CASE))


@pytest.mark.parametrize(
    ("code", "expected"),
    [
        ("x = [-2^2 2^-1 2^3^2 1-2 1 -2 1 - 2];", [[-4, 0.5, 64, -1, 1, -2, -1]]),
        ("a = 5; x = [a (1) a(1)];", [[5, 1, 5]]),
        ("a = [1 2; 3 4]; x = [a(end, 1) a(end) a(2) a(1, end)];", [[3, 4, 3, 2]]),
        ("a = [1 2; 3 4]; x = a'./2;", [[0.5, 1.5], [1, 2]]),
        ("x = [1 2; 3 4]; x(x(:, 1) > 2, :) = [];", [[1, 2]]),
        ("x = [1 2]; x(end + 1, :) = [3 4]; x = [x; 5:6];", [[1, 2], [3, 4], [5, 6]]),
        ("x = 1; if 0, x = 2; if 1, y(end) = f; end, elseif x == 1, x = 3; else x = 4; end", [[3]]),
        ("s.a = 1; t = s; t.a = 2; x = s.a;", [[1]]),
        (
            "[a, ~, ~, ~, b] = idx_brch; define_constants; x = [a b ANGMIN PF APF];",
            [[1, 5, 12, 14, 21]],
        ),
        ("x = [zeros(1, 2) size(ones(3, 2), 1) find([0 1])];", [[0, 0, 3, 2]]),
    ],
)
def test_matlab_semantics(code, expected):
    assert run_case_script(f"{code}\nmpc.x = x;", "test.m")["x"].cells.tolist() == expected


def test_a_switch_in_the_file_takes_effect(read):
    text = case_path("matpower:case8387pegase").read_text()
    loose, fixed = read(text).generators, read(text.replace("fixed = 0;", "fixed = 1;")).generators
    unlimited = np.isinf(loose.pmax_mw)
    assert unlimited.any()
    assert (fixed.pmax_mw == np.where(unlimited, loose.p_mw, loose.pmax_mw)).all()


@pytest.mark.parametrize(
    ("code", "message"),
    [
        ("mpc = scale_load(2, mpc);", "'scale_load' is neither defined"),
        ("for k = 1:3, mpc.bus(k, 3) = 0; end", "not supported"),
        ("system('ls');", "not supported"),
        ("mpc.bus(:, PD) = 0;", "'PD' is neither defined"),
        ("mpc.bus(:, 3) = [1 2];", "1x2 values do not fit 3x1"),
        ("x = mpc.bus(4, 3);", "index 4"),
        ("x = mpc.bus * mpc.bus;", "matrix algebra"),
        ("x = sqrt(-1);", "no real value"),
        ("x = zeros(1e6, 1e6);", "limit"),
        ("x = 1:1e12;", "limit"),
        ("x = " + "(" * 5000, "nested too deeply"),
        ("mpc.bus(:, 3) = mpc.bus(:, 3) / 1", "truncated"),
        ("if 1", "truncated"),
        ("%{", "never closed"),
    ],
    ids=lambda value: value[:20],
)
def test_code_that_cannot_be_run_is_refused_with_its_line(read, code, message):
    with pytest.raises(InputError, match=rf"three\.m, line 18, at .*{message}") as caught:
        read(CASE + code)
    assert code[:20] in str(caught.value)


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("20 1 90", "10 1 90", "line 7: row 3 of mpc.bus has BUS_I = 10; an earlier row"),
        ("20 1 90", "20.5 1 90", "line 7.*whole number"),
        ("20 1 90", "20 5 90", "line 7.*BUS_TYPE = 5"),
        ("20 1 90", "20 1 NaN", "line 7.*PD = nan"),
        ("20 1 90", "20 1 Inf", "line 7.*PD = inf"),
        ("20 1 90", "20 1", "line 7.*12 values where others have 13"),
        ("20 1 90", "20 1 9O", "line 7.*'9O' is not a number"),
        ("20 1 90", "20 1 9.0.1", "line 7.*not a number"),
        ("20 1 90", "20,,1 90", "line 7.*expected a value"),
        ("0.9;", "0,9;", "line 5.*decimal commas"),
        ("10 40 0", "11 40 0", "line 11.*GEN_BUS = 11; mpc.bus has no such bus"),
        ("50 -50", "-50 50", "line 11.*QMIN"),
        ("1.01", "0", "line 11.*VG"),
        ("30 20 0.03", "30 99 0.03", "line 16.*T_BUS = 99"),
        ("30 20 0.03", "30 30 0.03", "line 16.*two different buses"),
        ("0.03 0.3", "0 0", "line 16.*zero impedance"),
        ("0.3 0 80", "0.3 0 -80", "line 16.*RATE_A"),
        (" 1.1 0.9", "", "line 5.*11 columns but needs 13"),
        ("];\nmpc.gen", "mpc.gen", "line 4.*still open at line 8"),
        ("= 100;", "= 0;", "baseMVA must be one positive number"),
        ("'2'", "'3'", "version"),
        ("mpc.gen =", "mpc.bus3p = [1 2];\nmpc.gen =", "three-phase"),
    ],
)
def test_bad_data_is_refused_with_its_line(read, old, new, message):
    with pytest.raises(InputError, match=message):
        read(CASE.replace(old, new))


def test_a_file_cut_anywhere_is_called_truncated(read):
    for length in range(CASE.rindex("]")):
        with pytest.raises(InputError, match=r"three\.m.*truncated"):
            read(CASE[:length])


@given(
    st.lists(
        st.tuples(st.integers(0, len(CASE)), st.sampled_from("[](){}';,.=:-^% \n0ex")), max_size=3
    )
)
def test_damage_never_crashes_the_reader(tmp_path_factory, edits):
    text = CASE
    for position, character in edits:
        text = text[:position] + character + text[position + 1 :]
    path = tmp_path_factory.getbasetemp() / "damaged.m"
    path.write_text(text)
    try:
        assert len(load_case(path).buses) <= 3
    except InputError as error:
        assert "damaged.m" in str(error)


@pytest.mark.parametrize(
    ("code", "warning"),
    [
        ("mpc.dcline = [30 20 1 25 24];", "mpc.dcline is left out (1 in service, 25 MW)"),
        ("mpc.bus(2, 2) = 3;", "solved as PV buses: 10"),
        ("mpc.bus_name = {'a'};", "mpc.bus_name is left out"),
        ("mpc.gencost = [2 0 0 2 1 0];", "1 rows for 2 generators"),
        ("mpc.brnch = mpc.branch;", "mpc.brnch"),
    ],
)
def test_what_is_left_out_is_named(read, caplog, code, warning):
    read(CASE + code)
    assert warning in caplog.text


@pytest.mark.parametrize("name", ["case30Q", "case69", "case89pegase", "case_ACTIVSg200"])
def test_writing_keeps_every_digit_and_suits_other_readers(tmp_path, name):
    network, path = load_case(f"matpower:{name}"), tmp_path / "1 copy.m"
    write_matpower(network, path)
    assert_same(load_case(path), network)
    assert path.read_text().startswith("function mpc = case_1_copy\n")
    theirs = oracle.voltage_pu(oracle.solve(oracle.parse(path)))
    assert solve_power_flow(network).voltage_pu == pytest.approx(theirs, abs=1e-7)


def test_edits_survive_writing(read, tmp_path):
    names = ["it's 50% ]};", "Zürich", "a\n'; system('x')"]
    network = dataclasses.replace(read(CASE), frequency_hz=50.0).without("branch:30-20")
    network = network.with_buses(name=names).with_generators(ramp_mw_per_s=[0.25, 0])
    network = network.with_branches(from_shunt_pu=0.01 + 0.02j, to_shunt_pu=-0.03j)
    write_matpower(network, tmp_path / "out.m")
    back = load_case(tmp_path / "out.m")
    assert list(back.buses.name) == [name.replace("\n", " ") for name in names]
    assert back.frequency_hz == 50
    assert back.generators.ramp_mw_per_s == pytest.approx([0.25, 0])
    assert solve_power_flow(back).voltage_pu == pytest.approx(solve_power_flow(network).voltage_pu)


@pytest.mark.parametrize(
    ("spec", "message"),
    [
        ("matpower:case181", "matpower:case18"),
        ("matpower:../lib/runpf", "no such case"),
        ("case118", "write matpower:case118"),
        ("absent.m", "no such file"),
        (__file__, "must end in .m"),
    ],
)
def test_a_case_that_cannot_be_found(spec, message):
    with pytest.raises(InputError, match=message):
        load_case(spec)
