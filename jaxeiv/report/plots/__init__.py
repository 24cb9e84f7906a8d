"""Plots of fits. Each takes ``ax=None`` and returns its matplotlib axes, except `overview`, which makes a figure."""

from jaxeiv.report.plots._curves import curve
from jaxeiv.report.plots._estimates import criterion, estimates, influence
from jaxeiv.report.plots._evidence import identification
from jaxeiv.report.plots._overview import overview

__all__ = ["criterion", "curve", "estimates", "identification", "influence", "overview"]
