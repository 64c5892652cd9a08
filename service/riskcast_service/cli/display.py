"""Tables and progress for a terminal. Users' text is never read as markup."""

import re
from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager

from rich import box, progress
from rich.console import Console, JustifyMethod
from rich.table import Table

from riskcast import Notice
from riskcast.numerics.progress import Progress
from riskcast.onboarding.findings import Finding

_CONTROL = re.compile(r"[\x00-\x09\x0b-\x1f\x7f-\x9f]")
_stdout = Console(markup=False, highlight=False, emoji=False)
_stderr = Console(markup=False, highlight=False, emoji=False, stderr=True)


def say(text: str = "") -> None:
    _stdout.print(_printable(text), soft_wrap=True)


def warn(notices: Iterable[Notice | Finding]) -> None:
    for notice in notices:
        _stderr.print(_printable(f"Warning: {notice.detail}"), style="yellow", soft_wrap=True)


def table(
    title: str, header: Sequence[str], rows: Iterable[Sequence[object]], justify: JustifyMethod = "right"
) -> None:
    grid = Table(box=box.SIMPLE_HEAD, show_edge=False, pad_edge=False, collapse_padding=True)
    for index, name in enumerate(header):
        grid.add_column(_printable(name), justify=justify if index else "left", overflow="fold")
    for row in rows:
        grid.add_row(*(_printable(str(cell)) for cell in row))
    say(title)
    _stdout.print(grid)
    say()


def with_limits(estimate: float, lower: float, upper: float) -> str:
    return f"{estimate:.4f} ({lower:.4f}, {upper:.4f})"


def number(value: float | None, digits: int = 4) -> str:
    """A hazard ratio is null where it is too large for a float."""
    return "inf" if value is None else f"{value:.{digits}g}"


def p_value(value: float | None) -> str:
    if value is None:
        return ""
    return "<0.001" if value < 0.001 else f"{value:.3f}"


@contextmanager
def progress_bar() -> Iterator[Progress]:
    """Shows a bar on a terminal. Otherwise it prints one line for each stage."""
    columns = (progress.TextColumn("{task.description}"), progress.BarColumn(), progress.TimeElapsedColumn())
    with progress.Progress(*columns, console=_stderr, transient=True, disable=not _stderr.is_terminal) as bar:
        task, seen = bar.add_task("", total=1), set()

        def report(share: float, stage: str) -> None:
            bar.update(task, completed=share, description=stage)
            if bar.disable and stage not in seen:
                seen.add(stage)
                _stderr.print(f"{stage}...")

        yield report


def _printable(text: str) -> str:
    return _CONTROL.sub("?", text)
