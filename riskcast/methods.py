"""The two methods, by name.

Each bounds the extra work that it can afford: `TYPICAL_ROWS` for the bins of drift, and `MOST_CALIBRATED` subjects at
`MOST_LANDMARKS` for the common shock.
"""

from riskcast.forward.fitted import ForwardFitted
from riskcast.joint.fitted import JointFitted

Fitted = ForwardFitted | JointFitted
METHODS: dict[str, type[Fitted]] = {"forward_intensity": ForwardFitted, "joint": JointFitted}
