"""The fixed effects of a formula, and what absorbing them must make up for to equal a fit with dummies."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from jaxeiv.engine.errors import InputError
from jaxeiv.engine.estimator import Estimator
from jaxeiv.engine.pickles import storable
from jaxeiv.formulas.absorb import absorb, absorbed_rank
from jaxeiv.formulas.parsing.model import Model, argument_of
from jaxeiv.formulas.phrases import counted
from jaxeiv.formulas.rank import Span
from jaxeiv.formulas.rows import check_ids, group_codes


@storable
@dataclass(frozen=True)
class Effects:
    """Group codes by label, and the rows' total weights."""

    codes: dict[str, np.ndarray]
    weights: np.ndarray | None

    @classmethod
    def of(cls, model: Model, frame: pd.DataFrame, weights: np.ndarray | None, notes: list[str]) -> "Effects":
        """The effects after the formula's ``|``."""
        codes = {}
        for term in model.effects:
            aliases = [argument_of("C", factor.expr) or factor.expr for factor in term.factors]
            if not all(alias in model.aliases.columns for alias in aliases):
                raise InputError(
                    f"a fixed effect is a column, or columns joined by : as in industry:year, unlike "
                    f"{model.label(term)}; compute it as a column first"
                )
            columns: list[Any] = [frame[model.aliases.columns[alias]] for alias in aliases]
            for column in columns:
                check_ids(column, notes)
            codes[":".join(column.name for column in columns)] = group_codes(columns)
        return cls(codes, weights)

    @property
    def levels(self) -> dict[str, int]:
        """The number of levels of each effect."""
        return {name: int(codes.max()) + 1 for name, codes in self.codes.items()}

    def remove(self, columns: list[np.ndarray]) -> list[np.ndarray]:
        """The columns less their fixed effects."""
        return list(absorb(np.array(columns).T, list(self.codes.values()), self.weights).T.copy())

    def rank(self, clusters: list[np.ndarray]) -> int:
        """The degrees of freedom used, leaving out effects nested in a cluster but never the constant."""
        crossing = [codes for codes in self.codes.values() if not any(_nested(codes, other) for other in clusters)]
        return max(absorbed_rank(crossing), 1)

    def remarks(self, counts: np.ndarray | None) -> list[str]:
        """A note on rows that an effect fits exactly."""
        alone = sum((np.bincount(codes, counts)[codes] <= 1 for codes in self.codes.values()), np.array(0))
        if not alone.any():
            return []
        return [f"Kept {counted(int(np.count_nonzero(alone)), 'row')} that a fixed effect fits exactly (singletons)."]

    def between_instruments(self, estimator: Estimator, x: list, controls: list, drivers: list) -> list[np.ndarray]:
        """The part of `Estimator.generated_instruments` that the effects explain.

        Dummies would be partialled out of those instruments, and that changes how they are weighted. The estimator
        makes them only after the demeaning, so these columns join the controls to do the same. Being orthogonal to
        all demeaned data, they change nothing else and their own coefficients are 0.
        """
        residuals = np.array(x).T
        if controls:
            root = 1.0 if self.weights is None else np.sqrt(self.weights)[:, None]
            others = np.array([column / np.linalg.norm(column) for column in controls]).T
            residuals = residuals - others @ np.linalg.lstsq(root * others, root * residuals)[0]
        centred = [driver - np.average(driver, weights=self.weights) for driver in drivers]
        if not (generated := estimator.generated_instruments(list(residuals.T), centred)):
            return []
        between = [whole - within for whole, within in zip(generated, self.remove(generated), strict=True)]
        # What is neglected here enters the weights squared.
        span = Span.of(between, centre=False, noise=[1e-7 * float(np.linalg.norm(whole)) for whole in generated])
        kept = span.independent(range(len(between)))
        basis, between = span.basis(kept, len(residuals)), [between[position] for position in kept]
        return between if basis is None else basis(between)


def _nested(inner: np.ndarray, outer: np.ndarray) -> bool:
    home = np.zeros(inner.max() + 1, dtype=outer.dtype)
    home[inner] = outer
    return bool(np.array_equal(home[inner], outer))
