from collections.abc import Iterator
from typing import Annotated

from pydantic import BaseModel, ConfigDict, Field, StrictBool, StrictInt, StringConstraints

from riskcast import Notice
from riskcast.errors import counted
from riskcast.spec.covariates import Name
from riskcast.spec.schema import Strict, error_message

_Text = Annotated[str, StringConstraints(strict=True, strip_whitespace=True, min_length=1)]


class ErasureRequest(Strict):
    ids: list[Annotated[_Text | StrictInt, error_message("give an id as text or as a whole number")]] = Field(
        min_length=1
    )
    column: Name | None = None
    """The dataset's column that holds these ids. By default the `subject` of the models that read it."""
    dry_run: StrictBool = False
    """If true, the answer says what would be removed, and nothing is."""


class ErasedRows(BaseModel):
    model_config = ConfigDict(use_attribute_docstrings=True)

    dataset: str
    columns: list[str]
    """Those that were searched."""
    rows: int
    versions: list[int]
    """Those that lost rows."""


class ErasedOutput(BaseModel):
    job: str
    model: str
    rows: int


class ErasedFromSnapshot(BaseModel):
    model: str
    snapshot: int


class Erasure(BaseModel):
    model_config = ConfigDict(use_attribute_docstrings=True)

    dry_run: bool
    subject_count: int
    """How many of the ids were found anywhere."""
    not_found: list[str]
    datasets: list[ErasedRows]
    """Each dataset that was searched."""
    outputs: list[ErasedOutput]
    """The batches and provisions whose downloads changed."""
    records: int
    """The decision records that were deleted."""
    messages: int
    """The stored errors, warnings and totals of segments that named a subject or a value of its own."""
    snapshots: list[ErasedFromSnapshot]
    """Those that named a subject or a value of its own. They score as they did."""
    restarted_jobs: list[str]
    """Jobs that were running, and start again on the rows that remain."""
    warnings: list[Notice]
    """What may be left, and what to do about it."""

    def headline(self) -> str:
        subjects = counted(self.subject_count, "subject")
        return f"This would erase {subjects}. Nothing has changed yet." if self.dry_run else f"Erased {subjects}."

    def places(self) -> Iterator[tuple[str, str]]:
        """Where, and what goes from there, for the console and the command line."""
        for table in self.datasets:
            versions = f" in {counted(len(table.versions), 'version')}" if table.versions else ""
            yield f"dataset {table.dataset}, by {' and '.join(table.columns)}", counted(table.rows, "row") + versions
        for output in self.outputs:
            yield f"download of job {output.job}", counted(output.rows, "row") if output.rows else "warnings"
        for each in self.snapshots:
            yield f"snapshot {each.snapshot} of {each.model}", "warnings, rare levels or means"
        yield "decision records", counted(self.records, "record")
        yield "errors, warnings and segments", counted(self.messages, "mention")
        for job in self.restarted_jobs:
            yield f"running job {job}", "its work so far; it starts again"
