"""The two methods, by name."""

from riskcast.forward.fitted import ForwardFitted
from riskcast.joint.fitted import JointFitted

Fitted = ForwardFitted | JointFitted
METHODS: dict[str, type[Fitted]] = {"forward_intensity": ForwardFitted, "joint": JointFitted}
