import subprocess
import sys
from pathlib import Path

import pytest
from scipy import stats

import tailprob as tp


def test_a_program_for_release_1_runs_unchanged(tmp_path):
    command = [sys.executable, "-W", "error::DeprecationWarning:__main__", Path(__file__).with_name("program-1.txt")]
    done = subprocess.run(command, cwd=tmp_path, capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
    status, probability = done.stdout.split()[:2]
    assert status == "converged" and float(probability) == pytest.approx(
        stats.norm.expect(lambda u: tp.gumbel(200, 25).sf(tp.lognormal(450, 45).ppf(stats.norm.cdf(u))), lb=-8, ub=8),
        rel=4 * 0.02,
    )
