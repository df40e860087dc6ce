import multiprocessing
import os
import random
import runpy
import secrets
import subprocess
from pathlib import Path

import numpy as np
import pytest
from hypothesis import settings

settings.register_profile("quick", derandomize=True, database=None, deadline=None, max_examples=40)
settings.load_profile("quick")
FORKS = multiprocessing.get_context("forkserver" if os.name == "posix" else "spawn")
if os.name == "posix":
    FORKS.set_forkserver_preload(["tailprob.cli.session", "matplotlib.figure"])


def pytest_addoption(parser):
    parser.addoption("--quick", action="store_true", help="Leave out the tests in slow.txt.")
    parser.addoption("--slow", action="store_true", help="Run only the tests in slow.txt.")


def pytest_collection_modifyitems(config, items):
    if config.getoption("--quick") or config.getoption("--slow"):
        slow = Path(__file__).with_name("slow.txt").read_text().splitlines()
        items[:] = [item for item in items if (item.nodeid in slow) == config.getoption("--slow")]


@pytest.fixture(autouse=True)
def repeatable_seeds(request, monkeypatch):
    """A run that is given no seed draws the same one each time that its test is run, so no test fails by chance."""
    monkeypatch.setattr(secrets, "randbits", random.Random(request.node.nodeid).getrandbits)


@pytest.fixture
def agrees():
    """The result is converged, and within four of its standard errors of the truth."""

    def check(result, truth, slack=1e-3):
        assert result.status == "converged", result.warnings
        assert abs(result.probability - truth) <= 4 * result.std_error + slack * truth

    return check


@pytest.fixture
def unbiased():
    """The mean over seeds is within four standard errors of the truth, and the reported cv fits the scatter."""

    def check(results, truth):
        ratios = np.array([result.probability for result in results]) / truth
        assert abs(ratios.mean() - 1) <= 4 * ratios.std(ddof=1) / np.sqrt(len(ratios))
        reported = np.sqrt(np.mean([(result.std_error / truth) ** 2 for result in results]))
        assert abs(np.log(reported / ratios.std(ddof=1))) <= 4 / np.sqrt(2 * len(ratios))

    return check


@pytest.fixture
def cli(tmp_path, tmp_path_factory):
    def run(*arguments, code=0):
        outputs = [tmp_path_factory.mktemp("printed") / name for name in ("out", "err")]
        request = tmp_path, list(map(str, arguments)), dict(os.environ), outputs
        process = FORKS.Process(
            target=runpy.run_path, args=(str(Path(__file__).with_name("forked_cli.py")), {"request": request})
        )
        process.start()
        process.join(300)
        process.kill()
        done = subprocess.CompletedProcess(arguments, process.exitcode, *(path.read_text() for path in outputs))
        assert done.returncode in np.atleast_1d(code), done.stdout + done.stderr
        assert "Traceback" not in done.stderr
        return done

    return run


@pytest.fixture
def write(tmp_path):
    def write_file(name, text, encoding="utf-8"):
        (tmp_path / name).write_bytes(text.encode(encoding))
        return tmp_path / name

    return write_file
