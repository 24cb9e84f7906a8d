"""A model's data: as the formula gives them, and as the arrays that the compiled program takes."""

from dataclasses import dataclass, replace
from typing import Any

import jax
import numpy as np
import pandas as pd

from jaxeiv.engine.errors import InputError
from jaxeiv.engine.estimate import check_widths, prepare
from jaxeiv.engine.estimator import Estimator, Names
from jaxeiv.engine.pickles import storable
from jaxeiv.engine.result import Estimate
from jaxeiv.engine.run import Inputs, run
from jaxeiv.engine.variance.covariance import Textbook
from jaxeiv.formulas.design import Design, build
from jaxeiv.formulas.encoding import MAX_COLUMNS
from jaxeiv.formulas.padding import bucket, stacked
from jaxeiv.formulas.parsing.model import Model
from jaxeiv.formulas.rank import Span
from jaxeiv.formulas.recoding import Recoding
from jaxeiv.inference.common import with_full_influences


@storable
@dataclass(frozen=True)
class ModelData:
    """The data of one model, which a fit, its tests and its plots share.

    Attributes:
        design: The labelled columns, on the rows used.
        rows: The positions of those rows in the user's table.
        inputs: What the compiled program takes: the same rows in the basis of ``recoding``, and then padding.
        recoding: How that basis differs from the formula's.
    """

    design: Design
    rows: np.ndarray
    inputs: Inputs
    recoding: Recoding

    @classmethod
    def of(
        cls, model: Model, frame: pd.DataFrame, group: np.ndarray | None, estimator: Estimator, cov: Any
    ) -> "ModelData":
        """Evaluate ``model`` on the rows of ``frame`` at the positions ``group``, or on all."""
        design = build(model, frame if group is None else frame.iloc[group], estimator)
        widths = {role: len(columns) for role, columns in design.within._asdict().items() if role != "y"}
        check_widths(estimator, widths, model.intercept)
        rows = design.rows if group is None else group[design.rows]
        return cls(design, rows, *_packed(design, _on_rows(estimator, design, rows, len(frame)), cov))

    @property
    def names(self) -> Names:
        """The labels of the columns."""
        return self.design.names

    def with_influences(self, full: bool) -> Estimate:
        """The estimate with the influences of the rows used; if ``full``, through every stage whatever ``cov`` is."""
        inputs = with_full_influences(self.inputs) if full else self.inputs
        estimate = self.recoding.restore(jax.device_get(run(inputs, influence=True)))
        return replace(estimate, influence=np.asarray(estimate.influence)[: len(self.rows)])


def _packed(design: Design, estimator: Estimator, cov: Any) -> tuple[Inputs, Recoding]:
    within, size, recoding = design.within, bucket(len(design.rows)), Recoding.of(design, estimator)
    x, controls = recoding.regressors(list(within.x.values()), list(within.controls.values()))
    drivers = _conditioned(list(within.drivers.values()), centre=True)
    if "drivers" in estimator.accepts and len(x) * len(drivers or controls) > MAX_COLUMNS:
        raise InputError(f"{estimator} would generate more than {MAX_COLUMNS:,} instruments; name fewer drivers")
    helpers = []
    if design.effects is not None and drivers:
        helpers = design.effects.between_instruments(estimator, x, controls, drivers)

    def matrix(columns: list[np.ndarray], dtype: Any = np.float64) -> np.ndarray | None:
        return stacked(columns, size, dtype) if columns else None

    def vector(column: np.ndarray) -> np.ndarray:
        return stacked([column], size)[:, 0]

    cluster = matrix(design.cluster, np.int32)
    counted_twice = len(helpers) if isinstance(cov, Textbook) and cov.small else 0  # as controls and as effects
    inputs = prepare(
        _padded(estimator, len(x), size),
        vector(*within.y.values()),
        stacked(x, size),
        controls=matrix(controls + helpers),
        instruments=matrix(_instruments(design, estimator)),
        replicate=matrix(list(within.replicate.values())),
        drivers=matrix(drivers),
        intercept=design.model.intercept,
        weights=None if design.weights is None else vector(design.weights),
        counts=vector(design.row_counts),
        cluster=cluster[:, 0] if cluster is not None and cluster.shape[1] == 1 else cluster,
        cov=cov,
        absorbed=0 if design.effects is None else design.effects.rank(design.cluster) - counted_twice,
    )
    return inputs, recoding.with_helpers(len(helpers), len(estimator.labels(design.names)))


def _conditioned(columns: list[np.ndarray], centre: bool) -> list[np.ndarray]:
    basis = Span.of(columns, centre).basis(list(range(len(columns))), len(columns[0])) if len(columns) > 1 else None
    return columns if basis is None else basis(columns)


def _instruments(design: Design, estimator: Estimator) -> list[np.ndarray]:
    """In a linear model only the space that instruments span with the controls matters."""
    controls, instruments = list(design.within.controls.values()), list(design.within.instruments.values())
    if not instruments or not estimator.linear:
        return _conditioned(instruments, design.model.intercept)
    first = len(controls) + len(design.raw.x)
    basis = design.span.basis([*range(len(controls)), *range(first, first + len(instruments))], len(design.rows))
    return instruments if basis is None else basis(controls + instruments)[len(controls) :]


def _on_rows(estimator: Estimator, design: Design, positions: np.ndarray, table_rows: int) -> Estimator:
    """The estimator for the rows at ``positions``, less any fixed effects."""
    if (data := estimator.row_data(len(design.raw.x))) is not None:
        if len(data) != table_rows:
            raise InputError(
                f"{estimator} has an option for each of {len(data):,} rows, but the table has {table_rows:,}"
            )
        estimator = estimator.with_row_data(np.asarray(data)[positions])
    return estimator if design.effects is None else estimator.for_demeaned(list(design.raw.x.values()), design.mass)


def _padded(estimator: Estimator, p: int, size: int) -> Estimator:
    if (data := estimator.row_data(p)) is None:
        return estimator
    return estimator.with_row_data(np.pad(data, [(0, size - len(data))] + [(0, 0)] * (data.ndim - 1)))
