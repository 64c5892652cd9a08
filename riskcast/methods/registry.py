"""The methods, by their names in a spec."""

from typing import Any

from riskcast.methods.forward.fitted import ForwardIntensity
from riskcast.methods.interface import FittedMethod
from riskcast.methods.joint.fitted import JointModel

METHODS: dict[str, type[FittedMethod[Any]]] = {"forward_intensity": ForwardIntensity, "joint": JointModel}
