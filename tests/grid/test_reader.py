import numpy as np
import pytest
from hypothesis import HealthCheck, given, settings
from hypothesis import strategies as st
from scipy.io import savemat

import tailprob as tp
from tailprob.grid.cases.expressions import Expression, NotUnderstood


@pytest.mark.parametrize(
    "name",
    ["case14", "case33bw", "case141", "case300", "case533mt_lo", "case16ci", "case1888rte", "pglib_opf_case500_goc"],
)
@pytest.mark.filterwarnings("ignore::PendingDeprecationWarning")
def test_published_cases_agree_with_pypower(name):
    from pypower.api import ppoption, rundcpf

    case = tp.grid.read_case(name)
    gen = np.pad(case.gen, ((0, 0), (0, max(0, 21 - case.gen.shape[1]))))
    tables = {"version": "2", "baseMVA": case.base_mva, "bus": case.bus, "gen": gen, "branch": case.branch}
    solved = rundcpf(tables, ppoption(VERBOSE=0, OUT_ALL=0))[0]
    np.testing.assert_allclose(tp.grid.bus_angles(case), np.radians(solved["bus"][:, 8]), atol=1e-8)


def test_the_conversions_at_the_end_of_a_published_file_are_made():
    case = tp.grid.read_case("case33bw")
    assert case.bus[:, 2].sum() == pytest.approx(3.715)
    assert case.branch[0, 3] == pytest.approx(0.047 / (12.66**2 / 10))


def test_dicts_and_mat_files(tmp_path):
    from pypower.api import case118

    tables = case118()
    savemat(tmp_path / "case.mat", {"mpc": tables})
    from_dict = tp.grid.read_case(tables | {"branch": tables["branch"].astype(complex)})
    np.testing.assert_array_equal(tp.grid.read_case(tmp_path / "case.mat").branch, from_dict.branch)


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "cp1252"])
def test_encodings_and_line_ends(write, triangle, triangle_text, encoding):
    case = tp.grid.read_case(write("saved.m", triangle_text().replace("\n", "\r\n"), encoding))
    np.testing.assert_array_equal(case.gen, triangle().gen)


@pytest.mark.parametrize(
    ("tail", "x"),
    [
        ("k = 0;\nif k\n mpc = anything(mpc);\nelse\n mpc.branch(end, 4) = 2^-1;\nend", 0.5),
        ("define_constants; mpc.branch(mpc.branch(:, RATE_A) > 0, BR_X) = 50/4", 12.5),
        ("%{\nmpc.branch(3, 4) = 7;\n%}\nnote = sprintf('%d; x', 3); mpc.gencost(:, 5) = weird(1);", 0.1),
        ("mpc.branch(3, :) = [];  mpc.branch(2, 3:4) = [1 -2];", -2),
    ],
)
def test_statements_are_interpreted(triangle, tail, x):
    assert triangle(tail=tail).branch[-1, 3] == x


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"tail": "mpc = scale_load(2, mpc);"}, r"triangle.m, line 21.*not understood"),
        ({"tail": "k = rand(); mpc.bus(:, 3) = k;"}, "line 21.*'k' is unknown"),
        ({"tail": "for i = 1:3\n mpc.bus(i, 3) = 1;\nend"}, "line 21"),
        ({"tail": "eval('mpc.baseMVA = 1')"}, "line 21"),
        ({"tail": "mpc.baseMVA = " + "(" * 99 + "1" + ")" * 99}, "nested"),
        ({"tail": "mpc.baseMVA = 1:1e12"}, "too large"),
        ({"branches": "1 7 0 1 0 0 0 0 0 0 1 -360 360;\n"}, "line 19.*bus 7"),
        ({"branches": "1 2 0 1;\n"}, "line 19.*4 numbers"),
        ({"buses": "2 1 0 0 0 0 1 1 0 0 1 1.1 0.9\n"}, "line 9.*repeats bus 2"),
        ({"x": "abc"}, "line 18"),
        ({"x": "NaN"}, "line 18.*column 4"),
    ],
)
def test_faults_are_named_with_their_line(triangle, changes, message):
    with pytest.raises(tp.InputError, match=message):
        triangle(**changes)


@pytest.mark.parametrize(
    ("source", "message"),
    [("contab_ACTIVSg200", "no MATPOWER case"), ("case2383w", "case2383wp"), ("a/b.m", "no such file")],
)
def test_what_is_no_case(source, message):
    with pytest.raises(tp.InputError, match=message):
        tp.grid.read_case(source)


@settings(suppress_health_check=[HealthCheck.function_scoped_fixture], max_examples=100)
@given(st.floats(0, 1))
def test_a_file_cut_within_its_tables_is_refused(write, triangle_text, share):
    text = triangle_text()
    with pytest.raises(tp.InputError, match=r"cut\.m"):
        tp.grid.read_case(write("cut.m", text[: int(share * text.index("];\nmpc.bus_name"))]))


@settings(max_examples=300)
@given(st.text("t12.+-*/^()[],;: ~<e", max_size=12))
def test_any_expression_gives_a_matrix_or_is_not_understood(text):
    try:
        assert Expression(text, {"t": np.ones((2, 2))}).value().ndim == 2
    except NotUnderstood as error:
        assert str(error)
