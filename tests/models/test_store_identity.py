"""What a store keeps through a change, and what it refuses."""

import csv
import importlib
import os
import sys
import threading
import tracemalloc
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
from scipy import special, stats

import tailprob as tp

NAMED = {"R": tp.normal(4, 1), "S": tp.normal(1, 1)}


@pytest.fixture
def run(tmp_path):
    def estimate(problem, method="monte-carlo", **options):
        return tp.estimate(problem, method, **{"max_calls": 400, "seed": 1, "store": tmp_path / "calls.db"} | options)

    return estimate


@pytest.fixture
def module(tmp_path, monkeypatch):
    """Imports a text as a module, anew each time."""
    monkeypatch.syspath_prepend(tmp_path)
    monkeypatch.setattr(sys, "dont_write_bytecode", True)

    def load(name, text):
        (tmp_path / f"{name}.py").write_text(text)
        monkeypatch.delitem(sys.modules, name, raising=False)
        importlib.invalidate_caches()
        return importlib.import_module(name)

    return load


MODEL = """
import numpy as np
GROUPS = [[0], [1, 2]]
UNITS = {"m/s": 1.0, "km/h": 3.6}

def h(b=1, d=1):
    return b + 3 * d

class Beam:
    depth = 2.0
    def stiffness(self):
        return self.depth**3
    def __call__(self, x):
        R, S, _, _ = x.T
        value = 4 - x[:, 1:].sum(axis=1) + R - 2 * S + h(b=2) + UNITS["m/s"] + self.stiffness()
        value = value + x[:, GROUPS[0]].sum(axis=1)
        if len(GROUPS) > 1 and len(UNITS) > 5:
            value = value + 1
        if GROUPS:
            value = value + 2
        return np.where(x[:, 3] > 7, -value, value)
"""


@pytest.mark.parametrize(
    ("old", "new"),
    [
        ("x[:, 1:]", "x[:, :1]"),
        ("R, S, _", "S, R, _"),
        ("h(b=2)", "h(d=2)"),
        ("if GROUPS", "if not GROUPS"),
        ("1 and len", "1 or len"),
        ('UNITS["m/s"]', 'UNITS["km/h"]'),
        ("depth**3", "depth**2"),
        ("depth = 2.0", "depth = 2.1"),
        ("[[0], [1, 2]]", "[[0, 1], [2]]"),
        ("x[:, 3] > 7", "x[:, 3] > 6"),  # where no stored call lies
        ("-value, value", "value, value"),
    ],
)
def test_an_edited_model_is_refused(run, module, old, new):
    run(tp.Problem(module("edited", MODEL).Beam(), 4))
    with pytest.raises(tp.InputError, match=r"another model: (the model's code changed|a stored call was made again)"):
        run(tp.Problem(module("edited", MODEL.replace(old, new)).Beam(), 4))


def test_comments_and_local_names_are_no_change_and_other_edits_can_be_vouched_for(run, module):
    first = run(tp.Problem(module("edited", MODEL).Beam(), 4))
    tidied = MODEL.replace("value", "margin").replace(
        "        R, S", '        """The margin."""\n\n        # two\n        R, S'
    )
    again = run(tp.Problem(module("edited", tidied).Beam(), 4))
    assert again == first and again.check_calls == 2 and "2 made again" in str(again)
    rewritten = tp.Problem(module("edited", MODEL.replace("2 * S", "S - S")).Beam(), 4)
    assert run(rewritten, trust_store=True) == run(rewritten) == first


def test_an_edit_in_an_imported_module_or_a_data_file_is_noticed(run, module, tmp_path):
    (tmp_path / "level.txt").write_text("3")
    module("library", "def load(S): return S")
    text = f"import library, numpy\ndef g(R, S): return numpy.loadtxt(r'{tmp_path}/level.txt') - library.load(S)"
    run(tp.Problem(module("user", text).g, NAMED))
    (tmp_path / "level.txt").write_text("3.01")
    with pytest.raises(tp.InputError, match="made again, and g is"):
        run(tp.Problem(module("user", text).g, NAMED))
    (tmp_path / "level.txt").write_text("3")
    module("library", "import numpy\ndef load(S): return numpy.where(S > 3, 1.1 * S, S)")
    with pytest.raises(tp.InputError, match="made again, and g is"):
        run(tp.Problem(module("user", text).g, NAMED))


