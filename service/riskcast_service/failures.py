"""Tells apart the ways in which the database or a disk can fail, for the API, the workers and the command line."""

import errno
import os
import tempfile
from dataclasses import dataclass
from pathlib import Path

import structlog
from sqlalchemy import exc

# Errors that come from the database's state, rather than from a wrong statement.
DATABASE_ERRORS = (exc.OperationalError, exc.InterfaceError, exc.InternalError, exc.TimeoutError)


@dataclass(frozen=True)
class Failure:
    code: str
    detail: str
    temporary: bool = False
    """Whether it may pass with no repair, so that a request or a job is worth trying again."""
    status: int = 503


UNAVAILABLE = Failure(code="database_unavailable", detail="The database did not answer. Try again.", temporary=True)
DAMAGED = Failure(
    code="database_damaged",
    detail="The database is damaged, or its file is not a database. Keep a copy of it, and restore a backup.",
)
_TIMEOUT = Failure(
    code="database_timeout",
    detail="The database cancelled a statement, most likely at its time limit. "
    "Raise `statement_timeout` for Riskcast's user, or work on less data at once.",
)
_LOCKED = Failure(
    code="database_locked",
    detail="Another transaction held a lock for longer than the database's `lock_timeout`. "
    "Try again when it has ended, or raise that limit for Riskcast's user.",
    temporary=True,
)
_DEADLOCK = Failure(
    code="database_deadlock",
    detail="Two transactions were in each other's way, and the database undid this one. Try again.",
    temporary=True,
)
_BUSY = Failure(
    code="database_busy",
    detail="Another writer kept the SQLite file locked. Try again when it has finished. "
    "Close any other program that has the file open, or use PostgreSQL for many writers.",
    temporary=True,
)
_NO_CONNECTION = Failure(
    code="database_busy",
    detail="All of this process's database connections stayed in use. Try again, and send fewer requests at once.",
    temporary=True,
)
_FULL = Failure(
    code="database_full",
    detail="The database has run out of disk space, for its data or its temporary files. Give it more room.",
    status=507,
)
_READ_ONLY = Failure(
    code="database_read_only",
    detail="The database is read-only. Connect to PostgreSQL's primary and not to a standby, "
    "or make the SQLite file and its folder writable.",
    temporary=True,
)
_NO_MEMORY = Failure(code="out_of_memory", detail="The database ran out of memory. Give it more.")
_FORBIDDEN = Failure(
    code="database_forbidden",
    detail="Riskcast's database user lacks a privilege. Make it the owner of the database and of Riskcast's tables.",
)
_NO_TABLES = Failure(
    code="unknown_schema",
    detail="The database lacks Riskcast's tables. Check that it is the right one, with the right `search_path`, "
    "and run `riskcast migrate`.",
)
_TEMPORARY_FOLDER_FULL = Failure(
    code="out_of_disk", detail="The service's temporary folder (TMPDIR) is full. Give it more room.", status=507
)
_NO_TEMPORARY_FOLDER = Failure(
    code="out_of_disk",
    detail="The service's temporary folder is missing or read-only. Set TMPDIR to a writable one, and restart.",
    status=507,
)

# By PostgreSQL's SQLSTATE or SQLite's result code, or else by its class. None marks a fault in Riskcast.
_BY_STATE: dict[str, Failure | None] = {
    "25006": _READ_ONLY,
    "25P02": None,  # A statement in a transaction that has already failed.
    "25P04": _TIMEOUT,
    "40001": _DEADLOCK,
    "40P01": _DEADLOCK,
    "42501": _FORBIDDEN,
    "42P01": _NO_TABLES,
    "53100": _FULL,
    "53200": _NO_MEMORY,
    "53400": _FULL,  # `temp_file_limit`
    "54": None,  # A statement that is too large or complex.
    "55P03": _LOCKED,
    "57014": _TIMEOUT,
    "XX001": DAMAGED,
    "XX002": DAMAGED,
    "SQLITE_BUSY": _BUSY,
    "SQLITE_CORRUPT": DAMAGED,
    "SQLITE_ERROR": None,
    "SQLITE_FULL": _FULL,
    "SQLITE_IOERR_SHMSIZE": _FULL,
    "SQLITE_LOCKED": _BUSY,
    "SQLITE_NOTADB": DAMAGED,
    "SQLITE_READONLY": _READ_ONLY,
}


def diagnose(error: BaseException | None) -> Failure | None:
    """None if the error is not a failure of the database or of a disk."""
    match error:
        case exc.TimeoutError():
            return _NO_CONNECTION
        case exc.DBAPIError():
            return _diagnose_database(error)
        case OSError():
            return _diagnose_disk(error)
    return None


def log_failure(error: BaseException) -> None:
    """Logs only the first line of the driver's message, since later lines may quote a row."""
    if failure := diagnose(error):
        cause = str(getattr(error, "orig", error)).partition("\n")[0]
        structlog.get_logger().warning(failure.code, cause=cause, detail=failure.detail)
    else:
        structlog.get_logger().error("fault", exc_info=error)


def is_disk_full(error: OSError) -> bool:
    # The errors that polars raises have the system's words, but no number.
    return any(error.errno == code or os.strerror(code) in str(error) for code in (errno.ENOSPC, errno.EDQUOT))


def _diagnose_database(error: exc.DBAPIError) -> Failure | None:
    if state := getattr(error.orig, "sqlite_errorname", None):
        if str(error.orig).startswith("no such table"):
            return _NO_TABLES
        state_class = "_".join(state.split("_")[:2])
    else:
        state = getattr(error.orig, "sqlstate", None) or ""
        state_class = state[:2]
    otherwise = UNAVAILABLE if isinstance(error, DATABASE_ERRORS) else None
    return _BY_STATE.get(state, _BY_STATE.get(state_class, otherwise))


def _diagnose_disk(error: OSError) -> Failure | None:
    """Apart from SQLite's file, the service writes only to its temporary folder."""
    if is_disk_full(error):
        return _TEMPORARY_FOLDER_FULL
    try:
        folder = Path(tempfile.gettempdir())
    except FileNotFoundError:
        return _NO_TEMPORARY_FOLDER
    in_folder = isinstance(error.filename, str) and folder in (path := Path(error.filename), path.parent)
    return _NO_TEMPORARY_FOLDER if in_folder and not os.access(folder, os.W_OK) else None
