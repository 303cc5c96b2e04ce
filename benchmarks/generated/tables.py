"""Prints Markdown tables."""

import math


def shown(share: float) -> str:
    return f"{share:+z.2%}" if math.isfinite(share) else "worse" if share > 0 else "better"


def row(*cells: object) -> None:
    print(f"| {' | '.join(map(str, cells))} |", flush=True)


def header(*cells: str) -> None:
    row(*cells)
    print("|---" * len(cells) + "|")
