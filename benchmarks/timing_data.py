"""The timed fits, inputs, readers, stores, solvers and reports. Each takes a folder for its files."""

import itertools
import json
import sqlite3
import subprocess
import sys
from contextlib import closing
from functools import partial

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import timing_baselines as base
from pyextremes import get_extremes
from scipy import special, stats
from timing_cases import Case
from timing_questions import problem

import tailprob as tp
from tailprob.files.columns import read_columns

POINTS = 20_000
_numbers = itertools.count()


def fresh(folder, suffix):
    return folder / f"{next(_numbers)}{suffix}"


def floods(count):
    return stats.genextreme(-0.1, 300, 80).rvs(count, random_state=np.random.default_rng(1)).round(2)


def _fit(family, peer, folder, count):
    values = floods(count)
    return lambda: tp.fit(values, family, missing=[]).isf(0.01), lambda: peer(*peer.fit(values)).isf(0.01)


def _maxima(folder, years):
    days, path = pd.date_range("1800-01-01", periods=round(365.25 * years)), fresh(folder, ".csv")
    pd.DataFrame({"date": days, "flow": floods(len(days))}).to_csv(path, index=False)

    def theirs():
        return get_extremes(pd.read_csv(path, index_col="date", parse_dates=True)["flow"], "BM", errors="ignore")

    return lambda: tp.maxima(path, missing=[]), theirs


def _field(folder, count):
    rng = np.random.default_rng(1)
    points, u = rng.uniform(0, 20, (count, 2)), rng.standard_normal((1000, count))

    def ours():
        inputs = tp.Inputs({"c": tp.RandomField(points, mean=30, sd=5, length=4, kernel="exponential")})
        return inputs.to_x(u[:, : inputs.dim])

    def theirs():
        distances = np.linalg.norm(points[:, None] - points, axis=2)
        return 30 + 5 * u @ np.linalg.cholesky(np.exp(-distances / 4)).T

    return ours, theirs


def _correlated(folder, count):
    laws = [stats.gumbel_r(10 + i, 2) if i % 2 else stats.gamma(3 + i) for i in range(count)]
    matrix = 0.5 ** np.abs(np.arange(count) - np.arange(count)[:, None])
    u = np.random.default_rng(1).standard_normal((POINTS, count))

    def theirs():
        shares = special.ndtr(u @ np.linalg.cholesky(matrix).T)
        return np.column_stack([law.ppf(column) for law, column in zip(laws, shares.T)])

    return lambda: tp.Inputs(laws, correlation=matrix, correlation_kind="normal").to_x(u), theirs


def _table(suffix, write, read, folder, rows):
    path = fresh(folder, suffix)
    write(pd.DataFrame(floods(5 * rows).reshape(rows, 5), columns=list("abcde")), path, index=False)
    return lambda: read_columns(path, ["c"]), lambda: read(path)["c"]


def plain_calls(calls, **options):
    return tp.estimate(problem(base.member), "monte-carlo", target_cv=None, max_calls=calls, seed=1, **options)


def _write_by_hand(path, calls):
    u = np.random.default_rng(1).standard_normal((calls, 4))
    with closing(sqlite3.connect(path)) as database, database:
        database.execute("create table calls (x blob primary key, g real)")
        database.executemany("insert into calls values (?, ?)", zip(map(bytes, u), base.margin(u).tolist()))


def _read_by_hand(path):
    with closing(sqlite3.connect(path)) as database:
        points, margins = zip(*database.execute("select x, g from calls"))
    return np.column_stack([np.frombuffer(b"".join(points)).reshape(-1, 4), margins])


def _store(folder, calls):
    return (
        lambda: plain_calls(calls, store=fresh(folder, ".sqlite")),
        lambda: _write_by_hand(fresh(folder, ".sqlite"), calls),
    )


def _filled_stores(folder, calls):
    ours, theirs = fresh(folder, ".sqlite"), fresh(folder, ".sqlite")
    plain_calls(calls, store=ours)
    _write_by_hand(theirs, calls)
    return ours, theirs


def _replay(folder, calls):
    ours, theirs = _filled_stores(folder, calls)
    return partial(plain_calls, calls, store=ours), partial(_read_by_hand, theirs)


