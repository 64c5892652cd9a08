"""What Riskcast says when something is wrong: a stable code, and a sentence with the cause and the repair."""

from collections.abc import Iterable
from dataclasses import dataclass
from itertools import islice

EXAMPLES_SHOWN = 3


class RiskcastError(Exception):
    """The base of every error that Riskcast raises on purpose.

    Parameters
    ----------
    code : str
        A stable name for the problem, for programs to read. It is kept as an attribute.
    detail : str
        The cause and the repair, for people to read. It is kept as an attribute, and is the error's message.

    Examples
    --------
    >>> try:
    ...     riskcast.load(b"not a model")
    ... except riskcast.RiskcastError as error:
    ...     print(error.code)
    unreadable_model
    """

    def __init__(self, code: str, detail: str) -> None:
        super().__init__(code, detail)
        self.code = code
        self.detail = detail

    def __str__(self) -> str:
        return self.detail


class InputError(RiskcastError, ValueError):
    """A spec, an option or the data cannot be used as given. It is also a `ValueError`.

    Parameters
    ----------
    code : str
        A stable name for the problem, such as "invalid_spec".
    detail : str
        The cause and the repair.

    Examples
    --------
    >>> riskcast.fit(examples.pbc(), examples.pbc_spec() | {"horizon": 0})
    Traceback (most recent call last):
    riskcast.errors.InputError: `horizon`: Input should be greater than or equal to 1.
    """


class FitError(RiskcastError):
    """The data were read, but they give no estimate that can be trusted.

    Parameters
    ----------
    code : str
        A stable name for the problem, such as "not_converged".
    detail : str
        The cause and the repair.

    Examples
    --------
    >>> try:
    ...     model = riskcast.fit(examples.pbc(), examples.pbc_spec())
    ... except riskcast.FitError as error:
    ...     print("Simplify the model:", error.detail)
    """


@dataclass(frozen=True)
class Notice:
    """A warning that travels with a result.

    Attributes
    ----------
    code : str
        A stable name for the warning, for programs to read.
    detail : str
        What was found and what to do about it, for people to read.

    Examples
    --------
    >>> model = riskcast.fit(examples.pbc(), examples.pbc_spec())
    >>> [notice.code for notice in model.portfolio(examples.pbc(), landmark=0).warnings]
    ['assumes_independence'...]
    """

    code: str
    detail: str


def with_heading(heading: str, notices: Iterable[Notice]) -> list[Notice]:
    """Says where these warnings come from, such as a joined table."""
    return [Notice(each.code, f"{heading}: {each.detail}") for each in notices]


def quote(value: object) -> str:
    """A user's value as it appears in a message: escaped and short."""
    if isinstance(value, list | dict):
        return "a list" if isinstance(value, list) else "an object"
    text = repr(value if isinstance(value, str | int | float) else str(value))
    return text if len(text) <= 60 else f"{text[:57]}..."


def list_some(examples: Iterable[str], total: int, shown: int = EXAMPLES_SHOWN) -> str:
    listed = ", ".join(islice(examples, shown))
    return listed if total <= shown else f"{listed} and {total - shown:,} more"


def counted(count: int, noun: str) -> str:
    return f"{count:,} {noun}{'' if count == 1 else 's'}"
