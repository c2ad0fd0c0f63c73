from .display import show_progress as show_progress
from .errors import EmulatorWarning as EmulatorWarning, SvecchiaError as SvecchiaError
from .estimators.classifier import VecchiaClassifier as VecchiaClassifier
from .estimators.distilled import DistilledEmulator as DistilledEmulator, distill as distill
from .estimators.fields import FieldEmulator as FieldEmulator
from .estimators.loading import load as load
from .estimators.regressor import ScaledVecchia as ScaledVecchia
from .execution.clusters import open_executor as open_executor
from .execution.executor import Executor as Executor
from .fields.basis import compress as compress
from .geometry.ordering import (
    maximin_order as maximin_order,
    ordered_neighbors as ordered_neighbors,
)
from .storage.datasets import open_runs as open_runs
from .storage.runs import Dataset as Dataset
from .storage.writers import write_runs as write_runs
from .studies.batch.driver import emulate_batch as emulate_batch
from .studies.calibration.calibrating import calibrate as calibrate
from .studies.calibration.matching import history_match as history_match
from .studies.campaign.driver import run_campaign as run_campaign
from .studies.choosing.design import latin_hypercube as latin_hypercube, next_runs as next_runs
from .studies.choosing.improvement import log_expected_improvement as log_expected_improvement
from .studies.choosing.optimizer import Optimizer as Optimizer
from .studies.choosing.optimum import optimize as optimize
from .studies.choosing.suggestions import suggest_runs as suggest_runs
from .studies.report import (
    write_calibration_report as write_calibration_report,
    write_report as write_report,
    write_study_report as write_study_report,
    write_sweep_report as write_sweep_report,
)
from .studies.scores import score as score
from .studies.sensitivity import (
    main_effects as main_effects,
    shapley_effects as shapley_effects,
    sobol_indices as sobol_indices,
)
from .studies.spread.exceeding import exceedance as exceedance
from .studies.spread.propagating import propagate as propagate
from .studies.sweep.driver import cross_validate as cross_validate
from .studies.sweep.result import open_sweep as open_sweep

__version__: str
