"""Transport a trial's treatment effect to a cohort, under drift and hidden confounding."""

from . import datasets, simulation
from ._version import __version__ as __version__
from .data.moments import Moments
from .data.sieve import Sieve
from .exceptions import (
    AliasedColumnWarning,
    BootstrapError,
    BootstrapWarning,
    CalibrationWarning,
    ConflictWarning,
    CurvatureWarning,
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
from .methods.bounds.results import BoundsResults
from .methods.combined.results import CombinedResults
from .methods.compare import Comparison, compare
from .methods.curves.results import CurveResults
from .methods.diagnostics.results import DiagnosticsResults
from .methods.document.page import Report
from .methods.effect.prediction import PredictionResults
from .methods.effect.results import EffectResults
from .methods.homogeneity.results import HomogeneityResults
from .methods.indirect import IndirectResults
from .methods.known_drift import KnownDriftResults
from .methods.minimax.path_results import PathResults
from .methods.minimax.results import MinimaxResults
from .methods.power.planner import power
from .methods.power.results import PowerResults
from .methods.sensitivity.results import SensitivityResults
from .methods.subgroups.results import GroupResults
from .methods.subgroups.several import GroupingsResults
from .methods.unconfounded.results import UnconfoundedResults
from .model import DriftTransport
from .nuisance.learners import Learners
from .report.results import Results

__all__ = [
    "AliasedColumnWarning",
    "BootstrapError",
    "BootstrapWarning",
    "BoundsResults",
    "CalibrationWarning",
    "CombinedResults",
    "Comparison",
    "ConflictWarning",
    "CurvatureWarning",
    "CurveResults",
    "DataError",
    "DataWarning",
    "DiagnosticsResults",
    "DriftTransport",
    "DriftTransportWarning",
    "EffectResults",
    "FormulaError",
    "FormulaWarning",
    "GroupResults",
    "GroupingsResults",
    "HomogeneityResults",
    "IndirectResults",
    "KnownDriftResults",
    "Learners",
    "MinimaxResults",
    "MissingDataWarning",
    "Moments",
    "OutOfRangeWarning",
    "OutsideBoundsWarning",
    "OverlapWarning",
    "PathResults",
    "PowerResults",
    "PredictionResults",
    "RefutedWarning",
    "Report",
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
    "power",
    "simulation",
]
