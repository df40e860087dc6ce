"""The readers of users' files: the MATLAB reader against GNU Octave, and tables against np.loadtxt."""

import random
import shutil
import subprocess
import tempfile
import tracemalloc
from pathlib import Path

import numpy as np
from common import publish, seconds, table

import tailprob as tp
from tailprob.files.matrices import read_labelled_matrix
from tailprob.grid.injections.bus_tables import read_errors

HEAD = """function mpc = {name}
mpc.baseMVA = 100;
mpc.bus = [1 3 10 0 0 0 1 1 0; 2 1 20 0 0 0 1 1 0; 3 2 30 0 0 0 1 1 0];
mpc.gen = [1 5 2 3 4 1 100 1 90 0
  3 7 -1 6 2 1 100 1 80 10];
mpc.branch = [1 2 0 0.1 0 0 0 0 0 0 1; 2 3 0 0.2 0 0 0 0 0 0 1];
a = 2; b = -0.5; v = [3 0 -2]; w = [1; 4];
"""


def scalar(rng, depth=0):
    if depth > 2 or rng.random() < 0.3:
        return rng.choice(["a", "b", "1", "0", "3", "2.5", ".5", "1e1", "pi", "v(1, 3)", "w(end, 1)", "mpc.gen(1, 2)"])
    left, right, gap = scalar(rng, depth + 1), scalar(rng, depth + 1), rng.choice(["", " "])
    sign = rng.choice(["+", "-", "*", "/", ".*", "^", "<", ">=", "==", "~=", "&", "|", "&&", "||"])
    forms = [f"{left}{gap}{sign}{rng.choice([gap, gap, ''])}{right}"] * 5
    return rng.choice([*forms, f"-{left}", f"~{left}", f"({left})", f"abs({left})", f"sqrt({left})", f"cos({left})"])


def statement(rng, depth=0):
    def block():
        return "\n".join(statement(rng, depth + 1) for _ in range(rng.randint(1, 2)))

    def x():
        return scalar(rng)

    space, rows = rng.choice([" ", ", ", " ...\n ", "\t"]), rng.choice([";", "\n", "; % ] note\n"])
    forms = [
        lambda: f"{rng.choice('ab')} = {x()};",
        lambda: f"mpc.gen({rng.choice(['1', 'end', ':', '[1 2]', '1:2'])}, {rng.choice('2345')}) = {x()};",
        lambda: f"mpc.bus(:, 3) = mpc.bus(:, 3) {rng.choice(['*', '/', '+', '.^'])} {x()};",
        lambda: f"v = [{space.join(x() for _ in range(3))}];",
        lambda: f"mpc.bus(2, 3:5) = {rng.choice(['v', '-v', 'v .* v', 'v > 0', '[a b 1]', '[a -b 1]'])};",
        lambda: f"mpc.gen = [mpc.gen{rows}1 {space.join(scalar(rng, 2) for _ in range(4))} 1 100 1 90 0];",
        lambda: (
            f"mpc.gen = [mpc.gen({rng.choice(['1:2', '[2 1]', ':'])}, :){rows}mpc.gen(1, 1:4){space}mpc.gen(2, 5:end)];"
        ),
        lambda: f"mpc.bus({rng.choice(['find(v > 0)', 'v ~= 0', 'mpc.bus(:, 3) > 15'])}, 4) = {x()};",
        lambda: "mpc.gen(3:end, :) = [];",
        lambda: f"% a = 9;\nb = 1, a = {x()} % b = 7",
    ]
    if depth < 2:
        other = rng.choice(["else\n{}\nend", "elseif a\n{}\nend", "else if b\n{}\nend\na = 4;\nend", "else {}\nend"])
        forms += [
            lambda: f"if {x()}\n{block()}\n{other.replace('{}', block())}",
            lambda: f"if ({x()}), {statement(rng, 2)}\nend",
            lambda: f"%{{\n{block()}\n%}}",
        ]
    return rng.choice(forms)()


