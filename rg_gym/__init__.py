"""Let any policy drive a nonlinear plant within its limits. Importing this registers the envs with Gymnasium."""

from . import envs, plants, profiles, wrappers
from .checks import GovernorWarning
from .definition.plant import Plant
from .evaluation.results import Report, Rollout
from .evaluation.run import evaluate, rollout
from .governor.calibration import calibrate
from .governor.explain import Explanation
from .governor.governor import ReferenceGovernor
from .governor.problem import Decision
from .governor.risk import scenarios_needed, violation_probability
from .model.distributions import Gaussian, Recorded, Uniform
from .model.model import Measured
from .verification.model_error.error_report import ModelError
from .verification.model_error.identify import model_error
from .verification.recoverable import plot_recoverable
from .verification.stress.run import StressReport, stress

__version__ = "0.1.0"
__all__ = [
    "Decision",
    "Explanation",
    "Gaussian",
    "GovernorWarning",
    "Measured",
    "ModelError",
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
    "model_error",
    "plants",
    "plot_recoverable",
    "profiles",
    "rollout",
    "scenarios_needed",
    "stress",
    "violation_probability",
    "wrappers",
]
