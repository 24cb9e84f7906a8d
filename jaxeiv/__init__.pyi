# The public names. Type checkers and the manual read this list, and `__init__.py` loads from it on first use.
from . import inference as inference, moments as moments, simulate as simulate
from .core.arrays import estimate as estimate
from .core.covariance import HAC as HAC, Bootstrap as Bootstrap, Robust as Robust, Textbook as Textbook
from .core.devices import shard_rows as shard_rows
from .core.errors import (
    EstimationError as EstimationError,
    IdentificationWarning as IdentificationWarning,
    InputError as InputError,
)
from .core.estimator import Estimator as Estimator, Names as Names, Row as Row, Solution as Solution
from .core.regression import Regression as Regression, regress as regress
from .core.result import Concern as Concern, Estimate as Estimate, Quantity as Quantity, Test as Test
from .core.sample import Sample as Sample
from .core.status import Status as Status
from .core.terms import Bins as Bins, Outer as Outer
from .core.user_moments import continuum_gmm as continuum_gmm, gmm as gmm
from .estimators.cumulant import Cumulant as Cumulant
from .estimators.igmm import IGMM as IGMM
from .estimators.iv import IV as IV
from .estimators.lewbel import Lewbel as Lewbel
from .estimators.lewbel_system import LewbelSystem as LewbelSystem
from .estimators.ols import OLS as OLS
from .estimators.polynomial import Polynomial as Polynomial
from .estimators.reliability import Reliability as Reliability
from .estimators.sieve import Sieve as Sieve
from .estimators.wang_hsiao import WangHsiao as WangHsiao
from .report import plots as plots
from .report.comparison import compare as compare
from .tables.across_fits import difference_test as difference_test, pool as pool
from .tables.files import read as read
from .tables.fit_result import Fit as Fit
from .tables.fitting import fit as fit, fit_by as fit_by

__version__: str
