"""The first fit of a large table in a new process, after the imports, as JSON: python first_million.py PACKAGE ROWS."""

import json
import sys
import time

import designs
import pandas as pd
import peers

import jaxeiv as eiv


def with_jaxeiv(data):
    frame = pd.DataFrame(data["controls"]).add_prefix("z")
    formula, frame = " + ".join(["y ~ me(x)", *frame]), frame.assign(y=data["y"], x=data["x"])
    fit, estimator = eiv.fit, eiv.Lewbel()
    return lambda: [fit(formula, frame, estimator).params.to_numpy()]


if __name__ == "__main__":
    data = designs.heteroskedastic(int(sys.argv[2]))
    call = with_jaxeiv(data) if sys.argv[1] == "jaxeiv" else peers.pyfixest_lewbel(data)
    start = time.perf_counter()
    slope = call()[0][0]
    print(json.dumps({"seconds": time.perf_counter() - start, "slope": slope}))