def against_octave(count=2000):
    if not shutil.which("octave"):
        return print("GNU Octave is not installed, so the MATLAB reader was not compared with it.")
    folder, counts = Path(tempfile.mkdtemp()), dict.fromkeys(["agree", "refused", "not valid", "differ"], 0)
    for i in range(count):
        rng = random.Random(i)
        body = "\n".join(statement(rng) for _ in range(rng.randint(1, 4)))
        (folder / f"c{i}.m").write_text(f"{HEAD.format(name=f'c{i}')}{body}\nmpc.bus(1, 6:7) = [a, b];\n")
    script = f"""for i = 0:{count - 1}, try, m = feval(sprintf('c%d', i)); x = [m.bus(:); m.gen(:)];
        x = [real(x), imag(x)]; save('-ascii', '-double', sprintf('c%d.txt', i), 'x'); end, end"""
    subprocess.run(["octave", "--no-gui", "--quiet", "--eval", script], cwd=folder, capture_output=True, check=True)
    for i in range(count):
        theirs = np.loadtxt(path).view(complex).ravel() if (path := folder / f"c{i}.txt").exists() else None
        try:
            case = tp.grid.read_case(folder / f"c{i}.m")
        except tp.InputError:
            counts["not valid" if theirs is None else "refused"] += 1
            continue
        ours = np.concatenate([case.bus.T.ravel(), case.gen.T.ravel()])
        is_same = theirs is not None and ours.shape == theirs.shape
        is_same = is_same and np.allclose(ours, np.where(np.isinf(ours), ours, theirs), rtol=1e-12, equal_nan=True)
        counts["not valid" if theirs is None else "agree" if is_same else "differ"] += 1
        if theirs is not None and not is_same:
            print("differs:", folder / f"c{i}.m")
    header = [
        "generated files",
        "the same numbers",
        "refused, though Octave runs them",
        "Octave fails",
        "other numbers",
    ]
    publish("octave", table(header, [[count, *counts.values()]]))


def large_tables():
    folder, rng, case = Path(tempfile.mkdtemp()), np.random.default_rng(0), tp.grid.read_case("case118")
    errors, matrix = rng.normal(0, 20, (60_000, 50)), np.corrcoef(rng.standard_normal((1500, 99)))
    kinds = [
        ("forecast errors, 60,000 x 50", errors, "%.2f", ",.", lambda path: read_errors(case, path)),
        ("the same with semicolons and decimal commas", errors, "%.2f", ";,", lambda path: read_errors(case, path)),
        ("a correlation matrix, 1,500 x 1,500", matrix, "%.6f", ",.", lambda path: read_labelled_matrix(path, str)),
    ]
    rows = []
    for name, values, style, marks, read in kinds:
        plain, path = folder / "plain.csv", folder / "own.csv"
        np.savetxt(plain, values, style, ",", header=",".join(map(str, range(1, values.shape[1] + 1))), comments="")
        path.write_text(plain.read_text().translate(str.maketrans(",.", marks)))
        ratio = seconds(lambda: read(path)) / seconds(lambda: np.loadtxt(plain, delimiter=",", skiprows=1))  # noqa: B023
        tracemalloc.start()
        read(path)
        peak, size = tracemalloc.get_traced_memory()[1], path.stat().st_size
        tracemalloc.stop()
        rows.append([name, f"{size / 1e6:.0f} MB", f"{ratio:.1f}", f"{peak / size:.1f}"])
    publish("large-tables", table(["table", "size", "time over np.loadtxt", "memory over size"], rows))


def workbooks():
    import pandas as pd

    path, rng = Path(tempfile.mkdtemp()) / "errors.xlsx", np.random.default_rng(0)
    case, rows = tp.grid.read_case("case118"), []
    for count in (500, 10_000):
        pd.DataFrame(rng.normal(0, 20, (count, 10)).round(2), columns=range(1, 11)).to_excel(path, index=False)
        ours, theirs = seconds(lambda: read_errors(case, path)), seconds(lambda: pd.read_excel(path))
        rows.append([f"{count:,} x 10", f"{ours:.2f}", f"{ours / theirs:.1f}"])
    publish("workbooks", table(["workbook", "seconds", "time over pandas.read_excel"], rows))


STUDIES = [against_octave, large_tables, workbooks]
