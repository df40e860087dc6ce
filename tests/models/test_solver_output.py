"""A number is read rightly, or the call fails and quotes the text."""

import math

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import tailprob as tp
from tailprob.models.commands.solver_output import Reading, read_number


@pytest.mark.parametrize(
    ("text", "number"),
    [
        ("0.12345E+01-0.56789E+01", -5.6789),
        ("MARGIN-0.5679E+01", -5.679),
        ("g = \u22121.5", -1.5),
        ("\x1b[31m1.5\x1b[0m", 1.5),
        ("-1.5 N/mm^2", -1.5),
        ("-1.5 m**2 [1/s]", -1.5),
        ("-1.5 mm2", -1.5),
        ("1.2500-3.7500", -3.75),
        ("0.1234-100", 0.1234e-100),
        ("MARGIN......-2.5D+01", -25),
        ("MARGIN......2.5", 2.5),
        ("12,0.5,-3", -3),
        ("0.5,1.5", 1.5),
        ("g: 2.5\n*** END OF RUN ***\n" + "*" * 60 + "\n=====", 2.5),
        ("g = 2.5\nsolver v1.2.3 wrote out1.txt", 2.5),
        ("The margin is 3.", 3),
    ],
)
def test_these_are_read(text, number):
    assert read_number(f"step 12\n{text}\n", None, None) == number


@pytest.mark.parametrize(
    "text",
    [
        *(
            "MARGIN ********",
            "********",
            "******** MPa",
            "-1,5",
            "1.#QNAN",
            "-1.#IND00",
            "1,234.5",
            "1.234,5",
            "1'234.5",
        ),
        *(
            "g = - 1.5",
            "1.5-",
            "1.5E+",
            "1.5 E+03",
            "1.5 x 10^3",
            "1.5\u00d710\u207b\u00b3",
            "0x1.8p+1",
            "1.5k",
            "2+3j",
        ),
        *("1.5 +/- 0.1", "1.5 \u00b1 0.1", "1.5 s-1", "2026-01-15", "12:30:05", "3/4", "g =", "g = N/A", "G10.5"),
    ],
)
def test_these_fail_and_are_quoted(text):
    with pytest.raises(tp.ModelError) as caught:
        read_number(f"step 12\n{text}\n", None, None)
    assert text in str(caught.value)


@pytest.mark.parametrize(
    ("text", "pattern"),
    [
        ("g = 1.5E+03", r"g = ([\d.]+)"),
        ("g = -1.5", r"g\D*([\d.]+)"),
        ("g = -1,5", r"g = (-?[\d.]+)"),
        ("g = 1.#QNAN", r"g = ([\d.]+)"),
        ("margin 3.5\nmargin *******", r"margin\s+([-\d.]+)"),
        ("margin 3.5\nmargin -2.5", r"margin\s+([\d.]+)"),
        ("g = 1_0", r"g = (\S+)"),
    ],
)
def test_a_pattern_never_gives_part_of_a_number_or_an_older_one(text, pattern):
    with pytest.raises(tp.ModelError):
        read_number(text, pattern, None)


def test_patterns_and_vectors_read_what_they_should():
    assert read_number("g = \x1b[1m\u22122.5e1\x1b[0m MPa", r"g = (\S+)", None) == -25
    assert read_number("run-12 ok", r"run-(\d+)", None) == 12
    assert read_number("margin 3.5\nmargin computed", r"margin\s+([\d.]+)", None) == 3.5
    assert Reading(all=True).read(" 0.1E+01-0.2E+01\n 3,4.5", True) == [1, -2, 3, 4.5]
    assert math.isnan(read_number("step 3\n-nan(ind)", None, None))


def fortran(x, letter):
    digits, exponent = f"{abs(x):.5E}".replace(".", "").split("E")
    exponent = int(exponent) + 1
    return f"{'-' * (x < 0)}0.{digits}{letter * (abs(exponent) < 100)}{exponent:+03d}"


def grouped(x, thousands, mark):
    return f"{x:,.5f}".translate({ord(","): thousands, ord("."): mark})


PLAIN = [repr, "{:.5e}".format, "{:+.6G}".format, lambda x: fortran(x, "E"), lambda x: fortran(x, "D")]
LOCAL = [
    *(lambda x, marks=marks: grouped(x, *marks) for marks in [",.", ".,", "'.", "\u00a0,", "\u202f,", ("", ",")]),
    lambda x: f"{x:.5e}".replace(".", ","),
    lambda x: f"{x:.5e}".replace("e", " \u00d7 10^"),
    lambda x: f"{abs(x):.5f}{'-' * (x < 0)}",
    lambda x: "*" * 12,
    float.hex,
]
BEFORE = st.sampled_from(["", "g = ", "g=", "MARGIN ", "step 12  ", "x1: ", "\x1b[32m", "0.1E+01 ", "| ", "("])
AFTER = st.sampled_from(["", " MPa", " N/mm^2", " m/s2", "\x1b[0m", ";", ")", " |", "\r", "\ndone\n"])


@settings(max_examples=600)
@given(st.floats(1e-200, 1e200), st.sampled_from([-1, 1]), st.sampled_from(PLAIN), BEFORE, AFTER, st.booleans())
def test_fortran_and_c_styles_are_read_back(size, sign, style, before, after, is_typeset):
    text = style(sign * size).replace("-", "\u2212" if is_typeset else "-")
    assert read_number(f"iteration 7\n{before}{text}{after}", None, None) == pytest.approx(sign * size, rel=1e-5, abs=0)


@settings(max_examples=600)
@given(st.floats(0.1, 1e12), st.sampled_from([-1, 1]), st.sampled_from(LOCAL), BEFORE, AFTER)
def test_other_styles_are_read_back_or_refused(size, sign, style, before, after):
    try:
        number = read_number(f"iteration 7\n{before}{style(sign * size)}{after}", None, None)
    except tp.ModelError as error:
        assert "where the number should be" in str(error)
    else:
        assert number == pytest.approx(sign * size, rel=1e-4)
