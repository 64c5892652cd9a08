"""Tables and progress for a terminal. Users' text is never read as markup."""

import re
from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager

import polars as pl
from rich import box, progress
from rich.console import Console, JustifyMethod
from rich.table import Table

from riskcast import Model, Notice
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


def coefficients(model: Model) -> None:
    """The first, middle and last steps, which fit on a screen."""
    steps = sorted({0, (model.spec.horizon - 1) // 2, model.spec.horizon - 1})
    shown = model.coefficients().filter(pl.col("step").is_in(steps))
    for count in model.diagnostics.data.outcomes:
        rows = (
            [term, *(f"{estimate:.4g} ({error:.2g})" for estimate, error in own["estimate", "std_error"].rows())]
            for (term,), own in shown.filter(cause=count.cause).group_by("term", maintain_order=True)
        )
        title = f"{count.cause}, {count.count:,} seen: effects on the log rate (standard errors)"
        table(title, ["term", *(f"step {step}" for step in steps)], rows)


def joint_estimates(model: Model) -> None:
    def rows(frame: pl.DataFrame, *names: str) -> Iterator[list[str]]:
        for *labels, estimate, error, lower, upper in frame[*names, "estimate", "std_error", "lower", "upper"].rows():
            measured = (
                [f"{estimate:.4g}", f"{error:.2g}", f"{lower:.4g} to {upper:.4g}"] if error else ["dropped", "", ""]
            )
            yield [*labels, *measured]

    header = ["estimate", "standard error", "95% interval"]
    table("Effects on the log rate", ["rate", "term", *header], rows(model.coefficients(), "cause", "term"))
    if (paths := model.processes()).height:
        table("Random paths", ["covariate", "parameter", *header], rows(paths, "covariate", "parameter"))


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
