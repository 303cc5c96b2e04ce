"""Printing for people. Names come from users, so nothing is read as markup."""

import sys
from collections.abc import Iterable, Sequence

from rich import box
from rich.cells import cell_len
from rich.console import Console
from rich.table import Table


def console(stderr: bool = False) -> Console:
    attached = (sys.stderr if stderr else sys.stdout).isatty()
    return Console(
        stderr=stderr, markup=False, highlight=False, emoji=False, width=None if attached else 10_000
    )


def print_table(
    headers: Sequence[str], rows: Iterable[Sequence[str]], numbers_from: int | None = None
) -> None:
    """Columns that do not fit the terminal go into further tables, each with the first column again."""
    out, rows = console(), list(rows)
    widths = [
        max(cell_len(line) for row in (headers, *rows) for line in row[i].split("\n")) + 2
        for i in range(len(headers))
    ]
    pages: list[list[int]] = [[0]]
    for column in range(1, len(headers)):
        if numbers_from and len(pages[-1]) > 1 and sum(widths[i] for i in (*pages[-1], column)) > out.width:
            pages.append([0])
        pages[-1].append(column)
    for page in pages:
        # Unstyled, because an escape code would hide the blanks at the end of a line.
        table = Table(
            box=box.SIMPLE_HEAD, show_edge=False, pad_edge=False, padding=(0, 1, 0, 0), header_style=""
        )
        for column in page:
            table.add_column(
                headers[column],
                justify="right" if numbers_from and column >= numbers_from else "left",
                no_wrap=column == 0,
                overflow="fold",
            )
        for row in rows:
            table.add_row(*(row[column] for column in page))
        with out.capture() as drawn:
            out.print(table)
        print(*(line.rstrip() for line in drawn.get().splitlines()), "", sep="\n")
