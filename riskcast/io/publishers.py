"""The fields of the loan-level files that Fannie Mae and Freddie Mac publish with no header."""

import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass

from riskcast.io.reading import LayoutName
from riskcast.io.table import normalised_name

_MONTH = r"(?:0?[1-9]|1[0-2])"
_YEAR = r"(?:19|20)\d\d"
# Each allows for what a spreadsheet makes of it.
_MMYYYY = rf"{_MONTH}/?{_YEAR}|{_YEAR}-\d\d-01"
_YYYYMM = rf"{_YEAR}(?:0[1-9]|1[0-2])"
_FANNIE_ID = r"\d{12}"
_FREDDIE_ID = r"[AF]\d{2,3}Q[1-4]\d{6,7}"
_MONTHS_LATE = r"-?\d{1,3}|XX?|RA?|"
_ZERO_BALANCE = r"\d\d?|"
_RATE = r"\d\d?(?:[.,]\d+)?"
_STATE = r"[A-Z]{2}"
_AGREEMENT = 0.9


@dataclass(frozen=True)
class Layout:
    title: str
    fields: tuple[str, ...]
    fewest: int
    """The fields of its earliest release. Later ones add to the end."""
    signs: Mapping[str, str]
    """The patterns of the fields by which it is known."""

    def names(self, width: int) -> list[str]:
        return [*self.fields[:width], *(f"Field {at + 1}" for at in range(len(self.fields), width))]

    def misfit(self, rows: Sequence[Sequence[str]]) -> str | None:
        """The first field whose values are not of this layout."""
        for name, pattern in self.signs.items():
            at = self.fields.index(name)
            texts = ("".join(cells[at : at + 1]).strip().removesuffix(".0") for cells in rows)
            fitting = sum(bool(re.fullmatch(pattern, text)) for text in texts)
            if fitting < _AGREEMENT * len(rows):
                return name
        return None


def _fields(text: str) -> tuple[str, ...]:
    return tuple(" ".join(name.split()) for name in text.split(","))


