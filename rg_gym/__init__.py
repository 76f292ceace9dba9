"""Let any policy drive a nonlinear plant within its limits. Importing this registers the envs with Gymnasium."""

from . import envs, plants, profiles, wrappers
from .definition.measured import Measured
from .definition.plant import Plant
from .evaluation.evaluate import evaluate
from .evaluation.record import rollout
from .evaluation.report import Report
from .evaluation.stress.report import StressReport
from .evaluation.stress.run import stress
from .evaluation.trajectory import Rollout
from .governor.calibration import calibrate
from .governor.decision import Decision
from .governor.governor import ReferenceGovernor
from .governor.guarantee import scenarios_needed, violation_probability
from .model.distributions import Gaussian, Recorded, Uniform

__version__ = "0.1.0"
__all__ = [
    "Decision",
    "Gaussian",
    "Measured",
    "Plant",
    "Recorded",
    "ReferenceGovernor",
    "Report",
    "Rollout",
    "StressReport",
    "Uniform",
    "calibrate",
    "envs",
    "evaluate",
    "plants",
    "profiles",
    "rollout",
    "scenarios_needed",
    "stress",
    "violation_probability",
    "wrappers",
]
