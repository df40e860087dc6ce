"""Writes the bracket's input deck for a mesh of any fineness: `python mesh.py ALONG ACROSS TEMPLATE`."""

import sys
from pathlib import Path

along, across = int(sys.argv[1]), int(sys.argv[2])
rows = 2 * across + 1


def node(i: int, j: int) -> int:
    return i * rows + j + 1


lines = ["*NODE"]
for i in range(2 * along + 1):
    x = 300 * i / along
    lines += [f"{node(i, j)}, {x:.4f}, {(120 - x / 10) * (j / across - 1) / 2:.4f}" for j in range(0, rows, 1 + i % 2)]
lines += ["*ELEMENT, TYPE=CPS8R, ELSET=PLATE"]
around = (0, 0), (2, 0), (2, 2), (0, 2), (1, 0), (2, 1), (1, 2), (0, 1)
for i in range(along):
    for j in range(across):
        lines += [", ".join(map(str, [i * across + j + 1, *(node(2 * i + a, 2 * j + b) for a, b in around)]))]
lines += ["*NSET, NSET=WALL, GENERATE", f"1, {rows}", "*NSET, NSET=TIP", str(tip := node(2 * along, across))]
# Stresses are read in one element at the edge in tension, 100 mm from the wall, so that every mesh gives as many.
lines += ["*ELSET, ELSET=EDGE", str(along // 6 * across + 1)]
lines += ["*MATERIAL, NAME=STEEL", "*ELASTIC", "{E}, 0.3", "*SOLID SECTION, ELSET=PLATE, MATERIAL=STEEL", "{t}"]
lines += ["*BOUNDARY", "WALL, 1, 2", "*STEP", "*STATIC", "*CLOAD", f"{tip}, 1, {{pull}}", f"{tip}, 2, {{down}}"]
lines += ["*NODE PRINT, NSET=TIP", "U", "*EL PRINT, ELSET=EDGE", "S", "*END STEP"]
Path(sys.argv[3]).write_text("\n".join(lines) + "\n")
