"""Each example in a public docstring runs on its own and prints what it shows."""

import doctest
import inspect
import re
from functools import cached_property
from pathlib import Path

import matplotlib.pyplot as plt
import pytest

import jaxeiv as eiv

REFERENCE = (Path(__file__).resolve().parents[1] / "docs/api.md").read_text(encoding="utf-8")
# Each of these compiles a large program that no other quick test uses.
SLOW = {"IGMM", "LewbelSystem", "Sieve", "WangHsiao", "continuum_gmm", "Cumulant", "Polynomial", "York"}
SLOW |= {"Calibration", "CorrectedScore", "Misclassified", "ORIV", "PredictionPowered", "SIMEX", "plots.extrapolation"}
SLOW |= {"WildBootstrap", "Jackknife", "Bootstrap", "difference_test"}
SLOW |= {"Fit.rate_ratios", "Fit.marginal_effects", "Fit.c_test", "Fit.bounds", "Fit.conf_set"}
SLOW |= {"inference.difference_test", "inference.bounds", "inference.conf_set", "inference.monte_carlo_table"}
EAGER = "moments.", "simulate."  # as slow, since outside jit each operation is compiled on its own


def members(kind, name):
    """Those that the reference lists for a class; by default all that are documented."""
    listed = re.search(rf"^::: jaxeiv\.{name}\n +options:\n +members: (.*)", REFERENCE, re.MULTILINE)
    own = {
        key: value for base in kind.__mro__[::-1] if "jaxeiv" in base.__module__ for key, value in vars(base).items()
    }
    for key, value in own.items():
        described = inspect.isfunction(value) or isinstance(value, property | cached_property | classmethod)
        described |= callable(value) and not inspect.isclass(value)  # equinox wraps methods
        if (key in re.findall(r"\w+", listed[1])) if listed else (described and not key.startswith("_")):
            yield f"{name}.{key}", getattr(kind, key)


def returned_classes():
    """Those that public functions return, and that have no public name."""
    for function in eiv.compare, eiv.sensitivity, eiv.Fit.influential, eiv.Fit.first_stage:
        kind = inspect.signature(function).return_annotation
        yield inspect.unwrap(function).__globals__[kind] if isinstance(kind, str) else kind


def public_objects():
    for name, found in {name: getattr(eiv, name) for name in eiv.__all__}.items():
        yield name, found
        if inspect.ismodule(found):
            yield from ((f"{name}.{member}", getattr(found, member)) for member in found.__all__)
        elif inspect.isclass(found):
            yield from members(found, name)
    for returned in returned_classes():
        yield returned.__name__, returned
        yield from members(returned, returned.__name__)


@pytest.mark.parametrize(
    ("name", "docstring"),
    [
        pytest.param(
            name, found.__doc__ or "", id=name, marks=[pytest.mark.slow] * (name in SLOW or name.startswith(EAGER))
        )
        for name, found in public_objects()
        if ">>>" in (found.__doc__ or "")
    ],
)
def test_example(name, docstring):
    example, report = doctest.DocTestParser().get_doctest(docstring, {"__name__": "__main__"}, name, None, 0), []
    assert any(step.want for step in example.examples), f"the example of {name} shows no result"
    result = doctest.DocTestRunner(verbose=False, optionflags=doctest.NORMALIZE_WHITESPACE).run(
        example, out=report.append
    )
    plt.close("all")
    assert not result.failed, "".join(report)


def test_each_slow_name_has_an_example():
    assert SLOW - {name for name, found in public_objects() if ">>>" in (found.__doc__ or "")} == set()
