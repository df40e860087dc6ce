import csv
import json

import numpy as np
import pytest
from scipy import stats

import tailprob as tp

NORMALS = {"x": stats.norm(), "q": stats.norm()}
GRID = np.linspace(-9, 9, 4001)


def wearing(x, t):
    return 6 + x - 0.05 * t


def member(capacity=wearing):
    return tp.Problem(lambda x, q, t: capacity(x, t) - q, NORMALS, parameters={"t": 0})


def annual_by_quadrature(capacity, until, survived=0, weights=1):
    alive, annual = stats.norm.pdf(GRID) * weights, []
    for t in range(1, until + 1):
        chances = stats.norm.sf(capacity(GRID, t))
        annual.append(np.average(chances, weights=alive))
        alive = alive * (1 - chances)
    return np.array(annual[survived:])


def assert_holds(life, annual):
    for results, exact in ((life.annual, annual), (life.cumulative, 1 - np.cumprod(1 - annual))):
        assert all(abs(own.probability - p) <= 4 * own.std_error for own, p in zip(results, exact, strict=True))


@pytest.fixture(scope="module")
def life():
    return tp.lifetime(member(), "t", until=12, renewed=["q"], reliability_index=4, seed=1)


def test_both_curves_and_the_last_time_at_a_target(life):
    exact = annual_by_quadrature(wearing, 12)
    assert_holds(life, exact)
    assert (life.status, life.times.tolist()) == ("converged", list(range(1, 13)))
    low, high = life.deadline.interval
    assert low <= (exact <= stats.norm.sf(4)).sum() <= high <= low + 2
    assert life.time_at(probability=0.5).interval == (12, np.inf)
    assert life.time_at(reliability_index=4, cumulative=True) == 2
    assert "from the first step" in life.time_at(reliability_index=6).sentence()


def test_its_files(life, tmp_path):
    life.save(tmp_path / "life.json")
    assert tp.Lifetime.load(tmp_path / "life.json") == life
    life.to_csv(tmp_path / "life.csv")
    rows = list(csv.DictReader((tmp_path / "life.csv").read_text().splitlines()))
    assert [float(row["annual_probability"]) for row in rows] == pytest.approx([own.probability for own in life.annual])


def test_survival_and_a_reading_of_the_model_at_an_earlier_time():
    problem = tp.Problem(
        lambda x, t: {"left": wearing(x, t)}, NORMALS, parameters={"t": 0}, limit_states={"g": "left - q"}
    )
    problem = problem.given(tp.measured("left", 3, sd=0.5, at={"t": 10}))
    life = tp.lifetime(problem, "t", until=14, survived=10, renewed="q", seed=1)
    assert_holds(life, annual_by_quadrature(wearing, 14, 10, stats.norm.pdf(wearing(GRID, 10), 3, 0.5)))


def test_one_bad_year_is_met():
    def capacity(x, t):
        return 6 + 0.7 * x - 1.5 * (t == 7)

    life = tp.lifetime(member(capacity), "t", until=12, renewed="q", seed=1)
    assert_holds(life, annual_by_quadrature(capacity, 12))
    deadline = life.time_at(reliability_index=4.2)
    assert (deadline, deadline.holds_again) == (6, 8)


def test_a_history_as_one_output_with_every_call_counted():
    seen, times = [], np.arange(1, 11)

    def history(x, q):
        seen.append(len(x))
        return 5 - 0.1 * times - (0.6 * x + 0.8 * q)[:, None]

    life = tp.lifetime(tp.Problem(history, NORMALS), until=10, seed=1)
    assert_holds(life, np.diff(stats.norm.sf(5 - 0.1 * times), prepend=0))
    assert life.calls == sum(seen)


def test_a_small_budget_says_what_was_left_out():
    life = tp.lifetime(member(), "t", until=30, renewed="q", max_calls=64, seed=1)
    assert_holds(life, annual_by_quadrature(wearing, 30))
    assert life.status == "budget_exhausted"
    assert any("cut short the search" in warning for warning in life.warnings)
    assert "ran out" in tp.lifetime(member(), "t", until=30, renewed="q", max_calls=20, seed=1).warnings[0]


def test_an_offline_model(tmp_path):
    problem, store = tp.Problem(tp.Offline(["g"]), NORMALS, parameters={"t": 0}), tmp_path / "calls.sqlite"
    for _ in range(10):
        try:
            life = tp.lifetime(problem, "t", until=3, renewed="q", seed=1, store=store)
            break
        except tp.CallsNeeded as needed:
            given = needed.batch.inputs
            tp.tell(problem, {"id": needed.batch.ids, "g": wearing(given["x"], given["t"]) - given["q"]}, store=store)
    assert_holds(life, annual_by_quadrature(wearing, 3))


@pytest.mark.parametrize(
    ("changes", "named"),
    [
        ({"renewed": ["Q"]}, "'Q'"),
        ({"time": "T"}, "'T' is no parameter"),
        ({"survived": 12}, "under until"),
        ({"step": 5}, "no whole number of steps"),
        ({"step": 1e-9}, "past the limit"),
        ({"method": "subset"}, "cannot take a service life"),
        ({"time": None}, "history"),
        ({"cumulative": True}, "reliability_index"),
        (
            {"problem": tp.Problem("x - q - t", tp.Inputs(NORMALS, {("x", "q"): 0.3}), parameters={"t": 0})},
            "q is in renewed, but is correlated with x",
        ),
    ],
)
def test_bad_questions_are_refused_by_name(changes, named):
    with pytest.raises(tp.InputError, match=named):
        tp.lifetime(**{"problem": member(), "time": "t", "until": 12, "renewed": ["q"]} | changes)


STUDY = """
[inputs]
x = { distribution = "normal", mean = 0, sd = 1 }
q = { distribution = "normal", mean = 0, sd = 1 }
t = 0
[model]
formula = "6 + x - 0.05 * t - q"
[[evidence]]
observed = "x < 0"
[lifetime]
time = "t"
renewed = ["q"]
probability = 1e-9
"""


def test_the_command(cli, write, tmp_path):
    study = write("s.toml", STUDY)
    assert "--until" in cli("lifetime", study, code=2).stderr
    flags = "--until", 4, "--survived", 1, "--reliability-index", 3.5, "--seed", 1, "--json"
    found = json.loads(cli("lifetime", study, *flags, "--report", "r.html", "--csv", "t.csv").stdout)
    for own, exact in zip(found["annual"], annual_by_quadrature(wearing, 4, 1, GRID < 0), strict=True):
        assert own["probability"] == pytest.approx(exact, abs=4 * own["std_error"])
    assert (found["deadline"]["value"], found["posterior"]["x"]["after"]["high"] < 0) == (4, True)
    page = (tmp_path / "r.html").read_text()
    assert all(text in page for text in ("stays at 3.5 or more", "x &lt; 0 was observed", "with their 95% bands"))
