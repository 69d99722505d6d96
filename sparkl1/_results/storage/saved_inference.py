"""Write and read the part of a model file that tests and intervals need. See docs/formats.md."""

import base64
import math
from typing import Any

import numpy as np

from sparkl1._linalg.covariance import Covariance
from sparkl1._numeric import Array
from sparkl1._results.inference import Inference
from sparkl1._results.storage.checks import (
    DamagedError,
    is_count,
    is_flag,
    is_number,
    is_object,
    is_text,
    list_of,
    optional,
    require,
)

_MATRICES = ("root", "own", "overlap", "link")


def entry(inference: Inference) -> dict[str, Any]:
    return {
        "df": inference.df,
        "clusters": inference.clusters,
        "replicates": inference.replicates,
        "crowding": inference.crowding,
        "doubts": inference.doubts,
        "is_nid": inference.is_nid,
        "more_clusters": inference.more_clusters,
        "bounds": {
            name: [each if math.isfinite(each) else None for each in pair]
            for name, pair in inference.bounds.items()
        },
        "covariance": inference.covariance and _covariance_entry(inference.covariance),
    }


def _covariance_entry(covariance: Covariance) -> dict[str, Any]:
    own = {name: _encoded(getattr(covariance, name)) for name in _MATRICES}
    own |= {"less": _covariance_entry(covariance.less)} if covariance.less else {}
    return {"places": covariance.places.tolist(), "family": covariance.family} | own


def read(saved: Any, coefficients: int) -> Inference:
    require("inference", is_object(saved) and is_number(saved.get("crowding")))
    df, clusters, replicates, bounds = map(saved.get, ("df", "clusters", "replicates", "bounds"))
    require("inference", is_number(df) and is_count(clusters) and is_count(replicates))
    require("doubts", list_of(is_text)(doubts := saved.get("doubts", [])))
    pairs = list(bounds.values()) if is_object(bounds) else None
    require("bounds", list_of(list_of(optional(is_number)))(pairs))
    require("bounds", all(len(pair) == 2 for pair in bounds.values()))
    limits = {
        name: (-math.inf if low is None else low, math.inf if high is None else high)
        for name, (low, high) in bounds.items()
    }
    own = saved.get("covariance")
    require("df", df > 0 or (df == 0 and own is None))
    require("bounds", all(low <= high for low, high in limits.values()))
    covariance = None if own is None else _covariance(own, coefficients)
    is_nid, more = saved.get("is_nid", False), saved.get("more_clusters", 0)
    require("inference", is_flag(is_nid) and is_count(more))
    notes = saved["crowding"], tuple(doubts), is_nid, more
    return Inference(df, clusters, replicates, limits, covariance, *notes)


def _covariance(saved: Any, coefficients: int) -> Covariance:
    require("covariance", is_object(saved) and optional(is_text)(saved.get("family")))
    require("places", list_of(is_count)(places := saved.get("places")))
    require("places", len(set(places)) == len(places) and max(places, default=0) < coefficients)
    root, own, overlap, link = (_decoded(name, saved.get(name)) for name in _MATRICES)
    require("root", root is not None and root.ndim == 2 and len(root) == len(places))
    require("own", own is not None and own.ndim == 1 and len(own) <= len(places))
    require("overlap", overlap is None or overlap.shape == (len(own), root.shape[1]))
    require("link", link is None or (link.ndim == 2 and len(link) == root.shape[1]))
    less = _covariance(saved["less"], coefficients) if "less" in saved else None
    require("less", less is None or (less.places.tolist(), len(less.own)) == (places, len(own)))
    return Covariance(np.array(places, int), root, own, overlap, link, saved.get("family"), less)


def _encoded(cells: Array | None) -> dict[str, Any] | None:
    """Encode an array as base64, which takes half the room of numerals and 1/20 of their time."""
    if cells is None:
        return None
    doubles = base64.b64encode(cells.astype("<f8").tobytes())
    return {"shape": cells.shape, "doubles": doubles.decode()}


def _decoded(key: str, saved: Any) -> Any:
    if saved is None:
        return None
    try:
        cells = np.frombuffer(base64.b64decode(saved["doubles"], validate=True), "<f8")
        require(key, list_of(is_count)(saved["shape"]) and bool(np.isfinite(cells).all()))
        return cells.reshape(saved["shape"])
    except (KeyError, TypeError, ValueError, OverflowError):
        raise DamagedError(key) from None
