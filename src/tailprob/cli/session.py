"""One command's run: from its options to its output and exit code."""

import contextlib
import dataclasses
import functools
import os
import sys
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

import typer

from tailprob import plot
from tailprob.analysis.posterior import posterior
from tailprob.analysis.threshold import find_threshold
from tailprob.asking import finished
from tailprob.cli import tails
from tailprob.cli.options import Shared, constants_from
from tailprob.design.answers import Optimum, Solution, Sweep
from tailprob.design.hazards.hazard import Hazard
from tailprob.design.life.service_life import Lifetime
from tailprob.errors import ConvergenceError, InputError
from tailprob.estimation import estimate, method_from
from tailprob.exchange.batch import Batch, CallsNeeded, check_table_name
from tailprob.exchange.folders import command_of
from tailprob.files.paths import check_destinations, command_line
from tailprob.files.tables import write_table
from tailprob.grid.kinds import AnyGrid
from tailprob.methods.base import Method
from tailprob.models.calling.cluster import dask_executor
from tailprob.problems.problem import Problem
from tailprob.problems.unions.events import EventUnion
from tailprob.report import terminal
from tailprob.report.figures import check_picture, save_figure
from tailprob.report.grids import dispatch_data, sweep_table
from tailprob.report.page import Reported, require_report, write_report
from tailprob.report.tables import posterior_tables
from tailprob.report.terminal import print_json, say
from tailprob.result import Result, Status
from tailprob.sampling.run import Progress
from tailprob.study.loader import Study, load_study

_INTERRUPTED = 130


Writers = Mapping[Path, Callable[[Result, Path], None]]


