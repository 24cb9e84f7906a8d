"""Join the passes over the rows that do not wait for each other, so that they share what they compute for a row."""

import re
from collections import defaultdict
from functools import partial
from typing import Any

import jax
from jax.extend.core import ClosedJaxpr, Jaxpr, JaxprEqn

from jaxeiv.core.table import SUM_SCOPE
from jaxeiv.core.tuning.holding import holding
from jaxeiv.core.tuning.jaxprs import identity, shared, variables
from jaxeiv.core.tuning.layout import RowsLast


def merge_passes(jaxpr: Jaxpr) -> Jaxpr:
    """Run each pass as early as it can be, in one loop with the others that can run then."""
    depth, others, passes = defaultdict(int), defaultdict(list), defaultdict(lambda: defaultdict(list))
    jaxpr = shared(jaxpr)
    for eqn in jaxpr.eqns:
        level = max((depth[var] for var in variables(eqn.invars)), default=0)
        if rows := _block_rows(eqn):
            passes[level][rows, eqn.params["length"]].append(eqn)
        else:
            others[level].append(eqn.replace(params={name: _within(value) for name, value in eqn.params.items()}))
        depth.update(dict.fromkeys(eqn.outvars, level + bool(rows)))
    eqns = []
    for level in range(max(depth.values(), default=0) + 1):
        eqns += others[level] + [_one_loop(group, rows) for (rows, _), group in passes[level].items()]
    return jaxpr.replace(eqns=eqns)


def _within(param: Any) -> Any:
    """A parameter that holds programs, such as the body of a search, with their passes merged."""
    if isinstance(param, ClosedJaxpr):
        inner = _within(param.jaxpr)
        return param if inner is param.jaxpr else ClosedJaxpr(inner, param.consts)
    return merge_passes(param) if isinstance(param, Jaxpr) and _has_pass(param) else param


def _has_pass(jaxpr: Any) -> bool:
    return isinstance(jaxpr, Jaxpr | ClosedJaxpr) and any(
        _block_rows(eqn) or any(map(_has_pass, eqn.params.values())) for eqn in jaxpr.eqns
    )


def _block_rows(eqn: JaxprEqn) -> int:
    """The rows to a block if this is a sum over blocks or a derivative of one, and otherwise 0."""
    found = eqn.primitive.name == "scan" and re.search(SUM_SCOPE + r"(\d+)\)*$", str(eqn.source_info.name_stack))
    return int(found[1]) if found else 0


def _one_loop(scans: list[JaxprEqn], rows: int) -> JaxprEqn:
    """A forward scan with the outputs of all of ``scans``. They are sums, so the order of their blocks is free."""
    fixed, carried, sliced, places = {}, {}, {}, []
    for number, eqn in enumerate(scans):
        start, end = eqn.params["num_consts"], eqn.params["num_consts"] + eqn.params["num_carry"]
        places.append([])
        for i, (atom, aval) in enumerate(zip(eqn.invars, eqn.params["jaxpr"].in_avals, strict=True)):
            group = fixed if i < start else carried if i < end else sliced
            places[-1].append(key := (number, i) if group is carried else (group is fixed, identity(atom), aval))
            group[key] = atom, aval
    inputs = fixed | carried | sliced

    def in_order(outputs: list[list]) -> list:
        """Every scan's carry, and then what each one stacks."""
        parts = [(out[: (n := eqn.params["num_carry"])], out[n:]) for eqn, out in zip(scans, outputs, strict=True)]
        return [value for kind in zip(*parts, strict=True) for part in kind for value in part]

    def body(*args: Any) -> list:
        given, layout = dict(zip(inputs, args, strict=True)), RowsLast(rows)
        pairs = zip(scans, places, strict=True)
        return in_order([layout.call(eqn.params["jaxpr"], [given[key] for key in keys]) for eqn, keys in pairs])

    avals = [aval for _, aval in inputs.values()]
    with scans[0].ctx.manager:
        joined = jax.make_jaxpr(body)(*avals)
        loop = jax.make_jaxpr(partial(holding, shared(joined.jaxpr), rows, *joined.consts))(*avals)
    params = {"jaxpr": loop, "num_consts": len(fixed), "num_carry": len(carried), "reverse": False}
    return scans[0].replace(
        invars=[atom for atom, _ in inputs.values()],
        outvars=in_order([eqn.outvars for eqn in scans]),
        params=scans[0].params | params,
    )
