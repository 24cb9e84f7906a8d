"""The C test of some of a fit's outside instruments."""

from typing import Any

import numpy as np

from jaxeiv.engine.errors import InputError
from jaxeiv.engine.result import Test
from jaxeiv.engine.wording import argument
from jaxeiv.fitting.coefficients import Coefficients
from jaxeiv.fitting.lookup import as_terms, no_such_term
from jaxeiv.fitting.refits import subset_test
from jaxeiv.formulas.phrases import listed


def c_test(fit: Coefficients, instruments: Any) -> Test:
    """`Fit.c_test`."""
    known = list(fit.view.raw.instruments)
    if not known:
        raise InputError(
            "the C test is for outside instruments, and this fit has none; give " + argument("instruments")
        )
    names = known if instruments is None else _labels(instruments, known)
    test = subset_test(fit, np.isin(known, names))
    if test.df != len(names):
        raise InputError(
            f"without {listed(names)} too few instruments or clusters are left to test against; name fewer instruments"
        )
    numbers: Any = map(np.float64, (test.statistic, test.df, test.pvalue))
    return Test(
        *numbers, null=f"{listed(names)} {'is' if len(names) == 1 else 'are'} valid, if the other instruments are"
    )


def _labels(instruments: Any, known: list[str]) -> list[str]:
    """A categorical term stands for all its dummies."""
    given = instruments.split(" + ") if isinstance(instruments, str) and instruments not in known else instruments
    names = []
    for term in as_terms(given):
        parts = [term] if term in known or "(" in term else term.split("+")
        for part in (part.strip().strip("`") for part in parts):
            if not (own := [name for name in known if name == part or name.startswith(f"{part}[")]):
                raise InputError(f"among the instruments {no_such_term(part, known)}")
            names += own
    return list(dict.fromkeys(names))
