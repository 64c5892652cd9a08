"""What the columns of a published layout mean, so that a draft need not guess."""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

from riskcast.io.publishers import LAYOUTS, layout_of_names
from riskcast.io.reading import LayoutName
from riskcast.io.table import normalised_name

_LATE, _ZERO_BALANCE = "Current Loan Delinquency Status", "Zero Balance Code"
_UNKNOWN, _OWNED = ("X", "XX"), ("R", "RA")
# Zero-balance codes. A credit event is a third-party sale, a short sale or charge-off, a foreclosure or deed in lieu,
# a sale of the note, or one declared in a risk-transfer deal. A removal is a repurchase or a sale of a cured loan.
_CREDIT_EVENTS, _PAYOFFS, _REMOVALS = (2, 3, 9, 15, 97, 98), (1,), (6, 16, 96)

# Each is listed once for both publishers; a layout takes those that it has.
_USUAL = f"""
    {_LATE}; Borrower Credit Score at Origination; Credit Score; Original Loan to Value Ratio (LTV);
    Original Loan-to-Value (LTV); Debt-To-Income (DTI); Original Debt-to-Income (DTI) Ratio; Current Interest Rate;
    Original UPB; Loan Age; Number of Borrowers; Loan Purpose; Occupancy Status; Original Loan Term; Property Type;
    First Time Home Buyer Indicator; First Time Homebuyer Flag; Channel"""
_CATEGORIES = """
    Channel; Seller Name; Servicer Name; Master Servicer; First Time Home Buyer Indicator; First Time Homebuyer Flag;
    Loan Purpose; Property Type; Occupancy Status; Property State; Metropolitan Statistical Area (MSA); Zip Code Short;
    Postal Code; Amortization Type; Prepayment Penalty Indicator; Prepayment Penalty Mortgage (PPM) Flag;
    Interest Only Loan Indicator; Interest Only (I/O) Indicator; Modification Flag; Mortgage Insurance Type;
    Servicing Activity Indicator; HomeReady® Program Indicator; Relocation Mortgage Indicator;
    Property Valuation Method; High Balance Loan Indicator; ARM Product Type; Index; ARM Cap Structure;
    ARM Balloon Indicator; ARM Plan Number; Borrower Assistance Plan; Borrower Assistance Status Code;
    High Loan to Value (HLTV) Refinance Option Indicator; Alternative Delinquency Resolution; Step Modification Flag;
    Payment Deferral Modification Event Indicator; Deferred Payment Plan; Delinquency Due to Disaster;
    Super Conforming Flag; Program Indicator; HARP Indicator"""
_CLOSING = f"""
    {_ZERO_BALANCE}; Zero Balance Effective Date; UPB at the Time of Removal; Zero Balance Removal UPB; Repurchase Date;
    Last Paid Installment Date; Due Date of Last Paid Installment; Foreclosure Date; Disposition Date;
    Foreclosure Costs; Property Preservation and Repair Costs; Asset Recovery Costs;
    Miscellaneous Holding Expenses and Credits; Associated Taxes for Holding Property; Net Sales Proceeds;
    Credit Enhancement Proceeds; Repurchase Make Whole Proceeds; Repurchase Make Whole Proceeds Flag;
    Other Foreclosure Proceeds; Principal Forgiveness Amount; Original List Start Date; Original List Price;
    Current List Start Date; Current List Price; Current Period Credit Event Net Gain or Loss;
    Cumulative Credit Event Net Gain or Loss; Foreclosure Principal Write-off Amount; Zero Balance Code Change Date;
    Loan Holdback Indicator; Loan Holdback Effective Date; Delinquent Accrued Interest; Defect Settlement Date;
    MI Recoveries; Non MI Recoveries; Expenses; Legal Costs; Maintenance and Preservation Costs; Taxes and Insurance;
    Miscellaneous Expenses; Actual Loss Calculation; Modification Cost"""
