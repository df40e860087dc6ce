"""Case files and tables that could be misread without a word."""

import tracemalloc

import numpy as np
import pytest

import tailprob as tp
from tailprob.grid.injections.bus_tables import read_errors


def probability(case, **options):
    return tp.grid.limit_violation(case, **{"sd": {1: 10}, "flow_limits": True} | options).bounds[1]


def warnings_of(case, **options):
    return " ".join(
        tp.estimate(tp.grid.limit_violation(case, **{"sd": {1: 10}, "flow_limits": True} | options)).warnings
    )


@pytest.mark.parametrize(
    ("tail", "table", "rows"),
    [
        ("mpc.gen = [mpc.gen(1:2,:)];", "gen", [0, 1]),
        ("a = mpc.gen(2,:); b = mpc.gen(1,:); mpc.gen = [a; b];", "gen", [1, 0]),
        ("mpc.branch = [mpc.branch; ...\n 1 2 0 0.1 0 0 0 0 0 0 1 -360 360];", "branch", [0, 1, 2, 0]),
        ("mpc.branch = [[]; mpc.branch(2:3, 1:4), mpc.branch(2:3, 5:end)\n mpc.branch(1,:)];", "branch", [1, 2, 0]),
    ],
)
def test_matrices_inside_brackets(triangle, tail, table, rows):
    assert np.array_equal(getattr(triangle(tail=tail), table), getattr(triangle(), table)[rows])


@pytest.mark.parametrize(
    ("tail", "base"),
    [
        ("if 0\n mpc.baseMVA = 1;\nelse if 0\n mpc.baseMVA = 2;\nend\nmpc.baseMVA = 3 * mpc.baseMVA;\nend", 300),
        ("if 0\nelse mpc.baseMVA = 2;\nend", 2),
        ("%{\n%{\n%}\nmpc.baseMVA = 1;\n%}", 100),
        ("if 0 && 0 | 1\n mpc.baseMVA = 1;\nend", 100),
        ("a = [1 2] > 0; a(1, 1) = 5; mpc.baseMVA = a(1, 1);", 5),
        ("a = find([0 1 1]); mpc.baseMVA = a(1, 2);", 3),
    ],
)
def test_matlabs_meaning(triangle, tail, base):
    assert triangle(tail=tail).base_mva == base


@pytest.mark.parametrize("tail", ["pi = my(); mpc.baseMVA = pi;", "mpc.gen(1, 9) = abs(sqrt(-4));"])
def test_or_a_refusal_with_the_line(triangle, tail):
    with pytest.raises(tp.InputError, match=r"line 2\d"):
        triangle(tail=tail)


def test_whatever_moves_power_is_modelled_or_named(triangle):
    for table in ("convdc", "storage", "switch"):
        with pytest.raises(tp.InputError, match=f"move power.*{table}"):
            triangle(tail=f"mpc.{table} = [\n 1 2 1 1 -60 -40;\n];")
    assert "not read: heat_pumps" in warnings_of(triangle(tail="mpc.heat_pumps = [1 20; 2 30];\nmpc.convdc = [];"))
    assert not warnings_of(triangle(tail="mpc.gencost = [2 0 0 2 1 0; 2 0 0 2 1 0];"))


def test_dc_lines_are_said_and_can_be_left_off(triangle, tmp_path):
    on = triangle(tail="mpc.dcline = [1 3 1 20 20 0 0 1 1 0 99 0 0 0 0 0 0];")
    assert "DC lines in service (1) carry 20 MW" in warnings_of(on)
    assert probability(tp.grid.read_case(tmp_path / "triangle.m", dc_lines=False)) == probability(triangle())
    assert probability(on) < probability(triangle())


@pytest.mark.parametrize("reactances", [(0.07, 0.42, -0.06), (0.1, -0.1), (0.3, 0.6, -0.2)])
def test_reactances_that_cancel_are_named(triangle, reactances):
    branches = "".join(f"3 4 0 {x} 0 0 0 0 0 0 1 -360 360;\n" for x in reactances)
    with pytest.raises(tp.InputError, match=r"3-4 \(row 4\), 3-4 \(row 5\)"):
        tp.grid.bus_angles(triangle(buses="4 1 10 0 0 0 1 1 0 110 1 1.1 0.9;", branches=branches))


@pytest.mark.parametrize("rating", [100, 9900])
def test_a_placeholder_rating(triangle, rating):
    assert "placeholder" in warnings_of(triangle(tail=f"mpc.branch(:, 6) = {rating};"))


def test_a_nested_dict_and_a_case_without_a_slack(triangle):
    case = triangle()
    tables = {"baseMVA": 100, "bus": case.bus, "gen": case.gen, "branch": case.branch, "vsc": np.zeros((0, 9))}
    assert probability(tp.grid.read_case({"mpc": tables})) == probability(case)
    assert "bus 1 is the slack" in warnings_of(triangle(tail="mpc.bus(3, 2) = 2;"), sd={2: 10})


def test_the_mean_is_used_and_other_numbers_are_named(triangle, write):
    table = write("sd.csv", "bus,mean,sd,capacity,site\n-,MW,MW,MW,\n1,15,10,40,north\n")
    assert probability(triangle(), sd=table) == pytest.approx(probability(triangle(pg=115)))
    assert "'capacity [MW]' has numbers, but is not used" in warnings_of(triangle(), sd=table)
    for option, text in [("sd", "bus,sd\n,kW\n1,10"), ("forecast_errors", "time,1\n,kW\n1,3\n2,-4")]:
        with pytest.raises(tp.InputError, match="not in MW"):
            probability(triangle(), **{"sd": None, option: write("kw.csv", text)})


def test_a_labelled_matrix_by_bus(triangle):
    table = pytest.importorskip("pandas").DataFrame([[1, 0.5], [0.5, 1]], [2, 1], [2, 1])
    options = {"sd": {1: 10, 2: 5}}
    assert probability(triangle(), **options, correlation=table) == pytest.approx(
        probability(triangle(), **options, correlation=([1, 2], [[1, 0.5], [0.5, 1]]))
    )


@pytest.mark.parametrize(("separator", "mark"), [(",", "."), (";", ","), ("\t", ".")])
def test_a_long_table_is_read_whole_in_little_memory(triangle, write, separator, mark):
    errors = np.random.default_rng(0).normal(0, 20, (12_000, 3)).round(8)
    rows = [
        separator.join([f"01.02.{i}", *(f"{v:.8f}".replace(".", mark) for v in row)]) for i, row in enumerate(errors)
    ]
    lines = ["Errors", separator.join(["date", "1", "2", "3"]), *rows[:11_000], "", "# a gap", *rows[11_000:]]
    case, path = triangle(), write("errors.csv", "\n".join(lines))
    assert np.array_equal(read_errors(case, path)[1], errors)
    for spoilt, words in [
        (f"1{separator}2{separator}x{separator}3", "needs a number"),
        (separator.join(["total", *"123"]), "sums up"),
    ]:
        with pytest.raises(tp.InputError, match=f"line 9001: .*{words}"):
            read_errors(case, write("bad.csv", "\n".join([*lines[:9_000], spoilt, *lines[9_000:]])))
    path = write("errors.csv", "\n".join([lines[1], *rows * 12]))
    tracemalloc.start()
    read_errors(case, path)
    assert tracemalloc.get_traced_memory()[1] < 5 * path.stat().st_size
    tracemalloc.stop()
