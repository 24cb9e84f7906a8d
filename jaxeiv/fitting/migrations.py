"""From the state of a `Fit` in stored formats 1 and 2 to that of format 3.

Those formats hold objects of private classes, which `pickle` opens as bare records. This file names none of the
library's classes, so they can change without it.
"""

from typing import Any

import numpy as np

_ROLES = ("y", "x", "controls", "instruments", "replicate", "drivers")
_ROW = (*_ROLES, "extra", "truth", "true_outcome", "probability", "offset", "validation")
# What each record had in the end, for those that were stored before they had it.
_MODEL = {"option_columns": [], "plain": True, "offset": (), "trials": None}
_ALIASES = {"texts": {}, "derived": {}, "labelled": set(), "counts": None, "mended": False}
_SOURCES = {"replicates": [], "truth": [], "predicted": False}
_SOURCES |= dict.fromkeys(["true_outcome", "probability", "validation"])
_MEASUREMENTS = {"replicates": [], "truth": {}, "levels": ()}
_MEASUREMENTS |= dict.fromkeys(["true_outcome", "probability", "offset", "offset_encoder", "outside"])


def in_format_3(state: dict[str, Any]) -> dict[str, Any]:
    """The state of a `Fit` of any format."""
    results = dict(state)
    if "_design" in state:
        design, rows, inputs, recoding = map(results.pop, ("_design", "_rows", "_inputs", "_recoding"))
        results["recoded"] = results.pop("_inner")
        del results["_cov"], results["_names"]
    elif "model_data" in state:
        design, rows, inputs, recoding = map(
            vars(results.pop("model_data")).get, ("design", "rows", "inputs", "recoding")
        )
    else:
        return state
    data = {
        "view": _view(design) | {"rows": rows},
        "span": vars(design.span),
        "recoding": vars(recoding) | {"basis": recoding.basis and vars(recoding.basis)},
        "estimator": inputs.estimator,
        "cov": inputs.cov,
        "arrays": _arrays(inputs),
    }
    return {"results": results, "data": data}


def _view(design: Any) -> dict[str, Any]:
    model = design.model
    aliases = _ALIASES | {name: value for name, value in vars(model.aliases).items() if name != "_position"}
    measurements = vars(design.measurements) if hasattr(design, "measurements") else _MEASUREMENTS
    sources, offset = vars(model.sources) if hasattr(model, "sources") else _SOURCES, measurements["offset_encoder"]
    return {name: getattr(design, name) for name in ("frame", "weights", "counts", "cluster", "notes")} | {
        "model": _MODEL | vars(model) | {"aliases": aliases, "sources": sources},
        "encoder": _encoder(vars(design.encoder)),
        "raw": dict(zip(_ROLES, design.raw, strict=True)),
        "within": dict(zip(_ROLES, design.within, strict=True)),
        "effects": design.effects and vars(design.effects),
        "measurements": measurements | {"offset_encoder": offset and _encoder(vars(offset))},
    }


def _encoder(old: dict[str, Any]) -> dict[str, Any]:
    """In format 1 its specification evaluated the factors itself, and held what their transforms had learnt."""
    spec, state = old["_spec"], {"spec": old["_spec"], "numeric": old["_numeric"]}
    if "_learnt" in old:
        return state | {"learnt": old["_learnt"], "format_1": old["format_1"]}
    for factor in (factor for term in getattr(spec, "formula", ()) for factor in term.factors if factor.expr != "1"):
        factor.eval_method = "lookup"
    return state | {"learnt": {} if spec is None else spec.transform_state, "format_1": True}


def _arrays(inputs: Any) -> dict[str, Any]:
    """A row's ``extra`` held the bands, an option that the estimator has too, or else the errors' kept share."""
    table = inputs.table
    arrays = dict(zip(_ROW, table.rows, strict=False))
    arrays |= {"weights": table.weights, "counts": table.counts, "cluster": table.cluster}
    extra = arrays.pop("extra")
    banded = inputs.estimator.identical_errors and extra is not None and extra.dtype == np.bool_
    if extra is not None and not banded and inputs.estimator.row_data(arrays["x"].shape[1]) is None:
        arrays["kept_share"] = extra[:, None]
    absorbed = float(inputs.absorbed), float(getattr(inputs, "effects", inputs.absorbed))
    return arrays | {"bands": extra if banded else None, "intercept": inputs.intercept, "absorbed": absorbed}
