"""Running the compiled program on a model's data, and raising if it fails."""

import re
import sys
import threading

import jax

from jaxeiv.engine.errors import EstimationError, InputError
from jaxeiv.engine.result import Estimate
from jaxeiv.engine.run import Inputs, run
from jaxeiv.engine.status import Failure, Status
from jaxeiv.engine.variance.covariance import Bootstrap
from jaxeiv.formulas.model_data import ModelData
from jaxeiv.formulas.padding import padded

_BAD_INPUT = {
    Failure.NOT_FINITE_DATA,
    Failure.BAD_WEIGHTS,
    Failure.BAD_CLUSTERS,
    Failure.TOO_FEW_ROWS,
    Failure.ONE_CLUSTER,
    Failure.COLLINEAR,
    Failure.NO_VARIATION,
    Failure.INSTRUMENT_IS_REGRESSOR,
    Failure.BAD_OPTION,
    Failure.COUNTS_IN_SERIES,
    Failure.USELESS_INSTRUMENTS,
    Failure.REPLICATE_TOO_COARSE,
    Failure.REPLICATE_IS_COPY,
    Failure.INSTRUMENTS_TOO_COARSE,
    Failure.DRIVERS_COLLINEAR,
}


def estimate_or_raise(data: ModelData, name: str, fits: int) -> Estimate:
    """The estimate in the basis of ``data.recoding``. It is one of so many ``fits``, and errors call it ``name``."""
    shared = padded(data.inputs, fits)
    estimate = _run(shared.inputs)
    if estimate.status.code != 0:
        raise _failure(estimate.status, data.names.x, name)
    return shared.stripped(estimate)


def _run(inputs: Inputs) -> Estimate:
    """The estimate as NumPy arrays, since every eager JAX operation on it would compile."""
    if not isinstance(cov := inputs.cov, Bootstrap):
        return jax.device_get(run(inputs))
    from tqdm import tqdm

    class Bar(tqdm):
        monitor_interval = 0  # its watcher is a thread that would outlive the fit

    Bar.set_lock(threading.RLock())  # the default lock fixes the start method of multiprocessing
    with Bar(total=cov.reps, desc="Bootstrap", unit="draw", file=sys.stderr, leave=False) as bar:

        def progress(done: int) -> None:
            bar.update(done - bar.n)

        return jax.device_get(run(inputs, progress=progress))


def _failure(status: Status, x: list[str], name: str) -> Exception:
    message = re.sub(r"column (\d+) \(from 0\) of x", lambda at: x[int(at[1])], status.message)
    return (InputError if Failure(int(status.code)) in _BAD_INPUT else EstimationError)(f"{name}: {message}")
