"""Example data, each with a spec that fits it.

Examples
--------
>>> model = riskcast.fit(examples.pbc(), examples.pbc_spec())
>>> model.spec.event.name
'death'
"""

from riskcast.examples.closed_loans import late_payments, late_payments_spec
from riskcast.examples.loans import loan_spec, synthetic_economy, synthetic_loans
from riskcast.examples.patients import pbc, pbc_spec

__all__ = [
    "late_payments",
    "late_payments_spec",
    "loan_spec",
    "pbc",
    "pbc_spec",
    "synthetic_economy",
    "synthetic_loans",
]
