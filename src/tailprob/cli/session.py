"""One command's run, from its options to its output and its exit code.

A command makes a `Session`, loads its study with it, computes inside `Session.running`, and has the session print the
answer and write the files. If the model is *offline*, the user makes its calls elsewhere: the session then *hands out*
the calls that are missing, as a table or as folders, in place of an answer.

A *study* is a TOML file that describes a problem, and a *mode* is one of a system's limit states. A result *falls
short* if it is unreliable or ran out of calls. Throughout, `title` heads the output, and `csv` is the file for the
answer's table, or None for no file. `defaults` are keywords of `tailprob.estimate` that the command line may
override. *The files* are those of --save, --plot and --report, and those of any `writers`.
"""

import contextlib
import functools
import sys
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

import typer

from tailprob import plot
from tailprob.analysis.posterior import posterior
from tailprob.analysis.samples import threshold_of
from tailprob.analysis.threshold import Threshold, find_threshold
from tailprob.asking import final_batch
from tailprob.cli import tails
from tailprob.cli.options import SharedOptions, constants_from
from tailprob.cli.running import estimate_options, say_interrupted, stdout_to_stderr
from tailprob.design.answers import Optimum, Solution, Sweep
from tailprob.design.hazards.hazard import Hazard
from tailprob.design.life.service_life import Lifetime
from tailprob.errors import ConvergenceError, InputError
from tailprob.estimation import estimate
from tailprob.exchange.batch import Batch, CallsNeeded, check_table_name
from tailprob.exchange.folders import command_of
from tailprob.files.paths import check_destinations, command_line
from tailprob.files.tables import write_table
from tailprob.grid.kinds import AnyGrid
from tailprob.models.calling.cluster import dask_executor
from tailprob.problems.problem import Problem
from tailprob.problems.unions.events import EventUnion
from tailprob.report import terminal
from tailprob.report.figures import check_picture, save_figure
from tailprob.report.grid_findings import dispatch_data, limit_sweep_table
from tailprob.report.page import Reported, require_report, write_report
from tailprob.report.tables import posterior_tables
from tailprob.report.terminal import print_json, say
from tailprob.result import Result, Status
from tailprob.sampling.run import Progress
from tailprob.study.loader import Study, load_study

_EXIT_NOT_CONVERGED = 3
_EXIT_INTERRUPTED = 130

# Further files to write from a result: for each path, the function that writes it.
Writers = Mapping[Path, Callable[[Result, Path], None]]


