"""Transport a trial's treatment effect to a cohort, under drift and hidden confounding."""

from . import datasets, simulation
from .design.sieve import Sieve
from .exceptions import (
    AliasedColumnWarning,
    BootstrapError,
    BootstrapWarning,
    CalibrationWarning,
    ConflictWarning,
    DataError,
    DataWarning,
    DriftTransportWarning,
    FormulaError,
    FormulaWarning,
    MissingDataWarning,
    OutOfRangeWarning,
    OutsideBoundsWarning,
    OverlapWarning,
    RefutedWarning,
    SeparationWarning,
    SlowBootstrapWarning,
    SmallSampleWarning,
    SolverError,
)
from .model import DriftTransport
from .nuisance.learners import Learners
from .results.base import Results
from .results.bounds import BoundsResults
from .results.compare import Comparison, compare
from .results.diagnostics import DiagnosticsResults
from .results.effect import EffectResults
from .results.groups import GroupResults
from .results.homogeneity import HomogeneityResults
from .results.known import KnownDriftResults
from .results.minimax import MinimaxResults
from .results.path import PathResults
from .results.prediction import PredictionResults
from .results.sensitivity import SensitivityResults
from .results.unconfounded import UnconfoundedResults

__version__ = "0.2.0"

__all__ = [
    "AliasedColumnWarning",
    "BootstrapError",
    "BootstrapWarning",
    "BoundsResults",
    "CalibrationWarning",
    "Comparison",
    "ConflictWarning",
    "DataError",
    "DataWarning",
    "DiagnosticsResults",
    "DriftTransport",
    "DriftTransportWarning",
    "EffectResults",
    "FormulaError",
    "FormulaWarning",
    "GroupResults",
    "HomogeneityResults",
    "KnownDriftResults",
    "Learners",
    "MinimaxResults",
    "MissingDataWarning",
    "OutOfRangeWarning",
    "OutsideBoundsWarning",
    "OverlapWarning",
    "PathResults",
    "PredictionResults",
    "RefutedWarning",
    "Results",
    "SensitivityResults",
    "SeparationWarning",
    "Sieve",
    "SlowBootstrapWarning",
    "SmallSampleWarning",
    "SolverError",
    "UnconfoundedResults",
    "compare",
    "datasets",
    "simulation",
]