def _export(folder, calls):
    ours, theirs = _filled_stores(folder, calls)
    return (
        lambda: tp.export_calls(ours, fresh(folder, ".csv")),
        lambda: pd.DataFrame(_read_by_hand(theirs)).to_csv(fresh(folder, ".csv")),
    )


def _offline(folder, dim):
    """The rounds of ask and tell, beside the same estimate with the model at hand."""
    inputs = {f"x{i}": tp.lognormal(10, cv=0.1 * dim**0.5) for i in range(dim)}

    def model(**x):
        return {"g": sum(x.values()) / dim - 6.5}

    def ours():
        offline, store = tp.Problem(tp.Offline(outputs=["g"]), inputs), fresh(folder, ".sqlite")
        while len(batch := tp.ask(offline, store=store, batch_size=64, seed=1)):
            tp.tell(offline, {"id": batch.ids, **model(**batch.inputs)}, store=store)
        return batch.result

    return ours, lambda: tp.estimate(tp.Problem(model, inputs), tp.Auto(batch_size=64), seed=1)


def _command(folder, calls):
    solver = [sys.executable, "-I", "-S", "-c", "import sys; print(3 - float(sys.argv[1]))"]
    external = tp.Problem(tp.Command([*solver, "{x}"]), {"x": tp.normal(0, 1)})

    def theirs():
        return [float(subprocess.check_output([*solver, str(x)])) for x in np.linspace(0, 1, calls)]

    return lambda: tp.estimate(external, "monte-carlo", target_cv=None, max_calls=calls, seed=1), theirs


def _saved(folder, dim):
    result, path = tp.estimate(problem(base.member, dim), "design-point", seed=1), fresh(folder, ".json")

    def ours():
        result.save(path)
        tp.Result.load(path, result.problem)

    def theirs():
        path.write_text(json.dumps(result.samples.u.tolist()))
        return np.array(json.loads(path.read_text()))

    return ours, theirs


def _report(folder, dim):
    result, path = tp.estimate(problem(base.member, dim), seed=1), fresh(folder, ".html")
    tp.write_report(result, path)
    pictures = path.read_text(encoding="utf-8").count("<figure")

    def theirs():
        for _ in range(pictures):
            figure, axes = plt.subplots()
            axes.plot(*result.samples.u[:1000, :2].T, ".")
            figure.savefig(fresh(folder, ".svg"))
            plt.close(figure)

    return lambda: tp.write_report(result, path), theirs


def cases(folder):
    csv, workbook = (".csv", pd.DataFrame.to_csv, pd.read_csv), (".xlsx", pd.DataFrame.to_excel, pd.read_excel)
    listed = [
        Case("a Gumbel fit", 50, "values", "SciPy's best fit", partial(_fit, "gumbel", stats.gumbel_r)),
        Case("a GEV fit", 50, "values", "SciPy's best fit", partial(_fit, "gev", stats.genextreme)),
        Case("yearly maxima of a daily file", 20, "years", "pandas and pyextremes", _maxima),
        Case("a random field, 1,000 draws", 200, "points", "NumPy, Cholesky", _field),
        Case(f"correlated inputs, {POINTS:,} draws", 4, "inputs", "SciPy's quantiles", _correlated),
        Case("a column of a CSV file", 10_000, "rows", "pandas", partial(_table, *csv)),
        Case("a column of a workbook", 500, "rows", "pandas", partial(_table, *workbook)),
        Case("filling a store", 2000, "calls", "NumPy and sqlite3", _store),
        Case("replaying a store", 2000, "calls", "sqlite3", _replay),
        Case("exporting a store", 2000, "calls", "sqlite3 and pandas", _export),
        Case("ask and tell", 2, "inputs", "`estimate` with the model at hand", _offline),
        Case("an external solver", 10, "calls", "subprocess", _command),
        Case("saving and loading a result", 4, "inputs", "json, of the samples", _saved),
        Case("the report", 4, "inputs", "Matplotlib, as many plots", _report),
    ]
    return [case._replace(prepare=partial(case.prepare, folder)) for case in listed]
