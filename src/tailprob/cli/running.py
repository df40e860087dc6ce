"""What surrounds a command's estimates: their options, the progress line, the model's output, and Ctrl-C.

`shared` holds the command line's options, with None for a value that was not given. A *study* is a TOML file that
describes a problem, and a *store* is a file that keeps the model's calls. The cv is a standard error over its
estimate.
"""

import contextlib
import dataclasses
import os
import sys
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Any

from tailprob.cli.options import SharedOptions
from tailprob.errors import InputError
from tailprob.estimation import method_from
from tailprob.methods.base import Method
from tailprob.report.terminal import progress_line
from tailprob.sampling.run import Progress


def estimate_options(shared: SharedOptions, defaults: Mapping[str, Any]) -> dict[str, Any]:
    """Return the keywords for `estimate`: the `defaults` of a study or a command, overridden by the command line."""
    flags = {
        "method": shared.method,
        "max_calls": shared.max_calls,
        "seed": shared.seed,
        "workers": shared.workers,
        "store": shared.store,
    }
    if getattr(defaults.get("method"), "name", "") == shared.method:
        del flags["method"]  # Naming the study's method again keeps the study's settings of it.
    options = dict(defaults)
    options |= {name: value for name, value in flags.items() if value is not None}
    for name, value in (("effort", shared.effort), ("batch_size", shared.batch_size)):
        if value is not None:
            options["method"] = _method_with_setting(options.get("method", "auto"), name, value)
    if shared.trust_store:
        options["trust_store"] = True
    if shared.target_cv is not None:
        options["target_cv"] = _target_cv_from(shared.target_cv)
    return options


def _method_with_setting(method_or_name: object, setting: str, value: float) -> Method:
    """Return a copy of a method with its `setting` changed to `value`, or raise InputError if it has no such setting.

    `method_or_name` is a method object, or a name such as "auto".
    """
    method: Any = method_from(method_or_name)
    if not hasattr(method, setting):
        flag = setting.replace("_", "-")
        raise InputError(
            f'--{flag} is a setting of auto, and "{method.name}" has none. Use --method auto, or leave it out.'
        )
    return method_from(dataclasses.replace(method, **{setting: value}))


def _target_cv_from(text: str) -> float | None:
    """Return the number in the text of --target-cv, or None for the word "none"."""
    try:
        return None if text.lower() == "none" else float(text)
    except ValueError:
        raise InputError(f"--target-cv takes a number such as 0.05, or none, not {text!r}.") from None


@contextlib.contextmanager
def stdout_to_stderr() -> Iterator[None]:
    """Send all that is printed within the block to stderr, including what compiled code and child processes print."""
    stdout_descriptor, stderr_descriptor = 1, 2
    sys.stdout.flush()
    saved = os.dup(stdout_descriptor)
    os.dup2(stderr_descriptor, stdout_descriptor)
    try:
        with contextlib.redirect_stdout(sys.stderr):
            yield
    finally:
        os.dup2(saved, stdout_descriptor)
        os.close(saved)


def say_interrupted(latest: Progress, store: Path | None) -> None:
    """Print to stderr how far an interrupted run had come, and whether a `store` has kept its calls.

    `latest` is the run's last report of progress, with its calls, its stage and any estimate so far.
    """
    if latest.probability is None:
        so_far = "There is no estimate yet."
    else:
        so_far = f"The estimate so far is {latest.probability:.3g} (cv {latest.cv:.2g})."
    if store is None:
        advice = "Nothing was kept: with --store FILE, a run can go on where it stopped."
    else:
        advice = f"Every finished call is in {store}. To go on, run the same command again."
    calls_and_stage = progress_line(Progress(latest.calls, latest.stage))
    print(f"\nInterrupted after {calls_and_stage}. {so_far}\n{advice}", file=sys.stderr)