class Session:
    """The options and the files of one command. The output paths are checked at once, before any call is spent.

    Parameters
    ----------
    shared : SharedOptions
        The options that every estimating command takes.
    reads : sequence of Path or None
        The files that the command reads, which no output may overwrite.
    writes : sequence of Path or None
        The files that the command writes, besides the `picture` and those in `shared`.
    picture : Path, optional
        Where to write the plot of the answer.
    is_asking : bool
        Whether the command is `ask`, which hands out the calls even if no file is named for them.
    """

    def __init__(
        self,
        shared: SharedOptions,
        reads: Sequence[Path | None] = (),
        writes: Sequence[Path | None] = (),
        picture: Path | None = None,
        *,
        is_asking: bool = False,
    ) -> None:
        self.shared = shared
        self._picture = picture
        self._is_asking = is_asking
        self._hands_out_calls = is_asking or bool(shared.out or shared.folders)
        self._latest_progress = Progress(0, "starting")
        self._study_text = ""
        self._outputs = [path for path in (shared.report, shared.save, shared.out, picture, *writes) if path]
        check_destinations(self._outputs, [path for path in (*reads, shared.store) if path])
        if shared.out:
            check_table_name(shared.out)
        if shared.report:
            require_report()
        if picture:
            check_picture(picture)

    def load(self, path: Path, constants: list[str] | None, mode: str | None, *, is_for_life: bool = False) -> Study:
        """Return the study in a file, with the texts of --set (`constants`) and the `mode` of --mode applied.

        The study's title names those choices, and the session keeps the file's text for the report. If calls are to be
        handed out, the model is made offline. `is_for_life` says that the command is `lifetime`. Any other command
        ignores the time that the structure has survived, so the problem then gets a warning if the study states one.
        """
        with self._keeping_json_clean():
            study = load_study(path, constants_from(constants))
        self._study_text = study.text
        title_parts = [study.title, *(constants or ())]
        if mode is not None:
            title_parts.append(f"mode {mode}")
        study_store = study.options["store"]
        check_destinations(self._outputs, [study_store] if study_store else [])
        if self.shared.cheap is not None:
            study.problem._set_cheap(self.shared.cheap)
        problem = study.problem.offline() if self._hands_out_calls else study.problem
        survived = study.lifetime.get("survived")
        if survived and not is_for_life:
            problem.warnings += (
                f"That the structure has stood up to {survived:g} is left out: `survived` under [lifetime] counts only "
                "in `tailprob lifetime`.",
            )
        if self.shared.folders:
            command_of(problem)  # This raises unless the model is a command, which folders need.
        if mode is not None:
            problem = problem.mode(mode)
        return replace(study, title=", ".join(title_parts), problem=problem)

    def estimate(
        self,
        problem: Problem | EventUnion,
        title: str,
        defaults: Mapping[str, Any],
        target_probability: float | None = None,
        *,
        note: str = "",
        writers: Writers | None = None,
        expect: Sequence[str] = (),
    ) -> None:
        """Estimate a problem, print the result, write the files, and exit with code 3 if the result falls short.

        Parameters
        ----------
        problem : Problem or EventUnion
            What to estimate.
        title : str
            The heading of the output.
        defaults : mapping
            Keywords of `tailprob.estimate`, which the command line's options override.
        target_probability : float, optional
            If it is given, the threshold of g that has this probability is found.
        note : str, optional
            A line to print under the result.
        writers : mapping, optional
            Further files to write from the result.
        expect : sequence of str
            Formulas whose means given failure are printed too.
        """
        tails.check_formulas(problem, expect)
        threshold: Threshold | None = None
        with self.running(defaults) as options:
            if target_probability is not None and isinstance(problem, Problem):
                threshold = find_threshold(problem, target_probability, **options)
                result = threshold.result
            else:
                result = estimate(problem, **options)
        mean_data, sentences = tails.means_given_failure(result, expect)
        if threshold is not None:
            sentences = [*tails.threshold_sentences(threshold), *sentences]
            if self.shared.as_json:
                print_json(tails.threshold_data(threshold) | mean_data)
            else:
                heading = f"The last estimate, at t = {threshold_of(result):.6g}:"
                say(title, *sentences, "", terminal.describe(result, heading))
        elif self.shared.as_json:
            batch_data = final_batch(result).to_dict() if self._is_asking else {}
            print_json(result.to_dict() | _posterior_data(result) | dispatch_data(result) | mean_data | batch_data)
        else:
            lines = [terminal.describe(result, title)]
            if note:
                lines.append(note)
            if sentences:
                lines += ["", *sentences]
            say(*lines)
        self._write_files(result, result, title, " ".join(sentences), plot.branches, writers)
        _exit_if_short([result])

    def conclude_sweep(self, sweep: Sweep, title: str, csv: Path | None, hazard: Hazard | None = None) -> None:
        """Print a sweep with its risk under any `hazard` curve, write the files, and exit with 3 if it falls short.

        A sweep holds a result for each value of its parameters. A hazard curve gives the rate at which each level of
        a parameter is exceeded, and the risk is the sweep's probability integrated over it. If the risk cannot be
        computed, ConvergenceError is raised after the sweep has been printed and written.
        """
        risk = risk_error = None
        if hazard is not None:
            try:
                risk = sweep.risk(hazard)
            except InputError as error:
                risk_error = ConvergenceError(str(error))  # It is raised once the sweep itself is shown and written.
        summary = "" if risk is None else risk.sentence()
        if self.shared.as_json:
            risk_data = {} if risk is None else {"risk": risk.to_dict()}
            print_json(sweep.to_dict() | risk_data)
        else:
            say(title, str(sweep), summary)
        if csv:
            sweep.to_csv(csv)
        self._write_files(sweep, sweep.results[0], title, summary, plot.sweep)
        if risk_error:
            raise risk_error
        _exit_if_short(sweep.results)

    def conclude_design(self, design: Solution | Optimum, title: str, writers: Writers | None = None) -> None:
        """Print the `design` that `solve` or `optimize` found, write the files, and exit with 3 if it falls short."""
        if self.shared.as_json:
            print_json(design.to_dict())
        else:
            say(title, str(design))
        self._write_files(design, design.result, title, "", plot.targets, writers)
        _exit_if_short([design.result])

    def conclude_life(self, life: Lifetime, title: str, csv: Path | None) -> None:
        """Print a service life, write the files, and exit with 3 if its result falls short."""
        if self.shared.as_json:
            print_json(life.to_dict() | _posterior_data(life.result))
        else:
            say(title, "\n\n".join([str(life), *map(str, posterior_tables(life.result))]))
        if csv:
            life.to_csv(csv)
        self._write_files(life, life.result, title, "", plot.lifetime)
        _exit_if_short([life.result])

    def _write_files(
        self,
        answer: Reported,
        main_result: Result,
        title: str,
        summary: str,
        draw: Callable[..., object],
        writers: Writers | None = None,
    ) -> None:
        """Write those files that were asked for: the saved answer, the files of the `writers`, the plot and the report.

        `draw` plots the answer on given Axes, and `summary` is a sentence to lead the report with. The answer's
        `main_result` goes to the writers, and gives the seed with which the report's command repeats the run.
        """
        if self.shared.save:
            answer.save(self.shared.save)
        for path, write in (writers or {}).items():
            write(main_result, path)
        if self._picture:
            save_figure(functools.partial(draw, answer), self._picture)
        if self.shared.report:
            words = ["tailprob", *sys.argv[1:]]
            if self.shared.seed is None:
                words += ["--seed", str(main_result.seed)]
            command = command_line(words)
            write_report(
                answer, self.shared.report, title=title, command=command, source=self._study_text, summary=summary
            )

    def sweep_limits(
        self,
        problems: Sequence[AnyGrid],
        title: str,
        defaults: Mapping[str, Any],
        csv: Path | None,
        instanton_csv: Path | None,
    ) -> None:
        """Estimate one grid under each of several limits with the same seed, and print a row for each.

        `problems` has the grid once for each limit. `instanton_csv` is the file of --instanton-csv, which is refused
        here, as are the other outputs of a single estimate. The command exits with code 3 if any result falls short.
        """
        if instanton_csv or self._picture or self.shared.report or self.shared.save or self.shared.store:
            raise InputError("--instanton-csv, --plot, --report, --save and --store take one limit, not a sweep.")
        results: list[Result] = []
        with self.running(defaults) as options:
            for problem in problems:
                results.append(estimate(problem, **options))
                options["seed"] = results[0].seed
        table = limit_sweep_table(results)
        if self.shared.as_json:
            entries = [
                {"angle_limit": problem.angle_limit, "flow_scale": problem.flow_limits or None, **result.to_dict()}
                for problem, result in zip(problems, results)
            ]
            print_json(entries)
        else:
            warnings = dict.fromkeys(f"warning: {warning}" for result in results for warning in result.warnings)
            say(f"{title}, seed {results[0].seed}", str(table), *warnings)
        if csv:
            write_table(csv, table.header, table.rows)
        _exit_if_short(results)

    def _keeping_json_clean(self) -> contextlib.AbstractContextManager[None]:
        """Return a context in which, with --json, whatever the model or its workers print goes to stderr."""
        return stdout_to_stderr() if self.shared.as_json else contextlib.nullcontext()

    @contextlib.contextmanager
    def running(self, defaults: Mapping[str, Any]) -> Iterator[dict[str, Any]]:
        """Yield the keywords for `estimate` or its like, and show the progress of the block that uses them.

        The command line's options override the `defaults`. The command ends here if the block is interrupted, or if it
        needs offline calls and these are to be handed out.
        """
        options = estimate_options(self.shared, defaults)
        try:
            with contextlib.ExitStack() as stack:
                stack.enter_context(self._keeping_json_clean())
                if self.shared.scheduler:
                    options["workers"] = self.shared.workers or 1
                    options["executor"] = stack.enter_context(dask_executor(self.shared.scheduler))
                show = stack.enter_context(terminal.progress_display())

                def on_progress(progress: Progress) -> None:
                    self._latest_progress = progress
                    show(progress)

                yield options | {"progress": on_progress}
            # Only a study's model can be declared cheap.
            if self._latest_progress.hint and self._study_text:
                print(f"hint: {self._latest_progress.hint}", file=sys.stderr)
        except CallsNeeded as needed:
            if not self._hands_out_calls:
                raise
            self._hand_out(needed.batch)
            raise typer.Exit from None
        except KeyboardInterrupt:
            say_interrupted(self._latest_progress, options.get("store"))
            raise typer.Exit(_EXIT_INTERRUPTED) from None

    def _hand_out(self, batch: Batch) -> None:
        """Write a batch of open calls where --out and --folders say, and print what to do next."""
        shared = self.shared
        if shared.out:
            batch.to_csv(shared.out)
        if shared.folders:
            batch.to_folders(shared.folders)
        places = " and ".join(str(path) for path in (shared.out, shared.folders) if path)
        if shared.as_json:
            print_json(batch.to_dict())
        elif places:
            say(str(batch), f"Wrote {places}. Run the calls, tell their results, and then repeat this command.")
        else:
            say(str(batch), "To get the calls, add --out FILE.csv or --folders DIR.")


def _posterior_data(result: Result) -> dict[str, Any]:
    """Return the JSON entry for a result's inputs before and after the evidence. Without evidence it is empty."""
    return {} if result.posterior_points is None else {"posterior": posterior(result).to_dict()}


def _exit_if_short(results: Sequence[Result]) -> None:
    """End the command with exit code 3 if any result is unreliable or ran out of calls."""
    if any(result.status in (Status.BUDGET_EXHAUSTED, Status.UNRELIABLE) for result in results):
        raise typer.Exit(_EXIT_NOT_CONVERGED)
