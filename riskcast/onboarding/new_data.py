"""A dry run of a spec that is already in use, on new data."""

from collections.abc import Iterator
from contextlib import suppress

import numpy as np
import polars as pl

from riskcast.data.reading import Tables
from riskcast.data.statuses import ACTIVE
from riskcast.data.survival_data import SurvivalData
from riskcast.data.time_checks import explaining_size
from riskcast.errors import InputError, list_some, quote
from riskcast.onboarding.checking import dry_run_usable
from riskcast.onboarding.column_errors import cell_errors, errors_by_column, missing_columns
from riskcast.onboarding.findings import Finding, collecting_findings, deduplicate
from riskcast.onboarding.lenient_read import lenient_read
from riskcast.onboarding.sampling import subsample
from riskcast.onboarding.spec_errors import parse_spec
from riskcast.prediction.fitted_model import FittedModel
from riskcast.spec import Spec
from riskcast.spec.codes import CodeBook
from riskcast.terms.category import CategoryTerm
from riskcast.terms.cells import read_levels
from riskcast.terms.learning import check_size


def refit_problems(
    frame: pl.DataFrame, spec: Spec, tables: Tables, most_cells: float
) -> tuple[SurvivalData | None, list[Finding]]:
    """The histories, if they can be read whole, and all that a fit would refuse.

    Every row and cell is read. The terms are built for a sample of about `most_cells` cells.
    """
    parsed = parse_spec(spec)
    problems, usable = missing_columns(frame, parsed, tables)
    data, read_errors = lenient_read(frame, usable, tables) if usable else (None, [])
    problems += read_errors
    if data is None:
        return None, deduplicate([*problems, *errors_by_column(frame, parsed, tables)])
    with collecting_findings(problems), explaining_size(data.histories):
        check_size(float(np.ceil(data.timing.duration).sum()), 0 if spec.method == "joint" else len(spec.covariates))
        sample, share = subsample(data, 1.0, most_cells)
        dry_run_usable(sample, parsed, problems)
        for place, covariate in parsed.covariates.items() if share < 1 else ():
            problems += cell_errors(data, covariate, place)
    return None if read_errors else data, deduplicate(problems)


def new_levels(data: SurvivalData, live: FittedModel) -> Iterator[Finding]:
    """The levels of open subjects that the fit in use never saw."""
    rows = data.histories.rows.take((data.histories.cause == ACTIVE)[data.histories.rows.subject])
    for term in live.fitted.pipeline.terms:
        covariate, name = term.covariate, term.covariate.column or ""
        if not isinstance(term, CategoryTerm) or name not in data.spec.columns or data.spec.series_of(name):
            continue
        with suppress(InputError):
            known = CodeBook(dict.fromkeys((*term.levels, *term.pooled), True))
            spellings = dict.fromkeys(read_levels(rows.column(name), covariate)[1])
            if new := [text for text in spellings if text and not known.get(text, False)]:
                is_lenient = covariate.pool_below or covariate.unseen == "warn"
                effect = f"scores such subjects as {quote(term.pool)}" if is_lenient else "refuses such subjects"
                detail = (
                    f"{quote(name)} holds {list_some(map(quote, new), len(new), 10)}, which the live snapshot never "
                    f"saw. It {effect}. A refit learns a level once its subjects have been followed for a period."
                )
                yield Finding("new_levels", detail, column=name)