# Freddie Mac's table of loans gives these as they stood at each loan's last month.
_CLOSING_IN_ORIGINATION = "Servicer Name; Mortgage Insurance Cancellation Indicator"
_MISSING_CODES = {
    _LATE: (*_UNKNOWN, *_OWNED, "-1", "-2"),
    # Fannie Mae hides the balance in a loan's first months.
    "Current Actual UPB": ("0",),
    "Borrower Credit Score at Origination": ("9999",),
    "Co-Borrower Credit Score at Origination": ("9999",),
    "Credit Score": ("9999",),
    "First Time Home Buyer Indicator": ("U",),
    "Debt-To-Income (DTI)": ("999",),
    "Original Debt-to-Income (DTI) Ratio": ("999",),
    "Original Loan-to-Value (LTV)": ("999",),
    "Original Combined Loan-to-Value (CLTV)": ("999",),
    "Estimated Loan-to-Value (ELTV)": ("999",),
    "Mortgage Insurance Percentage (MI %)": ("999",),
}
_MISSING_IN_ORIGINATION = {
    **dict.fromkeys(("First Time Homebuyer Flag", "Occupancy Status", "Channel", "Loan Purpose"), ("9",)),
    **dict.fromkeys(("Number of Units", "Property Type", "Number of Borrowers"), ("99",)),
    "Property Valuation Method": ("9",),
}


@dataclass(frozen=True)
class PublishedLayout:
    """Columns are spelt as the table spells them, and only those that it has are listed."""

    name: LayoutName
    title: str
    subject: str
    origin: str | None
    """Freddie Mac gives none: its first payment date comes after a loan's first row."""
    data: Mapping[str, Any]
    """The spec's `data`. Like `event` and `exits`, it is empty for a table of subjects."""
    event: Mapping[str, Any]
    exits: Sequence[Mapping[str, Any]]
    usual: Sequence[str]
    """The covariates that mortgage models commonly take, the most telling first."""
    categories: frozenset[str]
    closing: frozenset[str]
    """Known only at or after a loan's closing, so never covariates."""
    missing_codes: Mapping[str, Sequence[str]]
    period: str = "month"

    @property
    def has_histories(self) -> bool:
        return bool(self.event)


def published_layout(columns: Sequence[str]) -> PublishedLayout | None:
    """What is known of a table with these columns, if they are those of a built-in layout."""
    if (name := layout_of_names(columns)) is None:
        return None
    spellings = {normalised_name(column): column for column in columns}

    def found(fields: str | Iterable[str]) -> list[str]:
        keys = map(normalised_name, fields.split(";") if isinstance(fields, str) else fields)
        return [spellings[key] for key in keys if key in spellings]

    subject = found("Loan Identifier; Loan Sequence Number")[0]
    origin = next(iter(found("Origination Date")), None)
    is_origination = name == "freddie_mac_origination"
    missing = _MISSING_CODES | (_MISSING_IN_ORIGINATION if is_origination else {})
    data: dict[str, Any] = {}
    event: dict[str, Any] = {}
    exits = []
    if _LATE in LAYOUTS[name].fields:
        time, late, code = found(("Monthly Reporting Period", _LATE, _ZERO_BALANCE))
        data = {"subject": subject, "time": time, "active_codes": list(_UNKNOWN)}
        data |= {"origin": origin} if origin else {}
        data |= {"date_order": "month_first"} if name == "fannie_mae_performance" else {}
        owned = [{"column": late, "codes": list(_OWNED)}] if name == "freddie_mac_servicing" else []
        event = {"name": "default", "when": [{"column": late, "at_least": 3}, *owned, _closed(code, _CREDIT_EVENTS)]}
        exits = [
            {"name": "payoff", "when": [_closed(code, _PAYOFFS)]},
            {"name": "removal", "when": [_closed(code, _REMOVALS)]},
        ]
    return PublishedLayout(
        name,
        LAYOUTS[name].title,
        subject,
        origin,
        data,
        event,
        exits,
        usual=[column for column in found(_USUAL) if not (origin and column in found("Loan Age"))],
        categories=frozenset(found(_CATEGORIES)),
        closing=frozenset(found(_CLOSING) + (found(_CLOSING_IN_ORIGINATION) if is_origination else [])),
        missing_codes={column: codes for field, codes in missing.items() for column in found([field])},
    )


def _closed(column: str, codes: Sequence[int]) -> dict[str, Any]:
    """A spreadsheet or pandas drops the zero of 01, so both spellings are listed."""
    return {
        "column": column,
        "codes": list(dict.fromkeys(text for code in codes for text in (f"{code:02}", str(code)))),
    }
