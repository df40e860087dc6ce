"""Benchmarks of structural reliability. The rp numbers are those of TNO's black-box challenge (2019)."""

from typing import Any

from scipy import stats

from tailprob.examples.example import Example
from tailprob.inputs.families import gumbel, lognormal, normal
from tailprob.inputs.joint import Inputs
from tailprob.models.functions.formula import formula_for
from tailprob.problems.problem import Problem

_STANDARD = normal(0, 1)
_TWO_NORMALS = {"a": _STANDARD, "b": _STANDARD}
_POLAR = "polar quadrature"
_QUADRATURE = "quadrature in one dimension"


def _example(name: str, description: str, probability: float, basis: str, formula: str, **marginals: Any) -> Example:
    """Return the example whose limit state is `formula`, and whose reference `probability` was found as `basis` says.

    `marginals` are the inputs' distributions by name. If there are none, the inputs are the standard normals a and b.

    `name` and `description` are what the list of examples shows.
    """

    def build() -> Problem:
        inputs = Inputs(marginals or _TWO_NORMALS)
        return Problem(formula_for(formula, inputs), inputs)

    return Example(name, description, probability, basis, build)


STRUCTURAL = (
    _example("beam", "a bar in tension", 3.662e-8, _QUADRATURE, "R - F / (100 * pi)",
             R=lognormal(450, 45), F=normal(75_000, 5_000)),
    _example("four-branch", "a series system with four failure regions", 2.223e-3, _POLAR,
             "min(3 + 0.1 * (a - b)^2 - abs(a + b) / sqrt(2), 7 / sqrt(2) - abs(a - b))"),
    _example("rp8", "a frame mechanism with six lognormal inputs", 7.90e-4, "conditional Monte Carlo",
             "m[0] + 2 * m[1] + 2 * m[2] + m[3] - 5 * h - 5 * v",
             m=[lognormal(120, 12)] * 4, h=lognormal(50, 10), v=lognormal(40, 8)),
    _example("rp14", "a shaft with uniform, normal and Gumbel inputs", 7.73e-4, "conditional Monte Carlo",
             "strength - 32 / (pi * diameter^3) * hypot(force * span / 4, torque)",
             strength=stats.uniform(70, 10), diameter=normal(39, 0.1), force=gumbel(1500, 350),
             span=normal(400, 0.1), torque=normal(250_000, 35_000)),
    _example("rp25", "a narrow wedge with a corner", 4.145e-5, _POLAR, "max(a^2 - 8 * b + 16, -16 * a + b + 32)"),
    _example("rp28", "a product with two design points", 1.453e-7, _POLAR, "a * b - 146.14",
             a=normal(78_064, 11_710), b=normal(0.0104, 0.00156)),
    _example("rp31", "a thin finger, with outputs over many decades", 3.225e-3, _POLAR, "2 - b + 256 * a^4"),
    _example("rp35", "three regions at the same distance", 3.479e-3, _POLAR,
             "min(2 - b + exp(-0.1 * a^2) + (0.2 * a)^4, 4.5 - a * b)"),
    _example("rp54", "the lower tail of a sum of 20 exponentials", 9.906e-4, "exact", "sum(x) - 8.951",
             x=[stats.expon()] * 20),
    _example("rp57", "corners and a bounded region", 2.824e-2, _POLAR,
             "min(max(3 - a^2 + b^3, 2 - a - 8 * b), (a + 3)^2 + (b + 3)^2 - 4)"),
    _example("rp63", "failure inside a shell, with 100 inputs", 3.769e-4, _QUADRATURE,
             "0.1 * sum(x^2) - 4.5 - a",
             a=_STANDARD, x=[_STANDARD] * 99),
    _example("rp77", "a jump across the failure boundary", 2.691e-7, _QUADRATURE,
             "where(c <= 5, a - b - c, c - b)",
             a=normal(10, 0.5), b=_STANDARD, c=normal(4, 1)),
    _example("rp110", "a decoy: g falls fastest towards the lesser region", 3.196e-5, "exact",
             "min(where(a <= 3.5, 0.85 - 0.1 * a, 4 - a), where(b <= 2, 2.3 - b, 0.5 - 0.1 * b))"),
    _example("rp111", "four regions, and flat at the origin", 8.037e-7, _POLAR, "12.5 - abs(a * b)"),
)  # fmt: skip
