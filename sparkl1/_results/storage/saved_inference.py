"""Write and read the part of a model file that tests and intervals need. See docs/formats.md."""

import base64
import math
from collections.abc import Callable
from typing import Any

import numpy as np

from sparkl1._linalg.covariance import WAYS, Covariance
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
# Each field's test, and its value in a file that lacks it.
_PLAIN: dict[str, tuple[Callable[[Any], bool], Any]] = {
    **dict.fromkeys(["df", "crowding"], (is_number, None)),
    **dict.fromkeys(["clusters", "replicates"], (is_count, None)),
    **dict.fromkeys(["is_nid", "has_bias", "is_aligned"], (is_flag, False)),
    **dict.fromkeys(["method", "reason"], (is_text, "")),
    "more_clusters": (is_count, 0),
    "doubts": (list_of(is_text), []),
}


def entry(inference: Inference) -> dict[str, Any]:
    return {
        **{name: getattr(inference, name) for name in _PLAIN},
        "bounds": {
            name: [each if math.isfinite(each) else None for each in pair]
            for name, pair in inference.bounds.items()
        },
        "covariance": inference.covariance and _covariance_entry(inference.covariance),
    }


def _covariance_entry(covariance: Covariance) -> dict[str, Any]:
    own = {name: _encoded(getattr(covariance, name)) for name in _MATRICES}
    own |= {name: _covariance_entry(way) for name in WAYS if (way := getattr(covariance, name))}
    return {"places": covariance.places.tolist(), "family": covariance.family} | own


def read(saved: Any, coefficients: int) -> Inference:
    require("inference", is_object(saved))
    plain = {name: saved.get(name, absent) for name, (_, absent) in _PLAIN.items()}
    for name, (is_valid, _) in _PLAIN.items():
        require(name, is_valid(plain[name]))
    df, bounds, plain["doubts"] = plain["df"], saved.get("bounds"), tuple(plain["doubts"])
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
    return Inference(bounds=limits, covariance=covariance, **plain)


def _covariance(saved: Any, coefficients: int) -> Covariance:
    require("covariance", is_object(saved) and optional(is_text)(saved.get("family")))
    require("places", list_of(is_count)(places := saved.get("places")))
    require("places", len(set(places)) == len(places) and max(places, default=0) < coefficients)
    root, own, overlap, link = (_decoded(name, saved.get(name)) for name in _MATRICES)
    require("root", root is not None and root.ndim == 2 and len(root) == len(places))
    require("own", own is not None and own.ndim == 1 and len(own) <= len(places))
    require("overlap", overlap is None or overlap.shape == (len(own), root.shape[1]))
    require("link", link is None or (link.ndim == 2 and len(link) == root.shape[1]))
    ways = {name: _covariance(saved[name], coefficients) for name in WAYS if name in saved}
    for name, way in ways.items():
        require(name, (way.places.tolist(), len(way.own)) == (places, len(own)))
    return Covariance(np.array(places, int), root, own, overlap, link, saved.get("family"), **ways)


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
