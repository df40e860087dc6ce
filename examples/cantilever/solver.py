"""A stand-alone beam solver: `python3 solver.py DECK` writes the tip's deflection to results.out.

It stands in for a solver of your own, so it knows nothing of tailprob and needs no library.
"""

import sys
from pathlib import Path

SEGMENTS = 200


def tip_deflection(length: float, modulus: float, width: float, height: float, load: float) -> float:
    """The curvature of a tapered cantilever, integrated twice."""
    step, slope, deflection = length / SEGMENTS, 0.0, 0.0
    for segment in range(SEGMENTS):
        position = (segment + 0.5) * step
        inertia = width * (height * (1 - 0.4 * position / length)) ** 3 / 12
        turn = load * (length - position) / (modulus * inertia) * step
        deflection += (slope + turn / 2) * step
        slope += turn
    return deflection


if __name__ == "__main__":
    cards = (line.split() for line in Path(sys.argv[1]).read_text().splitlines())
    deck = {name.lower(): float(value) for name, value in cards}
    allowed = deck.pop("allowed")
    deflection = tip_deflection(**deck)
    Path("results.out").write_text(f"TIP {deflection:.12E}\nMARGIN {allowed - deflection:.12E}\nSEGMENTS {SEGMENTS}\n")