def test_a_changed_program_on_the_path_is_noticed_and_a_changed_template_is_named(run, write, tmp_path, monkeypatch):
    monkeypatch.setenv("PATH", f"{tmp_path / 'bin'}{os.pathsep}{os.environ['PATH']}")
    (tmp_path / "bin").mkdir()
    write("bin/solver", "#!/bin/sh\ncat deck").chmod(0o755)

    def problem(deck):
        return tp.Problem(tp.Command(["solver"], templates={"deck": write("deck.in", deck)}), NAMED)

    run(problem("{R}"), max_calls=5)
    with pytest.raises(tp.InputError, match="the template deck changed"):
        run(problem("g {R}"), max_calls=5)
    with pytest.raises(tp.InputError, match="other inputs: S is new to the model"):
        run(problem("{R} {S}"), max_calls=5)
    write("bin/solver", "#!/bin/sh\necho 7")
    with pytest.raises(tp.InputError, match="made again, and g is 7, not"):
        run(problem("{R}"), max_calls=5)


def test_a_noisy_model_keeps_its_store_unless_it_moves_past_its_noise(run, tmp_path):
    noise, level = np.random.default_rng(0), tmp_path / "level"
    level.write_text("2")
    problem = tp.Problem(lambda u: float(level.read_text()) - u[:, 0] + 0.01 * noise.standard_normal(len(u)), 1)
    first, again = run(problem), run(problem)
    assert again.probability == first.probability and "noisy" in again.warnings[-1]
    level.write_text("2.5")
    with pytest.raises(tp.InputError, match="trust_store"):
        run(problem)


def test_a_changed_distribution_keeps_the_store_and_gets_its_own_answer(run, agrees):
    def problem(rate):
        return tp.Problem(lambda R, hits: R - 5 * hits, {"R": tp.normal(7, 1), "hits": stats.poisson(rate)})

    run(problem(0.005), "subset", max_calls=20_000)
    agrees(run(problem(0.02), "subset", max_calls=100_000, target_cv=0.1), 6.43e-4)


def test_repeats_of_discrete_inputs_are_calls_of_their_own(run, agrees):
    noise = np.random.default_rng(0)
    problem = tp.Problem(lambda k: 1 + k + noise.standard_normal(len(k)), {"k": stats.bernoulli(0.5)})
    agrees(run(problem, max_calls=9000), special.ndtr([-1, -2]).mean())


def test_timed_out_calls_are_made_again_under_a_longer_limit(run):
    def problem(timeout):
        code = "import sys, time; time.sleep(2.5 * (float(sys.argv[1]) > 4.9)); print(1)"
        command = tp.Command([sys.executable, "-S", "-c", code, "{R}"], timeout=timeout)
        return tp.Problem(command, NAMED, on_error="failure")

    first = run(problem(1.5), max_calls=8, workers=2)
    assert 0 < first.failed_calls < 8 and run(problem(1.5), max_calls=8) == first
    assert run(problem(60), max_calls=8, workers=2).failed_calls == 0


def test_failed_calls_are_made_again_once_their_cause_is_mended(run, tmp_path):
    (broken := tmp_path / "broken").touch()
    problem = tp.Problem(lambda u: np.where(broken.exists() & (u[:, 0] > 1), np.nan, 1.0), 1, on_error="failure")
    assert run(problem).failed_calls > 0
    broken.unlink()
    assert run(problem).failed_calls == 0


