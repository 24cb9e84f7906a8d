"""The fixed effects of a formula, and how much of each error they take."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from jaxeiv.formulas.absorb import absorb, absorbed_rank
from jaxeiv.formulas.parsing.model import Model, argument_of
from jaxeiv.formulas.phrases import counted
from jaxeiv.formulas.rows import check_ids, group_codes

_LEAST_KEPT = 0.05
MOST_BANDS, _LEAST_BAND, _LONG_GROUP = 6, 500, 30


@dataclass(frozen=True)
class Effects:
    """Group codes by label, and the rows' total weights."""

    codes: dict[str, np.ndarray]
    weights: np.ndarray | None

    @classmethod
    def of(cls, model: Model, frame: pd.DataFrame, weights: np.ndarray | None, notes: list[str] | None) -> "Effects":
        """The effects after the formula's ``|``. Their ids are checked if there are ``notes`` to add to."""
        codes = {}
        for term in model.effects:
            aliases = [argument_of("C", factor.expr) or factor.expr for factor in term.factors]
            columns: list[Any] = [frame[model.aliases.columns[alias]] for alias in aliases]
            for column in columns:
                if notes is not None:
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
        nested = self.nested_in(clusters)
        return max(absorbed_rank([codes for name, codes in self.codes.items() if name not in nested]), 1)

    def kept_variances(self, counts: np.ndarray | None) -> tuple[np.ndarray, np.ndarray]:
        """One less each row's leverage in the effects; and its demeaned error's variance, if all errors' is 1.

        The two are the same without sampling weights. They are exact for the effect with the most levels. The others'
        degrees of freedom are shared among the rows by the inverse size of their groups.
        """
        largest, *others = sorted(self.codes.values(), key=np.max, reverse=True)
        counts = np.ones(len(largest)) if counts is None else counts
        mass = counts if self.weights is None else self.weights

        def share(codes: np.ndarray) -> np.ndarray:
            return mass / counts / np.bincount(codes, mass)[codes]

        leverage = share(largest)
        kept, variance = 1 - leverage, 1 - 2 * leverage + np.bincount(largest, counts * leverage**2)[largest]
        if not others:
            return kept, variance
        further, rank = sum(map(share, others)), self.rank([]) - largest.max() - 1
        left = np.maximum(1 - further * rank / max((counts * kept) @ further, 1e-300), _LEAST_KEPT)
        return kept * left, variance * left

    def remarks(self, counts: np.ndarray | None) -> list[str]:
        """A note on rows that an effect fits exactly."""
        alone = sum((np.bincount(codes, counts)[codes] <= 1 for codes in self.codes.values()), np.array(0))
        if not alone.any():
            return []
        return [f"Kept {counted(int(np.count_nonzero(alone)), 'row')} that a fixed effect fits exactly (singletons)."]

    def on(self, rows: np.ndarray) -> "Effects":
        """The same effects within some rows, given as a mask or as positions."""
        codes = {name: np.unique(codes[rows], return_inverse=True)[1] for name, codes in self.codes.items()}
        return Effects(codes, None if self.weights is None else self.weights[rows])

    def nested_in(self, clusters: list[np.ndarray]) -> list[str]:
        """The effects whose every group lies within one cluster, in some way of clustering."""
        return [name for name, codes in self.codes.items() if any(_nested(codes, other) for other in clusters)]


def singletons(model: Model, frame: pd.DataFrame) -> np.ndarray:
    """A mask of the rows that are alone in a group of some effect, or would be once those are gone."""
    groups = list(Effects.of(model, frame, None, None).codes.values())
    counts = np.ones(len(frame)) if model.counts is None else frame[model.counts].to_numpy(float)
    alone = np.zeros(len(frame), dtype=bool)
    while True:
        single = (np.bincount(codes, np.maximum(counts, 1) * ~alone)[codes] <= 1 for codes in groups)
        if not (found := np.logical_or.reduce(list(single)) & ~alone).any():
            return alone
        alone |= found


def bands_of(kept: np.ndarray, counts: np.ndarray) -> np.ndarray | None:
    """Codes for bands of rows that keep a similar share of their error; None if one band will do.

    Groups of each length start in a band of their own. Neighbours are then joined, those that differ least first.
    """
    lengths = np.rint(1 / np.maximum(1 - kept, 1 / _LONG_GROUP)).astype(int)
    sizes = np.bincount(lengths, counts)
    present = np.flatnonzero(sizes)
    starts, sizes, totals = present, sizes[present], np.bincount(lengths, counts * kept)[present]
    while len(starts) > 1 and (len(starts) > MOST_BANDS or sizes.min() < _LEAST_BAND):
        loss = np.diff(totals / sizes) ** 2 / (1 / sizes[1:] + 1 / sizes[:-1])
        small = np.minimum(sizes[1:], sizes[:-1]) < _LEAST_BAND
        first = np.delete(np.arange(len(starts)), 1 + np.argmin(np.where(small | ~small.any(), loss, np.inf)))
        starts, sizes, totals = starts[first], np.add.reduceat(sizes, first), np.add.reduceat(totals, first)
    return np.searchsorted(starts, lengths, side="right") - 1 if len(starts) > 1 else None


def _nested(inner: np.ndarray, outer: np.ndarray) -> bool:
    home = np.zeros(inner.max() + 1, dtype=outer.dtype)
    home[inner] = outer
    return bool(np.array_equal(home[inner], outer))
