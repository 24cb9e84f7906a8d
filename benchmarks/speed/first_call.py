"""One first fit in a new process, as JSON: python first_call.py ESTIMATOR ROWS."""

import json
import sys

import designs
import jax
from clock import checked, timed

import jaxeiv as eiv

CASES = {
    "Lewbel()": lambda n: (eiv.Lewbel(), designs.heteroskedastic(n)),
    "Cumulant(5)": lambda n: (eiv.Cumulant(5), designs.simulated("ben_moshe", n)),
    "IGMM()": lambda n: (eiv.IGMM(), designs.simulated("ben_moshe", n)),
}

if __name__ == "__main__":
    estimator, data = CASES[sys.argv[1]](int(sys.argv[2]))
    arrays, estimate = jax.device_put(data), eiv.estimate
    result, timing = timed(lambda: estimate(estimator, **arrays), seconds=0)
    checked(result)
    print(json.dumps(timing._asdict()))
