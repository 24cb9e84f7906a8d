"""Comparing with a number as other software printed it."""

from decimal import Decimal

import pytest

CARD = "lwage ~ me(educ) + exper + expersq + black + south + smsa"


def printed(text):
    return pytest.approx(float(text), rel=0, abs=0.5 * 10.0 ** Decimal(text).as_tuple().exponent)