# A field that two layouts of one publisher share has one name, so that a spec carries over.
LAYOUTS: dict[LayoutName, Layout] = {
    "fannie_mae": Layout(
        "Fannie Mae's single-family loan performance file",
        _fields("""
            Reference Pool ID, Loan Identifier, Monthly Reporting Period, Channel, Seller Name, Servicer Name,
            Master Servicer, Original Interest Rate, Current Interest Rate, Original UPB, UPB at Issuance,
            Current Actual UPB, Original Loan Term, Origination Date, First Payment Date, Loan Age,
            Remaining Months to Legal Maturity, Remaining Months To Maturity, Maturity Date,
            Original Loan to Value Ratio (LTV), Original Combined Loan to Value Ratio (CLTV), Number of Borrowers,
            Debt-To-Income (DTI), Borrower Credit Score at Origination, Co-Borrower Credit Score at Origination,
            First Time Home Buyer Indicator, Loan Purpose, Property Type, Number of Units, Occupancy Status,
            Property State, Metropolitan Statistical Area (MSA), Zip Code Short, Mortgage Insurance Percentage,
            Amortization Type, Prepayment Penalty Indicator, Interest Only Loan Indicator,
            Interest Only First Principal And Interest Payment Date, Months to Amortization,
            Current Loan Delinquency Status, Loan Payment History, Modification Flag,
            Mortgage Insurance Cancellation Indicator, Zero Balance Code, Zero Balance Effective Date,
            UPB at the Time of Removal, Repurchase Date, Scheduled Principal Current, Total Principal Current,
            Unscheduled Principal Current, Last Paid Installment Date, Foreclosure Date, Disposition Date,
            Foreclosure Costs, Property Preservation and Repair Costs, Asset Recovery Costs,
            Miscellaneous Holding Expenses and Credits, Associated Taxes for Holding Property, Net Sales Proceeds,
            Credit Enhancement Proceeds, Repurchase Make Whole Proceeds, Other Foreclosure Proceeds,
            Modification-Related Non-Interest Bearing UPB, Principal Forgiveness Amount, Original List Start Date,
            Original List Price, Current List Start Date, Current List Price, Borrower Credit Score At Issuance,
            Co-Borrower Credit Score At Issuance, Borrower Credit Score Current, Co-Borrower Credit Score Current,
            Mortgage Insurance Type, Servicing Activity Indicator, Current Period Modification Loss Amount,
            Cumulative Modification Loss Amount, Current Period Credit Event Net Gain or Loss,
            Cumulative Credit Event Net Gain or Loss, HomeReady® Program Indicator,
            Foreclosure Principal Write-off Amount, Relocation Mortgage Indicator, Zero Balance Code Change Date,
            Loan Holdback Indicator, Loan Holdback Effective Date, Delinquent Accrued Interest,
            Property Valuation Method, High Balance Loan Indicator, ARM Initial Fixed-Rate Period ≤ 5 YR Indicator,
            ARM Product Type, Initial Fixed-Rate Period, Interest Rate Adjustment Frequency,
            Next Interest Rate Adjustment Date, Next Payment Change Date, Index, ARM Cap Structure,
            Initial Interest Rate Cap Up Percent, Periodic Interest Rate Cap Up Percent,
            Lifetime Interest Rate Cap Up Percent, Mortgage Margin, ARM Balloon Indicator, ARM Plan Number,
            Borrower Assistance Plan, High Loan to Value (HLTV) Refinance Option Indicator, Deal Name,
            Repurchase Make Whole Proceeds Flag, Alternative Delinquency Resolution,
            Alternative Delinquency Resolution Count, Total Deferral Amount,
            Payment Deferral Modification Event Indicator, Interest Bearing UPB"""),
        108,
        {
            "Loan Identifier": r"\d{8,12}",
            "Monthly Reporting Period": _MMYYYY,
            "Origination Date": _MMYYYY,
            "Property State": _STATE,
            "Current Loan Delinquency Status": _MONTHS_LATE,
            "Zero Balance Code": _ZERO_BALANCE,
        },
    ),
    "fannie_mae_performance": Layout(
        "Fannie Mae's legacy Performance file",
        _fields("""
            Loan Identifier, Monthly Reporting Period, Servicer Name, Current Interest Rate, Current Actual UPB,
            Loan Age, Remaining Months to Legal Maturity, Remaining Months To Maturity, Maturity Date,
            Metropolitan Statistical Area (MSA), Current Loan Delinquency Status, Modification Flag, Zero Balance Code,
            Zero Balance Effective Date, Last Paid Installment Date, Foreclosure Date, Disposition Date,
            Foreclosure Costs, Property Preservation and Repair Costs, Asset Recovery Costs,
            Miscellaneous Holding Expenses and Credits, Associated Taxes for Holding Property, Net Sales Proceeds,
            Credit Enhancement Proceeds, Repurchase Make Whole Proceeds, Other Foreclosure Proceeds,
            Modification-Related Non-Interest Bearing UPB, Principal Forgiveness Amount,
            Repurchase Make Whole Proceeds Flag, Foreclosure Principal Write-off Amount,
            Servicing Activity Indicator"""),
        31,
        {
            "Loan Identifier": _FANNIE_ID,
            "Monthly Reporting Period": rf"{_MONTH}/0?1/{_YEAR}|{_YEAR}-\d\d-01",
            "Maturity Date": f"{_MMYYYY}|",
            "Current Loan Delinquency Status": _MONTHS_LATE,
            "Modification Flag": "[YN]",
            "Zero Balance Code": _ZERO_BALANCE,
        },
    ),
    "fannie_mae_acquisition": Layout(
        "Fannie Mae's legacy Acquisition file",
        _fields("""
            Loan Identifier, Channel, Seller Name, Original Interest Rate, Original UPB, Original Loan Term,
            Origination Date, First Payment Date, Original Loan to Value Ratio (LTV),
            Original Combined Loan to Value Ratio (CLTV), Number of Borrowers, Debt-To-Income (DTI),
            Borrower Credit Score at Origination, First Time Home Buyer Indicator, Loan Purpose, Property Type,
            Number of Units, Occupancy Status, Property State, Zip Code Short, Mortgage Insurance Percentage,
            Amortization Type, Co-Borrower Credit Score at Origination, Mortgage Insurance Type,
            Relocation Mortgage Indicator"""),
        24,
        {
            "Loan Identifier": _FANNIE_ID,
            "Channel": "[RCB]",
            "Original Interest Rate": _RATE,
            "Origination Date": _MMYYYY,
            "Property State": _STATE,
            "Amortization Type": "[FA]RM",
        },
    ),
    "freddie_mac_servicing": Layout(
        "Freddie Mac's monthly performance (svcg) file",
        _fields("""
            Loan Sequence Number, Monthly Reporting Period, Current Actual UPB, Current Loan Delinquency Status,
            Loan Age, Remaining Months to Legal Maturity, Defect Settlement Date, Modification Flag, Zero Balance Code,
            Zero Balance Effective Date, Current Interest Rate, Current Deferred UPB,
            Due Date of Last Paid Installment, MI Recoveries, Net Sales Proceeds, Non MI Recoveries, Expenses,
            Legal Costs, Maintenance and Preservation Costs, Taxes and Insurance, Miscellaneous Expenses,
            Actual Loss Calculation, Modification Cost, Step Modification Flag, Deferred Payment Plan,
            Estimated Loan-to-Value (ELTV), Zero Balance Removal UPB, Delinquent Accrued Interest,
            Delinquency Due to Disaster, Borrower Assistance Status Code, Current Month Modification Cost,
            Interest Bearing UPB"""),
        23,
        {
            "Loan Sequence Number": _FREDDIE_ID,
            "Monthly Reporting Period": _YYYYMM,
            "Current Loan Delinquency Status": _MONTHS_LATE,
            "Zero Balance Code": _ZERO_BALANCE,
            "Current Interest Rate": f"{_RATE}|",
        },
    ),
    "freddie_mac_origination": Layout(
        "Freddie Mac's origination file",
        _fields("""
            Credit Score, First Payment Date, First Time Homebuyer Flag, Maturity Date,
            Metropolitan Statistical Area (MSA), Mortgage Insurance Percentage (MI %), Number of Units,
            Occupancy Status, Original Combined Loan-to-Value (CLTV), Original Debt-to-Income (DTI) Ratio,
            Original UPB, Original Loan-to-Value (LTV), Original Interest Rate, Channel,
            Prepayment Penalty Mortgage (PPM) Flag, Amortization Type, Property State, Property Type, Postal Code,
            Loan Sequence Number, Loan Purpose, Original Loan Term, Number of Borrowers, Seller Name, Servicer Name,
            Super Conforming Flag, Pre-HARP Loan Sequence Number, Program Indicator, HARP Indicator,
            Property Valuation Method, Interest Only (I/O) Indicator, Mortgage Insurance Cancellation Indicator"""),
        25,
        {
            "First Payment Date": _YYYYMM,
            "Maturity Date": _YYYYMM,
            "Original Interest Rate": _RATE,
            "Property State": _STATE,
            "Loan Sequence Number": _FREDDIE_ID,
        },
    ),
}


def layout_of_rows(rows: Sequence[Sequence[str]], width: int) -> LayoutName | None:
    return next((name for name, each in LAYOUTS.items() if width >= each.fewest and not each.misfit(rows)), None)


def layout_of_names(columns: Sequence[str]) -> LayoutName | None:
    """The widest layout that has nearly all of its fields among `columns`, whose spellings drift between releases."""
    present = set(map(normalised_name, columns))

    def count(fields: Sequence[str]) -> int:
        return sum(normalised_name(name) in present for name in fields)

    for name, each in LAYOUTS.items():
        if count(list(each.signs)) == len(each.signs) and count(each.fields) >= _AGREEMENT * each.fewest:
            return name
    return None
