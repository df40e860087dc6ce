"""The timed commands. Each is a whole process with its imports, and so is its baseline."""

import os
import subprocess
import sys
from functools import partial
from pathlib import Path

import numpy as np
import timing_baselines as base
from timing_cases import Case
from timing_data import floods, fresh, plain_calls
from timing_physics import GRIDS

SCRIPT = "a script with OpenTURNS"
FUNCTION = """import numpy as np
def member(R, a, Q, d, t, extra):
    return d * np.sqrt(np.mean(R**2, axis=1)) * np.exp(-a * t) - Q - extra
"""
EVIDENCE = f'[[evidence]]\nmeasured = "exp(-20 * a)"\nvalue = {base.READING[0]}\nsd = {base.READING[1]}\n'
FIT = """import sys, numpy as np
from scipy import stats
x = np.loadtxt(sys.argv[1], skiprows=1)
for law in stats.norm, stats.lognorm, stats.gumbel_r, stats.genextreme, stats.weibull_min, stats.gamma:
    print(law.fit(x))
"""
POWER_FLOW = """import sys, pandapower, pandapower.networks
pandapower.rundcpp(getattr(pandapower.networks, sys.argv[1])(), numba=False)
"""
EXPORT = """import sys, sqlite3, pandas as pd
pd.read_sql("select * from calls", sqlite3.connect(sys.argv[1])).to_csv(sys.argv[2])
"""


def _python(folder, *arguments):
    """An installed package has its bytecode, so the processes may keep theirs."""
    environment = {"PYTHONPYCACHEPREFIX": str(folder / "bytecode"), **os.environ, "OPENBLAS_NUM_THREADS": "1"}
    environment.pop("PYTHONDONTWRITEBYTECODE", None)
    command = [sys.executable, *map(str, arguments)]
    return partial(subprocess.run, command, env=environment, check=True, capture_output=True)


def _tailprob(folder, *arguments):
    return _python(folder, "-m", "tailprob", *arguments)


def _study(folder, dim, model=f'formula = "{base.FORMULA}"', more=""):
    path = fresh(folder, ".toml")
    lines = [
        "[inputs]",
        f'a = {{ distribution = "lognormal", median = {base.RATE[0]}, log_sd = {base.RATE[1]} }}',
        f'Q = {{ distribution = "gumbel_r", loc = {base.LOAD[0]}, scale = {base.LOAD[1]} }}',
        *(f"{name} = {value}" for name, value in base.PARAMETERS.items()),
        f'[inputs.R]\ndistribution = "lognormal"\nsize = {dim - 2}',
        f"median = {base.strand_median(dim)}\nlog_sd = {base.strand_sd(dim)}",
        f"[model]\n{model}\n[estimate]\nseed = 1\n{more}",
    ]
    path.write_text("\n".join(lines))
    return path


def cases(folder):
    study, tailprob = partial(_study, folder), partial(_tailprob, folder)
    (folder / "member.py").write_text(FUNCTION)
    np.savetxt(folder / "hazard.csv", np.transpose(base.HAZARD), delimiter=",", header="level,rate", comments="")
    target = "--probability", base.TARGET

    def question(name, size, units, baseline, arguments, script=SCRIPT):
        def prepare(n):
            return tailprob(*arguments(n)), _python(folder, Path(base.__file__), baseline, n)

        return Case(name, size, units, script, prepare, shared_as=f"{baseline}, as a script")

    def by_inputs(name, baseline, command, *flags, script=SCRIPT, **keys):
        return question(name, 4, "inputs", baseline, lambda dim: [command, study(dim, **keys), *flags], script)

    def sweep(name, values, count, *flags):
        return ["sweep", study(4), "--vary", f"{name}={values(count)[0]}:{values(count)[-1]}:{count}", *flags]

    def life(steps):
        return ["lifetime", study(4), "--time", "t", "--until", steps, "--renewed", "Q"]

    def fit(count):
        path = fresh(folder, ".csv")
        np.savetxt(path, floods(count), "%.2f", header="flow", comments="")
        return tailprob("fit", path, "--missing", "none"), _python(folder, "-c", FIT, path)

    def grid(buses):
        flags = "--random", "loads", "--relative-sd", 0.1, "--angle-limit", "25deg", "--seed", 1
        return tailprob("grid", GRIDS[buses], *flags), _python(folder, "-c", POWER_FLOW, GRIDS[buses])

    def export(calls):
        store, out = fresh(folder, ".sqlite"), fresh(folder, ".csv")
        plain_calls(calls, store=store)
        return tailprob("export", store, out), _python(folder, "-c", EXPORT, store, out)

    def with_bytecode(case):
        def prepare(size):
            if not (folder / "first.html").exists():
                tailprob("run", study(4), "--report", folder / "first.html")()
                _python(folder, "-c", "import openturns, pandas, pandapower.networks")()
            return case.prepare(size)

        return case._replace(prepare=prepare)

    numpy = "a script with NumPy"
    risk = partial(sweep, "extra", base.levels)
    listed = [
        by_inputs("`check`", "estimate", "check"),
        by_inputs("`run`, formula", "estimate", "run"),
        by_inputs("`run`, function", "estimate", "run", model='python = "member.py:member"'),
        by_inputs("`run` with evidence", "evidence", "run", more=EVIDENCE, script=numpy),
        by_inputs("`run --target-probability`", "threshold", "run", "--target-probability", base.TARGET),
        by_inputs("`run --report`", "estimate", "run", "--report", folder / "report.html"),
        question("`sweep`", 3, "values", "sweep", partial(sweep, "d", base.depths)),
        question("`sweep --hazard`", 4, "levels", "risk", lambda n: risk(n, "--hazard", folder / "hazard.csv")),
        by_inputs("`solve`", "solve", "solve", "--vary", "d=0.8:1.6", *target),
        by_inputs(
            "`optimize`",
            "cheapest",
            "optimize",
            "--vary",
            "d=0.8:1.6",
            "--vary",
            "t=5:50",
            "--cost",
            "d + 2 / t",
            *target,
        ),
        question("`lifetime`", 3, "steps", "life", life, numpy),
        Case("`fit`", 50, "values", "a script with SciPy's six best fits", fit),
        Case("`grid`", 118, "buses", "a script with pandapower, one DC flow", grid),
        Case("`export`", 5000, "calls", "a script with pandas", export),
    ]
    return [with_bytecode(case) for case in listed]