@pytest.mark.parametrize("is_same_code", [False, True])
def test_two_models_that_start_together_never_share_calls(run, is_same_code):
    barrier, local = threading.Barrier(2), threading.local()

    def wait():
        if not vars(local).get("has_waited"):
            barrier.wait(30)
        local.has_waited = True
        return 0

    def attempt(level):
        local.level = level
        g = (lambda u: local.level - u[:, 0] + wait()) if is_same_code else (lambda u: level - u[:, 0] + wait())
        try:
            return run(tp.Problem(g, 1), max_calls=3000)
        except tp.InputError as error:
            return error

    with ThreadPoolExecutor(2) as pool:
        outcomes = dict(zip([1, 2], pool.map(attempt, [1, 2])))
    [(level, result)] = [item for item in outcomes.items() if isinstance(item[1], tp.Result)]
    assert abs(result.probability - special.ndtr(-level)) < 4 * result.std_error
    assert "another model" in str(outcomes[3 - level])


def test_limit_states_constants_the_system_and_unseen_inputs_keep_every_call(run, tmp_path):
    seen = []

    def model(S, k):
        seen.append(len(S))
        return {"load": k * S, "history": np.column_stack([S, 2 * S])}

    def problem(inputs=NAMED, spec=3.0, **options):
        options = {"limit_states": {"a": "R - load", "b": "spec - history"}} | options
        return tp.Problem(model, inputs | {"spec": spec, "k": 1.5}, **options)

    run(problem(), target_cv=None)
    for changed in [
        problem(spec=3.5),
        problem(fails="all"),
        problem(limit_states={"c": lambda R, spec, history: R + spec - history.sum(axis=1)}),
        problem(NAMED | {"R": tp.lognormal(5, 1)}),
        problem().mode("b"),
    ]:
        seen.clear()
        stored = run(changed, target_cv=None)
        assert sum(seen) == stored.check_calls == 2
        assert stored == run(changed, target_cv=None, store=None)
    assert tp.export_calls(tmp_path / "calls.db", tmp_path / "calls.csv") == 400
    rows = list(csv.DictReader((tmp_path / "calls.csv").read_text().splitlines()))
    assert list(rows[0]) == ["S", "k", "load", "history[0]", "history[1]", "error"]
    assert all(float(row["history[1]"]) == 2 * float(row["S"]) for row in rows)


def test_stored_gradients_follow_their_inputs_into_another_order(run):
    def problem(inputs):
        return tp.Problem(lambda R, S: R - 2 * S, inputs, gradient=lambda R, S: {"R": 1 + 0 * R, "S": -2 + 0 * S})

    first, second = run(problem(NAMED), "form"), run(problem(dict(reversed(NAMED.items()))), "form")
    assert second.details.design_point == pytest.approx(first.details.design_point)


@pytest.mark.parametrize(
    "options", [{"limit_states": {"m": "1 - renamed"}}, {"fails": "unknown"}, {"limit_states": {"m": "sqrt(a) + root"}}]
)
def test_no_paid_call_is_lost_to_a_mistake(run, tmp_path, options):
    seen = []

    def model(u):
        seen.append(len(u))
        return {"a": 3 - u[:, 0], "root": np.sqrt(u[:, 1])}

    with pytest.raises(tp.TailprobError):
        run(tp.Problem(model, 2, **options))
    assert tp.export_calls(tmp_path / "calls.db", tmp_path / "calls.csv") == sum(seen) > 0


def test_a_thousand_outputs_fit_the_disk_and_the_memory(run, tmp_path):
    problem = tp.Problem(lambda u: 2.5 + np.linspace(0, 1, 1000) - u[:, :1] - 0.1 * u[:, 1:], 2)
    run(problem, max_calls=10_000, target_cv=None)
    assert sum(path.stat().st_size for path in tmp_path.iterdir()) < 2 * 8 * 10_000 * 1002
    peaks = []
    for count in (20_000, 120_000):
        tracemalloc.start()
        run(problem, max_calls=count, target_cv=None, store=None)
        peaks.append(tracemalloc.get_traced_memory()[1])
        tracemalloc.stop()
    assert peaks[1] < 1.2 * peaks[0]
