"""Every code block of the README and the docs runs, page by page, in a scratch folder."""

import math
import os
import re
import shlex
import shutil
import signal
import socket
import subprocess
import sys
from contextlib import suppress
from pathlib import Path

import pytest

import tailprob as tp

ROOT = Path(__file__).parent.parent
PAGES = [ROOT / "README.md", ROOT / "CONTRIBUTING.md", *sorted((ROOT / "docs").rglob("*.md"))]
SOLVERS = {"finite-elements": "ccx", "queue": "ccx", "amplifier": "ngspice"}
SLOW = ("shaking", "bridge", *SOLVERS)


def free_port():
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        return probe.getsockname()[1]


def run(command, folder):
    env = os.environ | {"PATH": f"{Path(sys.executable).parent}{os.pathsep}{os.environ['PATH']}", "MPLBACKEND": "Agg"}
    with (folder / "out.log").open("w") as out, (folder / "err.log").open("w") as err:
        process = subprocess.Popen(command, cwd=folder, env=env, stdout=out, stderr=err, start_new_session=True)
        try:
            assert process.wait(400) == 0, (folder / "out.log").read_text() + (folder / "err.log").read_text()
        finally:
            with suppress(ProcessLookupError):
                os.killpg(process.pid, signal.SIGKILL)
    return (folder / "out.log").read_text()


def without_digits(text):
    """They depend on the platform's linear algebra."""
    return re.sub(r"[\d.,]+(?:e-\d+)?", "0", text).split()


def check_probabilities(printed, shown):
    """Another processor takes other samples, so they agree within their errors and not to the digit."""
    ours, theirs = (
        re.findall(r"^probability +(\S+)\n95% interval .*\(cv (\S+)\)", t, re.MULTILINE) for t in (printed, shown)
    )
    for (p, cv), (q, shown_cv) in zip(ours, theirs, strict=True):
        assert abs(math.log(float(p) / float(q))) <= 4 * math.hypot(float(cv), float(shown_cv)) + 0.005


@pytest.mark.parametrize("page", PAGES, ids=lambda page: f"{page.parent.name}-{page.stem}")
def test_the_page_runs_and_its_links_lead_somewhere(page, tmp_path, cli):
    if page.stem in SOLVERS and not shutil.which(SOLVERS[page.stem]):
        pytest.skip(f"{SOLVERS[page.stem]} is not installed")
    text, script, shown, last, latest = page.read_text(encoding="utf-8"), "", "", "", ""
    assert all((page.parent / target).exists() for target in re.findall(r"\]\(([^)#]+)", text))
    shutil.copytree(ROOT / "examples", tmp_path / "examples")
    blocks = re.findall(r'^```(\w*)(?: title="(.*?)")?\n(.*?)^```', text, re.MULTILINE | re.DOTALL)
    for kind, name, code in blocks:
        code = re.sub("8786|4242", str(free_port()), code) if kind in ("sh", "python") else code
        if "/" in name:
            assert code == (ROOT / name).read_text()
        elif name:
            (tmp_path / name).write_text(code)
        elif kind == "python":
            script += code
        elif kind == "text":
            shown += code * (last == "python")
            if last == "sh" and latest and page.stem not in SLOW:
                check_probabilities(latest, code)
        elif all(line.startswith("tailprob ") for line in code.replace("\\\n", "").splitlines()):
            latest = ""
            for line in code.replace("\\\n", "").splitlines():
                # A small budget may run out, which is the exit code 3.
                budget, codes = (["--max-calls", 80], (0, 3)) if page.stem in SLOW else ([], 0)
                out = cli(*shlex.split(line)[1:], *budget, code=codes).stdout
                assert out
                latest += out
        else:
            # The make targets would run these very tests, so they are only planned.
            latest = run(
                ["bash", "-ec", re.sub(r"^make ", f"make --dry-run -C '{ROOT}' ", code, flags=re.MULTILINE)], tmp_path
            )
        last = kind
    printed = run([sys.executable, "-c", script], tmp_path) if script else ""
    if shown:
        assert without_digits(printed) == without_digits(shown)
        check_probabilities(printed, shown)


def test_the_api_page_names_everything_public():
    page = (ROOT / "docs" / "reference" / "api.md").read_text(encoding="utf-8")
    for module in (tp, tp.grid, tp.plot, tp.examples, tp.details):
        assert all(f"::: {module.__name__}.{name}\n" in page for name in module.__all__ if name != "__version__")
