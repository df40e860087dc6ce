"""The files that the manual quotes, and the real output and pictures of its worked examples."""

import os
import re
import shutil
import subprocess
import sys
import tempfile
from pathlib import Path

from common import PAGES, ROOT, publish

_QUOTED = re.compile(r"<!-- ((?:examples|benchmarks)/\S+) -->")
_RUN = re.compile(r"```(sh|python)\n((?:(?!```).)*)```\n\n<!-- (output-\S+) -->", re.DOTALL)
_NEXT = "the next block"
_KINDS = {".py": "python", ".toml": "toml", ".csv": "csv"}


def quoted_files():
    for name in (name for page in PAGES for name in _QUOTED.findall(page.read_text())):
        publish(name, f'```{_KINDS[Path(name).suffix]} title="{name}"\n{(ROOT / name).read_text()}```')


def outputs():
    """PAGE names one page to run, such as beam."""
    env = os.environ | {"PATH": f"{Path(sys.executable).parent}{os.pathsep}{os.environ['PATH']}"}
    for page in (page for page in PAGES if os.environ.get("PAGE", page.stem) == page.stem):
        with tempfile.TemporaryDirectory() as folder:
            shutil.copytree(ROOT / "examples", Path(folder, "examples"))
            script = ""
            for kind, code, name in _RUN.findall(page.read_text()):
                # A block that imports nothing goes on from the ones before it.
                if kind == "python":
                    code = script = code if "import tailprob" in code else f"{script}print({_NEXT!r})\n{code}"
                command = ["bash", "-ec", code] if kind == "sh" else [sys.executable, "-c", code]
                printed = subprocess.run(command, cwd=folder, env=env, stdout=subprocess.PIPE, text=True, check=True)
                publish(name, f"```text\n{printed.stdout.rpartition(_NEXT + chr(10))[2]}```")
            for picture in Path(folder).glob("*.png"):
                shutil.copy(picture, page.parent)


STUDIES = [quoted_files, outputs]