class Session:
    def __init__(
        self,
        shared: Shared,
        reads: Sequence[Path | None] = (),
        writes: Sequence[Path | None] = (),
        picture: Path | None = None,
        *,
        is_asking: bool = False,
    ) -> None:
        """Checks the output paths first: after the run it would be too late."""
        self.shared, self._latest, self._picture, self._source = shared, Progress(0, "starting"), picture, ""
        self._is_asking, self._hands_out = is_asking, is_asking or bool(shared.out or shared.folders)
        self._written = list(filter(None, (shared.report, shared.save, shared.out, picture, *writes)))
        check_destinations(self._written, list(filter(None, (*reads, shared.store))))
        if shared.out:
            check_table_name(shared.out)
        if shared.report:
            require_report()
        if picture:
            check_picture(picture)

    def load(self, path: Path, constants: list[str] | None, mode: str | None, *, is_for_life: bool = False) -> Study:
        with self._model_output():
            study = load_study(path, constants_from(constants))
        self._source = study.text
        title = ", ".join([study.title, *(constants or ()), *([] if mode is None else [f"mode {mode}"])])
        check_destinations(self._written, list(filter(None, [study.options["store"]])))
        problem = study.problem.offline() if self._hands_out else study.problem
        if (survived := study.lifetime.get("survived")) and not is_for_life:
            problem.warnings += (
                f"That the structure has stood up to {survived:g} is left out: `survived` under [lifetime] counts only "
                "in `tailprob lifetime`.",
            )
        if self.shared.folders:
            command_of(problem)
        return replace(study, title=title, problem=problem if mode is None else problem.mode(mode))

    def estimate(
        self,
        problem: Problem | EventUnion,
        title: str,
        defaults: Mapping[str, Any],
        probability: float | None = None,
        *,
        note: str = "",
        writers: Writers | None = None,
        expect: Sequence[str] = (),
    ) -> None:
        tails.check_formulas(problem, expect)
        with self.running(defaults) as options:
            found = None
            if probability is not None and isinstance(problem, Problem):
                found = find_threshold(problem, probability, **options)
            result = estimate(problem, **options) if found is None else found.result
        data, sentences = tails.means(result, expect)
        if found is not None:
            sentences = [*tails.threshold_sentences(found), *sentences]
        if self.shared.as_json and found is None:
            batch = finished(result).to_dict() if self._is_asking else {}
            print_json(result.to_dict() | _posterior_data(result) | dispatch_data(result) | data | batch)
        elif self.shared.as_json and found is not None:
            print_json(tails.threshold_data(found) | data)
        elif found is None:
            say(terminal.describe(result, title), *filter(None, [note]), *[""] * bool(sentences), *sentences)
        else:
            heading = f"The last estimate, at t = {result.settings.get('threshold', 0):.6g}:"
            say(title, *sentences, "", terminal.describe(result, heading))
        summary = " ".join(sentences)
        self._write(result, [result], title, summary, writers, plot.branches)

    def conclude_design(
        self,
        found: Sweep | Solution | Optimum,
        title: str,
        *,
        csv: Path | None = None,
        hazard: Hazard | None = None,
        writers: Writers | None = None,
    ) -> None:
        risk, refusal = None, None
        if isinstance(found, Sweep) and hazard is not None:
            try:
                risk = found.risk(hazard)
            except InputError as error:
                refusal = ConvergenceError(str(error))  # the sweep itself is still shown and written
        summary = "" if risk is None else risk.sentence()
        if self.shared.as_json:
            print_json(found.to_dict() | ({} if risk is None else {"risk": risk.to_dict()}))
        else:
            say(title, str(found), summary)
        if isinstance(found, Sweep):
            if csv:
                found.to_csv(csv)
            self._write(found, found.results, title, summary, None, plot.sweep, refusal)
        else:
            self._write(found, [found.result], title, summary, writers, plot.targets)

    def conclude_life(self, life: Lifetime, title: str, csv: Path | None) -> None:
        if self.shared.as_json:
            print_json(life.to_dict() | _posterior_data(life.result))
        else:
            say(title, "\n\n".join([str(life), *map(str, posterior_tables(life.result))]))
        if csv:
            life.to_csv(csv)
        self._write(life, [life.result], title, "", None, plot.lifetime)

    def _write(
        self,
        found: Reported,
        results: Sequence[Result],
        title: str,
        summary: str,
        writers: Writers | None,
        draw: Callable[..., object],
        refusal: ConvergenceError | None = None,
    ) -> None:
        if self.shared.save:
            found.save(self.shared.save)
        for path, write in (writers or {}).items():
            write(results[0], path)
        if self._picture:
            save_figure(functools.partial(draw, found), self._picture)
        if self.shared.report:
            seed = [] if self.shared.seed is not None else ["--seed", str(results[0].seed)]
            command = command_line(["tailprob", *sys.argv[1:], *seed])
            write_report(found, self.shared.report, title=title, command=command, source=self._source, summary=summary)
        if refusal:
            raise refusal
        _exit(results)

    def sweep_limits(
        self,
        problems: Sequence[AnyGrid],
        title: str,
        defaults: Mapping[str, Any],
        csv: Path | None,
        instanton: Path | None,
    ) -> None:
        if instanton or self._picture or self.shared.report or self.shared.save or self.shared.store:
            raise InputError("--instanton-csv, --plot, --report, --save and --store take one limit, not a sweep.")
        results: list[Result] = []
        with self.running(defaults) as options:
            for problem in problems:
                results.append(estimate(problem, **options))
                options["seed"] = results[0].seed
        table = sweep_table(results)
        if self.shared.as_json:
            print_json(
                [
                    {"angle_limit": p.angle_limit, "flow_scale": p.flow_limits or None, **r.to_dict()}
                    for p, r in zip(problems, results)
                ]
            )
        else:
            warnings = dict.fromkeys(f"warning: {warning}" for result in results for warning in result.warnings)
            say(f"{title}, seed {results[0].seed}", str(table), *warnings)
        if csv:
            write_table(csv, table.header, table.rows)
        _exit(results)

    @contextlib.contextmanager
    def _model_output(self) -> Iterator[None]:
        """With --json, whatever the model or its workers print goes to stderr."""
        if not self.shared.as_json:
            yield
            return
        sys.stdout.flush()
        saved = os.dup(1)
        os.dup2(2, 1)
        try:
            with contextlib.redirect_stdout(sys.stderr):
                yield
        finally:
            os.dup2(saved, 1)
            os.close(saved)

    @contextlib.contextmanager
    def running(self, defaults: Mapping[str, Any]) -> Iterator[dict[str, Any]]:
        shared = self.shared
        flags = {name: getattr(shared, name) for name in ("method", "max_calls", "seed", "workers", "store")}
        if getattr(defaults.get("method"), "name", "") == shared.method:
            del flags["method"]  # the same method keeps the study's options
        options = {**defaults, **{name: value for name, value in flags.items() if value is not None}}
        for name in ("effort", "batch_size"):
            if (value := getattr(shared, name)) is not None:
                options["method"] = _with_setting(options.get("method", "auto"), name, value)
        if shared.trust_store:
            options["trust_store"] = True
        if shared.target_cv is not None:
            options["target_cv"] = _target(shared.target_cv)
        try:
            with contextlib.ExitStack() as stack:
                stack.enter_context(self._model_output())
                if shared.scheduler:
                    options |= {
                        "workers": shared.workers or 1,
                        "executor": stack.enter_context(dask_executor(shared.scheduler)),
                    }
                show = stack.enter_context(terminal.progress_display())

                def note(progress: Progress) -> None:
                    self._latest = progress
                    show(progress)

                yield options | {"progress": note}
        except CallsNeeded as needed:
            if not self._hands_out:
                raise
            self._hand_out(needed.batch)
            raise typer.Exit from None
        except KeyboardInterrupt:
            self._say_interrupted(options.get("store"))
            raise typer.Exit(_INTERRUPTED) from None

    def _hand_out(self, batch: Batch) -> None:
        shared = self.shared
        if shared.out:
            batch.to_csv(shared.out)
        if shared.folders:
            batch.to_folders(shared.folders)
        if shared.as_json:
            return print_json(batch.to_dict())
        places = " and ".join(str(path) for path in (shared.out, shared.folders) if path)
        advice = f"Wrote {places}. Run the calls, tell their results, and then repeat this command."
        say(str(batch), advice if places else "To get the calls, add --out FILE.csv or --folders DIR.")

    def _say_interrupted(self, store: Path | None) -> None:
        latest = self._latest
        so_far = (
            "There is no estimate yet."
            if latest.probability is None
            else f"The estimate so far is {latest.probability:.3g} (cv {latest.cv:.2g})."
        )
        advice = "Nothing was kept: with --store FILE, a run can go on where it stopped."
        if store is not None:
            advice = f"Every finished call is in {store}. To go on, run the same command again."
        print(
            f"\nInterrupted after {terminal.progress_line(Progress(latest.calls, latest.stage))}. {so_far}\n{advice}",
            file=sys.stderr,
        )


def _posterior_data(result: Result) -> dict[str, Any]:
    return {} if result.posterior_points is None else {"posterior": posterior(result).to_dict()}


def _with_setting(given: object, name: str, value: float) -> Method:
    method: Any = method_from(given)
    if not hasattr(method, name):
        flag = name.replace("_", "-")
        raise InputError(
            f'--{flag} is a setting of auto, and "{method.name}" has none. Use --method auto, or leave it out.'
        )
    return method_from(dataclasses.replace(method, **{name: value}))


def _target(text: str) -> float | None:
    try:
        return None if text.lower() == "none" else float(text)
    except ValueError:
        raise InputError(f"--target-cv takes a number such as 0.05, or none, not {text!r}.") from None


def _exit(results: Sequence[Result]) -> None:
    if any(result.status in (Status.BUDGET_EXHAUSTED, Status.UNRELIABLE) for result in results):
        raise typer.Exit(3)
