"""Run the experiments behind docs/findings.md, print their tables, and draw their figures.

    python scripts/findings.py DATA [PART ...]

DATA is as docs/data.md describes it. Finished sweeps are found again in results/, so a second run is quick.
"""

import argparse
from pathlib import Path

import torch
from studies import causes, papers_room, real_rooms, refined

PARTS = {
    "tolerance": papers_room.tolerance,
    "arrays": papers_room.arrays,
    "model": papers_room.model,
    "rooms": real_rooms.conclusions,
    "gains": real_rooms.gains,
    "cure": refined.cure,
    "refined": refined.tables,
    "causes": causes.tables,
}


@torch.no_grad()
def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("data", type=Path)
    parser.add_argument("parts", nargs="*", metavar="PART", help=f"any of {', '.join(PARTS)}; by default all")
    parser.add_argument("--scenes", type=int, help="in place of each experiment's own number")
    parser.add_argument("--figures", type=Path, default=Path("docs/figures"), help="the folder for them")
    parser.add_argument("--sketches", help="for refined: a file with cancel, refine and refine_with_echo to score too")
    options = parser.parse_args()
    if unknown := set(options.parts) - set(PARTS):
        parser.error(f"there is no part {unknown.pop()!r}")
    for name in options.parts or PARTS:
        PARTS[name](options)


if __name__ == "__main__":
    main()
