"""Whether the histories of a tape end in a way that no cause describes."""

from collections.abc import Callable, Iterator
from contextlib import suppress

import numpy as np
import polars as pl

from riskcast.data.histories import Histories
from riskcast.data.statuses import ACTIVE
from riskcast.errors import InputError, quote
from riskcast.io.numbers import BLANKS
from riskcast.io.table import find_column, readable, user_columns
from riskcast.numerics.arrays import ends_group
from riskcast.onboarding.findings import Finding
from riskcast.onboarding.profiles import read_profiles

_FEWEST = 5


def unlisted_exits(histories: Histories, whole_table: Callable[[], pl.DataFrame]) -> Iterator[Finding]:
    """The first column that changes just where open histories stop early.

    `whole_table` gives the rows that were read with all their columns, and is called only if some histories stop early.
    """
    rows, spec = histories.rows, histories.rows.spec
    is_open, last = (histories.cause == ACTIVE)[rows.subject], ends_group(rows.subject)
    early, ongoing = rows.source[is_open & last & (rows.time < rows.time.max())], rows.source[is_open & ~last]
    if not spec.data.time or spec.data.end_time or spec.data.wide or not _FEWEST <= len(early) <= len(ongoing):
        return
    table = whole_table()
    for name in (each for each in user_columns(table) if not find_column(each, spec.columns, ())):
        with suppress(InputError):
            cells = readable(table[name]).alias("").cast(pl.String).str.strip_chars().str.to_lowercase().fill_null("")
            marked = (~cells.is_in(BLANKS) & (cells != cells.gather(ongoing).mode()[0])).to_numpy()
            count = int(np.count_nonzero(marked[early]))
            if count >= max(_FEWEST, 0.2 * len(early)) and marked[ongoing].sum() <= 0.05 * count:
                is_date = read_profiles(table[name].to_frame(), None)[name].kind == "date"
                detail = (
                    f"{count:,} histories stop early with no outcome, just where {quote(name)} takes a value. They "
                    "count as censored, which overstates the risk if they closed. Add such outcomes to `event` or "
                    f"`exits`; a draft takes them as {quote(f'@{name}' if is_date else f'{name}=CODE')}."
                )
                yield Finding("unlisted_exit", detail, "exits", name)
                return
