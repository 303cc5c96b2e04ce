"""Writes a model as .lp or .mps, with a name such as `grinder.min_run(12)` for each column and row."""

import re
import unicodedata
from collections import Counter
from collections.abc import Iterable, Iterator, Sequence
from pathlib import Path
from tempfile import TemporaryDirectory

import numpy as np

from ehms.errors import InputError
from ehms.milp.model import Milp, RowBlock
from ehms.milp.problem import Problem
from ehms.milp.solvers import highs
from ehms.series.grid import Array
from ehms.text import write_text

# The LP format allows 255 characters, and a number is still to follow.
_LONGEST_NAME = 230


def write_model(path: Path, milp: Milp, problem: Problem, further_rows: Sequence[str] = ()) -> None:
    """`problem` has the model's columns and rows, and after them the `further_rows`."""
    if (suffix := path.suffix.lower()) not in (".lp", ".mps"):
        raise InputError(f"{path}: a model's file must end in .lp or .mps")
    columns = _names((block.owner, block.name, block.steps) for block in milp.variables)
    rows = _names((block.owner, block.name, _row_steps(block, milp.step_count)) for block in milp.rows)
    # HiGHS does not say why it could not write, so the file goes by way of a folder that can be written.
    with TemporaryDirectory() as folder:
        written = Path(folder, f"model{suffix}")
        highs.write(problem, columns, [*rows, *further_rows], written)
        write_text(path, written.read_text(encoding="ascii"))


def _row_steps(block: RowBlock, step_count: int) -> Array:
    if block.steps is not None:
        return block.steps
    size = block.constraint.size
    return np.arange(size) if size == step_count else np.full(size, np.nan)


def _names(blocks: Iterable[tuple[str, str, Array]]) -> Iterator[str]:
    """The step stands in brackets. Entries that share a step, or have none, are numbered from 0 as `.n0`."""
    used: Counter[str] = Counter()
    for owner, name, steps in blocks:
        stem = _readable(f"{owner}.{name}")
        used[stem] += 1
        if used[stem] > 1:
            stem += f".{used[stem]}"
        brackets = ["" if np.isnan(step) else f"({step:.0f})" for step in steps.tolist()]
        is_ambiguous, seen = len(set(brackets)) < len(brackets), Counter[str]()
        for bracket in brackets:
            yield f"{stem}.n{seen[bracket]}{bracket}" if is_ambiguous else stem + bracket
            seen[bracket] += 1


def _readable(name: str) -> str:
    """In the letters that every solver's reader takes. None may take its start for a number."""
    bare = "".join(c for c in unicodedata.normalize("NFKD", name) if not unicodedata.combining(c))
    spelt = "".join(f"u{ord(c):x}" if c.isalnum() and not c.isascii() else c for c in bare)
    words = ".".join(re.sub(r"\W+", "_", part).strip("_") for part in spelt.replace("..", " to ").split("."))
    return re.sub(r"(?i)^(?=[\d.]|e\d|inf|nan)", "_", words)[:_LONGEST_NAME]
