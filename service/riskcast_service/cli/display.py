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
_console = Console(markup=False, highlight=False, emoji=False)
_aside = Console(markup=False, highlight=False, emoji=False, stderr=True)


def say(text: str = "") -> None:
    _console.print(_printable(text), soft_wrap=True)


def warn(notices: Iterable[Notice | Finding]) -> None:
    for notice in notices:
        _aside.print(_printable(f"Warning: {notice.detail}"), style="yellow", soft_wrap=True)


def table(
    title: str, header: Sequence[str], rows: Iterable[Sequence[object]], justify: JustifyMethod = "right"
) -> None:
    shown = Table(box=box.SIMPLE_HEAD, show_edge=False, pad_edge=False, collapse_padding=True)
    for at, name in enumerate(header):
        shown.add_column(_printable(name), justify=justify if at else "left", overflow="fold")
    for row in rows:
        shown.add_row(*(_printable(str(cell)) for cell in row))
    say(title)
    _console.print(shown)
    say()


def with_limits(estimate: float, lower: float, upper: float) -> str:
    return f"{estimate:.4f} ({lower:.4f}, {upper:.4f})"


@contextmanager
def progress_bar() -> Iterator[Progress]:
    """A bar on a terminal, and a line for each stage in a log."""
    columns = (progress.TextColumn("{task.description}"), progress.BarColumn(), progress.TimeElapsedColumn())
    with progress.Progress(*columns, console=_aside, transient=True, disable=not _aside.is_terminal) as bar:
        task, seen = bar.add_task("", total=1), set()

        def report(share: float, stage: str) -> None:
            bar.update(task, completed=share, description=stage)
            if bar.disable and stage not in seen:
                seen.add(stage)
                _aside.print(f"{stage}...")

        yield report


def _printable(text: str) -> str:
    return _CONTROL.sub("?", text)
