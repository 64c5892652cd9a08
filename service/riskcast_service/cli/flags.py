"""Flags that several commands share. Like the commands' declarations, this imports nothing numerical."""

import math
from collections.abc import Callable, Sequence
from functools import wraps
from inspect import Parameter, Signature, signature
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any, Literal, TypeVar

import typer

if TYPE_CHECKING:
    from riskcast import File

DataFile = Annotated[Path, typer.Argument(help="CSV, xlsx, Parquet or JSON Lines; it may be gzipped or zipped.")]
SpecFile = Annotated[Path, typer.Option(exists=True, dir_okay=False, help="The model's spec, in JSON.")]
ModelFile = Annotated[Path, typer.Option(exists=True, dir_okay=False, help="A model saved by `fit`.")]
Segment = Annotated[str | None, typer.Option(help="A column by which to break the results down.")]
Tables = Annotated[
    list[str] | None,
    typer.Option(
        "--table",
        metavar="NAME=PATH",
        help="The file of a table that the spec joins. Repeat it, or override a guess like --table macro:sheet=Rates.",
    ),
]
Command = Callable[..., None]
Number = TypeVar("Number", int, float)

DEFAULT_MODEL = Path("model.riskcast")


def _file_flag(kind: Any, description: str, metavar: str | None = None) -> Any:
    return Annotated[
        kind | None, typer.Option(help=description, metavar=metavar, rich_help_panel="If the data file is misread")
    ]


_FILE_FLAGS = {
    "format": _file_flag(Literal["csv", "xlsx", "parquet", "jsonl"], "Its format; TSV is csv."),
    "member": _file_flag(str, "The file to take from a zip archive."),
    "sheet": _file_flag(str, "The name of the sheet to read."),
    "encoding": _file_flag(str, "Such as utf-8 or cp1250."),
    "separator": _file_flag(str, "The mark between cells, or tab or space."),
    "decimal": _file_flag(Literal[".", ","], "The decimal mark."),
    "header_row": _file_flag(int, "The row that names the columns, counted from 1, or 0 if there is none."),
    "column_names": _file_flag(
        str, "For a file with no header: all its columns' names in order, such as id,month,status."
    ),
    "layout": _file_flag(
        Literal[
            "fannie_mae",
            "fannie_mae_performance",
            "fannie_mae_acquisition",
            "freddie_mac_servicing",
            "freddie_mac_origination",
        ],
        "The published layout that names its columns, such as fannie_mae or freddie_mac_servicing.",
        metavar="NAME",
    ),
}


def reads_file(command: Command) -> Command:
    """Gives a command a path argument and the file flags, and passes them on as its `data`, a `File`."""

    def as_file(data: Path, **options: Any) -> "File":
        from riskcast_service.cli.local import ReportingFile

        return ReportingFile(data, **options)

    path = Parameter("data", Parameter.KEYWORD_ONLY, annotation=DataFile)
    flags = [Parameter(name, path.kind, default=None, annotation=kind) for name, kind in _FILE_FLAGS.items()]
    return _expanded(command, "data", [path, *flags], as_file)


def takes(name: str, group: Callable[..., object]) -> Callable[[Command], Command]:
    """Gives a command the parameters of `group` as flags, and passes what `group` makes of them as `name`."""
    return lambda command: _expanded(command, name, list(signature(group).parameters.values()), group)


def _expanded(command: Command, name: str, flags: Sequence[Parameter], combine: Callable[..., object]) -> Command:
    @wraps(command)
    def run(**arguments: Any) -> None:
        combined = combine(**{flag.name: arguments.pop(flag.name) for flag in flags})
        command(**{name: combined}, **arguments)

    kept = [each for each in signature(command).parameters.values() if each.name != name]
    parameters = [each.replace(kind=Parameter.KEYWORD_ONLY) for each in (*kept, *flags)]
    run.__signature__ = Signature(parameters)  # type: ignore[attr-defined]
    run.__annotations__ = {parameter.name: parameter.annotation for parameter in parameters}
    return run


def named_files(tables: Sequence[str] | None) -> "dict[str, File]":
    """Parses the --table flags into the library's `tables` argument."""
    from riskcast_service.cli.local import ReportingFile

    by_name: dict[str, dict[str, Any]] = {}
    for each in tables or ():
        key, _, value = each.partition("=")
        name, _, option = key.partition(":")
        option, options = option.replace("-", "_"), by_name.setdefault(name, {})
        if not name or not value or (option and option not in _FILE_FLAGS):
            problem = f"write NAME=PATH, or NAME:OPTION=VALUE with one of {', '.join(_FILE_FLAGS)}"
            raise typer.BadParameter(problem, param_hint="--table")
        if (option or "path") in options:
            raise typer.BadParameter(f"{key!r} is given twice", param_hint="--table")
        options[option or "path"] = int(value) if option == "header_row" and value.isdecimal() else value
    if pathless := [name for name, options in by_name.items() if "path" not in options]:
        raise typer.BadParameter(f"{pathless[0]!r} has no path; add NAME=PATH", param_hint="--table")
    return {name: ReportingFile(**options) for name, options in by_name.items()}


def listed_horizons(text: str | None) -> list[int] | None:
    return listed_numbers(text, int, "--horizons", "use whole numbers, such as 3,6,12")


def listed_numbers(text: str | None, parse: Callable[[str], Number], flag: str, advice: str) -> list[Number] | None:
    try:
        return [parse(part) for part in text.split(",")] if text else None
    except ValueError:
        raise typer.BadParameter(advice, param_hint=flag) from None


def number_or_column(text: str | None) -> float | str | None:
    """As in a cell, 5% is 0.05."""
    if text is None:
        return None
    try:
        number = float(text.removesuffix("%")) / (100 if text.endswith("%") else 1)
    except ValueError:
        return text
    return number if math.isfinite(number) else text


def without_none(**options: Any) -> dict[str, Any]:
    """Flags that were not given are left to the library's defaults."""
    return {name: value for name, value in options.items() if value is not None}
