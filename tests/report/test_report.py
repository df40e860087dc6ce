import re

import numpy as np
import pytest

import tailprob as tp

MARKUP = "<script>alert('$x^$')</script>"


def test_the_page_needs_nothing_else_and_keeps_text_as_text(tmp_path):
    problem = tp.Problem(lambda **x: 4 - sum(x.values()), {MARKUP: tp.normal(0, 1), "b": tp.lognormal(1, 0.2)})
    result = tp.estimate(problem, seed=1, target_cv=None, max_calls=400)
    tp.write_report(result, tmp_path / "r.html", title=MARKUP, source=MARKUP)
    page = (tmp_path / "r.html").read_text()
    assert "<script" not in page and page.count("&lt;script&gt;") >= 5
    assert all(address.startswith("data:") for address in re.findall(r'(?:src|href)="([^"]*)', page))
    assert page.count("<img") == 4
    assert page.index(f"{result.probability:.2e}") < page.index("<img") < page.index("To repeat the run")
    assert "<table>" in result._repr_html_()


@pytest.mark.parametrize(
    ("make", "method", "words"),
    [
        (lambda: tp.examples.linear(2), "sorm", "Design point"),
        (lambda: tp.examples.linear(1, 9), "monte-carlo", "No failure was found"),
        (lambda: tp.examples.quadratic(50), "icered", "Eigenvalues"),
        (lambda: tp.HalfSpaces([[1.0]], [40]), "auto", "3.66e-350"),
        (lambda: tp.examples.get("swing").problem(backend="scipy"), "auto", "Failing trajectories"),
        (
            lambda: tp.grid.limit_violation(
                tp.grid.read_case("case118"), random="generators", relative_sd=0.5, angle_limit=0.9
            ),
            "auto",
            "angle 38-65",
        ),
    ],
)
def test_each_kind_of_result_gets_what_suits_it(tmp_path, make, method, words):
    tp.write_report(tp.estimate(make(), method, seed=1), tmp_path / "r.html")
    assert words in (tmp_path / "r.html").read_text()


@pytest.mark.parametrize(("relative_sd", "is_shared"), [(0.1, False), (1, True)])
def test_a_grid_is_plotted_only_where_there_is_something_to_compare(tmp_path, relative_sd, is_shared):
    case = tp.grid.read_case("case9")
    problem = tp.grid.limit_violation(case, random="generators", relative_sd=relative_sd, angle_limit=0.3)
    tp.write_report(tp.estimate(problem, seed=1), tmp_path / "r.html")
    page = (tmp_path / "r.html").read_text()
    assert ("The riskiest constraints" in page) == is_shared
    assert ("narrower than its last digit" in page) != is_shared
    assert page.count("<img") == 2 * is_shared


def test_plots_draw_the_results_numbers_on_the_given_axes():
    from matplotlib.figure import Figure

    result = tp.estimate(tp.examples.quadratic(5), "icered", seed=1)
    of_other_things = ("branches", "modes", "trajectories", "probability", "return_levels", "field", "sweep", "targets")
    of_other_things += ("lifetime", "posterior", "forcing", "passage")
    axes = {name: Figure().subplots() for name in tp.plot.__all__ if name not in of_other_things}
    assert all(getattr(tp.plot, name)(result, ax) is ax for name, ax in axes.items())
    assert axes["convergence"].lines[0].get_ydata()[-1] == pytest.approx(result.probability)
    np.testing.assert_array_equal(axes["eigenvalues"].lines[0].get_ydata(), result.details.eigenvalues)
    with pytest.raises(tp.InputError, match="Excursion"):
        tp.plot.trajectories(result)
