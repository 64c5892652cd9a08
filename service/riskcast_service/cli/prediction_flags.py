"""The groups of flags that predictions share. Each function turns its flags into the library's arguments."""

from pathlib import Path
from typing import Annotated, Any, Literal

import typer

from riskcast_service.cli.flags import number_or_column, without_none

Options = dict[str, Any]

LOSSES = "What a default costs; each is a column or one number"
_STAGES = "Stages; with none of these, every loan takes its lifetime loss"


def outlook_flags(
    scenario: Annotated[
        Path | None,
        typer.Option(
            exists=True, dir_okay=False, help="A JSON file that gives each external series its future values."
        ),
    ] = None,
    scenarios: Annotated[
        Path | None,
        typer.Option(
            exists=True,
            dir_okay=False,
            help="Weighted scenarios: a .json file, or a table of scenario, weight, period and each series.",
        ),
    ] = None,
    maturity: Annotated[
        str | None, typer.Option(help="The column of the end of each subject's term, or one count of periods left.")
    ] = None,
    periods_left: Annotated[
        str | None, typer.Option(help="In place of --maturity, the column of each subject's periods left.")
    ] = None,
    cycle: Annotated[
        Literal["current", "long_run"],
        typer.Option(
            help="Point-in-time risk, from the credit cycle's state at the landmark, or through-the-cycle risk."
        ),
    ] = "current",
    level: Annotated[float, typer.Option(help="The intervals' confidence level.")] = 0.95,
) -> Options:
    """The scenarios stay paths, so that no output can be written over them."""
    if maturity is not None and periods_left is not None:
        raise typer.BadParameter("give --maturity or --periods-left, and not both")
    life: object = number_or_column(maturity if periods_left is None else periods_left)
    if periods_left is not None and isinstance(life, str):
        life = {"periods_left": life}
    return without_none(scenario=scenario, scenarios=scenarios, maturity=life, cycle=cycle, level=level)


def loss_flags(
    exposure: Annotated[str | None, typer.Option(help="EAD: the balance now.", rich_help_panel=LOSSES)] = None,
    schedule: Annotated[
        Literal["annuity", "linear", "bullet"] | None,
        typer.Option(help="How it is repaid by the maturity. By default it stays as it is.", rich_help_panel=LOSSES),
    ] = None,
    rate: Annotated[
        str | None, typer.Option(help="An annuity's annual interest rate: 0.05 is 5%.", rich_help_panel=LOSSES)
    ] = None,
    limit: Annotated[str | None, typer.Option(help="A revolving line's limit.", rich_help_panel=LOSSES)] = None,
    conversion_factor: Annotated[
        str | None, typer.Option(help="The share of the undrawn limit that a default draws.", rich_help_panel=LOSSES)
    ] = None,
    loss_given_default: Annotated[
        str | None, typer.Option(help="LGD: a share from 0 to 1.", rich_help_panel=LOSSES)
    ] = None,
    discount_rate: Annotated[
        str | None, typer.Option(help="Annual: 0.05 is 5%. By default 0.", rich_help_panel=LOSSES)
    ] = None,
    periods_per_year: Annotated[
        float | None, typer.Option(help="One number, where times are numbers.", rich_help_panel=LOSSES)
    ] = None,
) -> Options:
    """Empty if none is given."""
    balance = number_or_column(exposure)
    parts = without_none(
        schedule=schedule,
        rate=number_or_column(rate),
        limit=number_or_column(limit),
        conversion_factor=number_or_column(conversion_factor),
    )
    terms = without_none(
        exposure={"balance": balance, **parts} if parts else balance,
        loss_given_default=number_or_column(loss_given_default),
        discount_rate=number_or_column(discount_rate),
        periods_per_year=periods_per_year,
    )
    if terms and (exposure is None or loss_given_default is None):
        raise incomplete_losses()
    if rate is not None and schedule != "annuity":
        raise typer.BadParameter("it is for --schedule annuity; add that, or use --discount-rate", param_hint="--rate")
    return terms


def incomplete_losses() -> typer.BadParameter:
    return typer.BadParameter("losses need both --exposure and --loss-given-default")


def staging_flags(
    relative: Annotated[
        float | None,
        typer.Option(
            help="Stage 2 needs over this many times the lifetime PD at origination.", rich_help_panel=_STAGES
        ),
    ] = None,
    absolute: Annotated[
        float | None, typer.Option(help="And a rise of over this: 0.01 is one point.", rich_help_panel=_STAGES)
    ] = None,
    origination_pd: Annotated[
        str | None, typer.Option(help="Your own column of the PD at origination.", rich_help_panel=_STAGES)
    ] = None,
    arrears: Annotated[
        str | None, typer.Option(help="The column of days or months past due.", rich_help_panel=_STAGES)
    ] = None,
    backstop: Annotated[
        float | None, typer.Option(help="At least these arrears mean stage 2.", rich_help_panel=_STAGES)
    ] = None,
    default_at: Annotated[
        float | None, typer.Option(help="At least these arrears mean stage 3.", rich_help_panel=_STAGES)
    ] = None,
) -> Options | None:
    thresholds = without_none(relative=relative, absolute=absolute, origination_pd=origination_pd)
    return thresholds | without_none(arrears=arrears, backstop=backstop, default_at=default_at) or None


def overlay_flags(
    overlay: Annotated[
        list[str] | None,
        typer.Option(
            metavar="NAME[:SEGMENT]=MULTIPLIER",
            help='Multiplies the loss of the book or of one segment, as in "floods:north=1.2". Repeat it.',
        ),
    ] = None,
) -> list[Options]:
    overlays = []
    for each in overlay or ():
        target, _, number = each.rpartition("=")
        name, has_segment, segment = target.partition(":")
        # "20%" could mean a fifth more, or a fifth.
        if not name.strip() or "%" in number or not isinstance(multiplier := number_or_column(number), float):
            problem = "write NAME=MULTIPLIER or NAME:SEGMENT=MULTIPLIER, where 1.2 adds a fifth"
            raise typer.BadParameter(problem, param_hint="--overlay")
        overlays.append(
            {"name": name.strip(), "multiplier": multiplier, "segment": segment.strip() if has_segment else None}
        )
    return overlays
