"""The project's own benchmark problems, each with an exact answer or a quadrature in one dimension."""

import numpy as np
from scipy import integrate, stats

import tailprob as tp
from tailprob.examples import Example

Phi = stats.norm.cdf


def axes(dim, count, seed):
    """Orthonormal directions that line up with no input."""
    return np.linalg.qr(np.random.default_rng(seed).standard_normal((dim, count)))[0]


def expectation(f, distribution=stats.norm(), span=(-14, 14), points=400_001):  # noqa: B008
    x = np.linspace(*span, points)
    return float(integrate.simpson(f(x) * distribution.pdf(x), x=x))


def any_of(*probabilities):
    return float(-np.expm1(np.log1p(-np.array(probabilities)).sum()))


def case(name, description, probability, g, inputs, gradient=None):
    return Example(name, description, float(probability), "exact", lambda: tp.Problem(g, inputs, gradient=gradient))


def development():
    """The problems that the automatic method was developed on, beside the built-in examples."""
    a100, a8, a15, a30, a300 = axes(100, 4, 1), axes(8, 3, 2), axes(15, 2, 3), axes(30, 3, 4), axes(300, 2, 5)
    a7, a9, b8 = axes(7, 3, 11), axes(9, 2, 15), axes(8, 3, 16)
    a14, a60, wear = axes(14, 4, 17), axes(60, 3, 13), stats.gamma(3)
    signs, correlation = np.repeat([1, -1], 6), 0.3 + 0.7 * np.eye(12)
    lognormals = tp.Inputs([stats.lognorm(0.2)] * 12, correlation, correlation_kind="normal")

    def three_planes(u):
        a, b, c = ([6, 6.1, 5.9] - u @ a7).T
        return np.minimum(np.minimum(np.expm1(a / 2), np.tanh(b / 3)), c + 0.05 * c**3)

    return [
        case(
            "masked-8",
            "a curved region behind a flat g",
            any_of(Phi(-4.4), expectation(lambda v: Phi(-4.1 - 0.1 * v**2))),
            lambda u: np.minimum(
                np.tanh((4.4 - u @ b8[:, 0]) / 2), 9 * (4.1 - u @ b8[:, 1] + 0.1 * (u @ b8[:, 2]) ** 2)
            ),
            8,
        ),
        case(
            "hidden-9",
            "a plane that shows only near its boundary",
            any_of(Phi(-5.2), Phi(-5)),
            lambda u: np.minimum(np.arctan(5.2 - u @ a9[:, 0]), 4 * (5 - u @ a9[:, 1])),
            9,
        ),
        case("planes-7", "three planes, each warped", any_of(*Phi(-np.array([6, 6.1, 5.9]))), three_planes, 7),
        case(
            "series-100",
            "four planes at unlike slopes",
            any_of(*Phi(-np.array([4, 4.1, 4.2, 4.3]))),
            lambda u: (([4, 4.1, 4.2, 4.3] - u @ a100) * [1, 0.2, 3, 1]).min(axis=1),
            100,
        ),
        case(
            "box-20",
            "any of 20 inputs leaves a band",
            any_of(*[2 * Phi(-4.5)] * 20),
            lambda u: 4.5 - np.abs(u).max(axis=1),
            20,
        ),
        case(
            "box-6", "any of 6 inputs leaves a band", any_of(*[2 * Phi(-4)] * 6), lambda u: 4 - np.abs(u).max(axis=1), 6
        ),
        case(
            "parallel-8",
            "three planes at once",
            Phi(-2.5) * Phi(-2) * Phi(-1.5),
            lambda u: ([2.5, 2, 1.5] - u @ a8).max(axis=1),
            8,
        ),
        case("sphere-5", "outside a sphere", stats.chi2.sf(36, 5), lambda u: 36 - (u**2).sum(axis=1), 5),
        case("sphere-50", "outside a sphere", stats.chi2.sf(110, 50), lambda u: 110 - (u**2).sum(axis=1), 50),
        case(
            "gamma-sum-60",
            "the upper tail of a sum",
            stats.gamma.sf(185, 120),
            lambda x: 185 - x.sum(axis=1),
            [stats.gamma(2)] * 60,
        ),
        case(
            "far-4",
            "a paraboloid at 10 sd",
            expectation(lambda s: Phi(-10 - 0.1 * s), stats.chi2(3), (0, 60)),
            lambda u: 10 - u[:, 0] + 0.1 * (u[:, 1:] ** 2).sum(axis=1),
            4,
        ),
        case(
            "decoy-15",
            "the steep plane is the lesser",
            any_of(Phi(-4.2), Phi(-5.5)),
            lambda u: np.minimum(0.2 * (5.5 - u @ a15[:, 0]), np.minimum(1.2, 2 * (4.2 - u @ a15[:, 1]))),
            15,
        ),
        case(
            "concave-30",
            "bends towards the origin",
            expectation(lambda v: Phi(-5 + 0.2 * v**2)),
            lambda u: 5 - u @ a30[:, 0] - 0.2 * (u @ a30[:, 1]) ** 2,
            30,
        ),
        case(
            "paraboloid-40",
            "every input bends it",
            expectation(lambda s: Phi(-2.5 - 0.05 * s), stats.chi2(39), (0, 200)),
            lambda u: 2.5 - u[:, 0] + 0.05 * (u[:, 1:] ** 2).sum(axis=1),
            40,
        ),
        case("two-sided-300", "two opposite regions", 2 * Phi(-4.5), lambda u: 4.5**2 - (u @ a300[:, 0]) ** 2, 300),
        case("pass-fail-3", "only a sign", Phi(-3.5), lambda u: np.sign(3.5 - u.sum(axis=1) / 3**0.5), 3),
        case("pass-fail-30", "only a sign", Phi(-3.5), lambda u: np.sign(3.5 - u @ a30[:, 0]), 30),
        case(
            "noisy-4",
            "a ripple far finer than any step",
            expectation(lambda t: Phi(-3.5 + 0.3 * np.sin(t)), stats.uniform(0, 2 * np.pi), (0, 2 * np.pi)),
            lambda u: 3.5 - u.sum(axis=1) / 2 + 0.3 * np.sin(1e7 * u[:, 0]),
            4,
        ),
        case("decades-3", "outputs over 40 decades", Phi(-4), lambda u: np.expm1(6 * (4 - u.sum(axis=1) / 3**0.5)), 3),
        case(
            "ball-3",
            "a small bounded region",
            stats.ncx2.cdf(1, 3, 16),
            lambda u: ((u - [0, 2.4, 3.2]) ** 2).sum(axis=1) - 1,
            3,
        ),
        case(
            "counts-5",
            "Poisson inputs",
            stats.poisson.sf(34, 15),
            lambda x: 34.5 - x.sum(axis=1),
            [stats.poisson(3)] * 5,
        ),
        case(
            "ratio-12",
            "correlated lognormals",
            Phi(-4.1 / (0.2 * np.sqrt(signs @ correlation @ signs))),
            lambda x: np.exp(4.1) * x[:, :6].prod(axis=1) - x[:, 6:].prod(axis=1),
            lognormals,
        ),
        case(
            "bowl-14",
            "two bent regions at unlike scales",
            any_of(*(expectation(lambda v, b=b: Phi(-b - 0.15 * v**2)) for b in (4.6, 4.8))),
            lambda u: ((np.array([4.6, 4.8]) - u @ a14[:, :2] + 0.15 * (u @ a14[:, 2:]) ** 2) * [20, 1]).min(axis=1),
            14,
        ),
        case(
            "both-25",
            "two of 25 inputs must be large",
            wear.sf(11) * wear.sf(9),
            lambda x: np.maximum(11 - x[:, 3], 9 - x[:, 17]),
            [wear] * 25,
        ),
        case(
            "cauchy-3",
            "a heavy-tailed sum",
            stats.cauchy.sf(1e5 / 3),
            lambda x: 1e5 - x.sum(axis=1),
            [stats.cauchy()] * 3,
        ),
        case(
            "cylinder-60",
            "outside an off-centre cylinder",
            stats.ncx2.sf(49, 3, 0.75),
            lambda u: 7 - np.linalg.norm(u @ a60 - 0.5, axis=1),
            60,
        ),
    ]


def late():
    """Invented after the automatic method was built. One that leads to a change moves to the other list."""
    a5, a4, a18, a16, a7, a32 = (
        axes(*shape) for shape in [(5, 2, 12), (4, 2, 14), (18, 3, 21), (16, 4, 22), (7, 1, 23), (32, 6, 24)]
    )
    strength, load = tp.weibull(100, 8), tp.gumbel(30, 4)

    def dishes(u):
        z = (u @ a32).reshape(-1, 2, 3)
        near, far = ([3.7, 3.9] - z[:, :, 0] + [0.1, 0.06] * (z[:, :, 1:] ** 2).sum(axis=2)).T
        return np.minimum(30 * near, np.tanh(far / 2))

    return [
        case(
            "redundant-11",
            "a pair or a triple of 11 members fails",
            any_of(strength.cdf(70) ** 2, strength.cdf(80) ** 3),
            lambda x: np.minimum(x[:, [2, 9]].max(axis=1) - 70, x[:, 4:7].max(axis=1) - 80),
            [strength] * 11,
        ),
        case(
            "product-18",
            "two opposite regions and a plane",
            any_of(expectation(lambda v: Phi(-15 / (np.abs(v) + 1e-9))), Phi(-5.5)),
            lambda u: np.minimum(15 - (u @ a18[:, 0]) * (u @ a18[:, 1]), 0.3 * (5.5 - u @ a18[:, 2])),
            18,
        ),
        case(
            "cone-16",
            "a cone with its tip nearest",
            expectation(lambda r: Phi(-4 - 0.5 * r), stats.chi(3), (0, 10)),
            lambda u: 4 - u @ a16[:, 0] + 0.5 * np.linalg.norm(u @ a16[:, 1:], axis=1),
            16,
        ),
        case(
            "slab-7", "a resonance: a thin slab", Phi(-4.3) - Phi(-4.7), lambda u: np.abs(u @ a7[:, 0] - 4.5) - 0.2, 7
        ),
        case(
            "dishes-32",
            "two regions that narrow in two directions each",
            any_of(
                *(
                    expectation(lambda s, b=b, k=k: Phi(-b - k * s), stats.chi2(2), (0, 80))
                    for b, k in [(3.7, 0.1), (3.9, 0.06)]
                )
            ),
            dishes,
            32,
        ),
        case(
            "chain-5",
            "the weakest of four links",
            expectation(lambda s: -np.expm1(4 * strength.logsf(s)), load, (0, 120)),
            lambda x: x[:, :4].min(axis=1) - x[:, 4],
            [strength] * 4 + [load],
        ),
        case(
            "waves-5",
            "a wavy boundary",
            expectation(lambda v: Phi(-4.8 - 0.7 * np.sin(3 * v))),
            lambda u: 4.8 - u @ a5[:, 0] + 0.7 * np.sin(3 * u @ a5[:, 1]),
            5,
        ),
        case(
            "erlang-150",
            "the lower tail of a long sum",
            stats.gamma.cdf(95, 150),
            lambda x: x.sum(axis=1) - 95,
            [stats.expon()] * 150,
        ),
        case(
            "step-4",
            "a jump in a rotated plane",
            Phi(2) * Phi(-5) + Phi(-2) * Phi(-3.8),
            lambda u: 5 - u @ a4[:, 0] - 1.2 * (u @ a4[:, 1] > 2),
            4,
        ),
        case("corner-6", "a corner of a cube", 0.3**6 / 720, lambda x: 5.7 - x.sum(axis=1), [stats.uniform()] * 6),
    ]
