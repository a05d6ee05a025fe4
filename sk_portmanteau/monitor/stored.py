"""A monitor's state as versioned JSON. A stored state must open in every later release."""

import hashlib
import json
from dataclasses import asdict, replace
from typing import Any

import numpy as np
import pandas as pd

from .._core.types import Array
from ..inputs.roles import Roles
from ..inputs.time_axis import TimeAxis
from . import version_1
from .detector import Buffer, Detectors, DetectorState
from .state import YEAR, MonitorState
from .stream import Season

STATE_VERSION = 2
#: What "time_scale" holds of the axis. The rest, in "time_spelling", is absent from a state of 0.2.
_SCALE = ("kind", "detail", "unit", "name")


def _compact(content: Any) -> str:
    return json.dumps(content, separators=(",", ":"), sort_keys=True, allow_nan=False)


def _checksum(content: Any) -> str:
    return hashlib.sha256(_compact(content).encode()).hexdigest()


def _listed(values: Array) -> list[Any]:
    """Return nested lists, with the numbers that JSON lacks as text that NumPy reads back."""
    cells = values.astype(object)
    odd = ~np.isfinite(values)
    cells[odd] = values[odd].astype(str)
    return cells.tolist()


def _numbers(listed: Any) -> Array:
    return np.array(listed, object).astype(float)


def to_json(state: MonitorState, settings: dict[str, Any], options: dict[str, Any]) -> str:
    """Write a state whose keys are text, the ``settings`` that made it, and any ``options``."""
    detector = state.detector
    axis = asdict(state.axis)
    content = {
        "schema_version": STATE_VERSION,
        "settings": settings,
        **({"options": options} if options else {}),
        "keys": None if state.keys is None else state.keys.to_list(),
        "key_names": None if state.keys is None else list(state.keys.names),
        "time_scale": {name: axis.pop(name) for name in _SCALE},
        "time_spelling": axis,
        "season": asdict(state.season),
        "period": state.period,
        "kept": detector.kept,
        "first_times": _listed(detector.first_times),
        "detectors": [_listed(array) for array in detector.before.arrays],
        "counts": np.bincount(detector.buffer.series, minlength=detector.n_series).tolist(),
        "times": detector.buffer.times.tolist(),
        "errors": detector.buffer.errors.tolist(),
    }
    latest = detector.buffer.times.max(initial=-np.inf)
    if state.sent_until > latest:
        content["blank_rows"] = _listed(np.array([state.sent_until, state.blank_until]))
    return _compact({**content, "sha256": _checksum(content)}) + "\n"


def from_content(
    content: dict[str, Any], settings: dict[str, Any], *, strict: bool
) -> MonitorState:
    """Read a `verified` state. A ``ValueError`` for other settings completes "the state ..."."""
    is_old = content["schema_version"] == 1
    if is_old:
        content = version_1.upgraded(
            content, Detectors.of_0_2(*map(_numbers, content["detectors"]))
        )
    changed = [name for name in settings if content["settings"].get(name) != settings[name]]
    if changed:
        made_with = ", ".join(f"{name}={content['settings'].get(name)!r}" for name in changed)
        given = ", ".join(f"{name}={settings[name]!r}" for name in changed)
        raise ValueError(f"was made with other settings: {made_with}, not {given}")
    before = Detectors(*map(_numbers, content["detectors"]))
    series = np.repeat(np.arange(len(content["counts"])), content["counts"])
    buffer = Buffer.of(
        series, np.array(content["times"], float), np.array(content["errors"], float)
    )
    period = content["period"]
    threshold = settings["p_threshold"]
    first_times = _numbers(content["first_times"])
    spelling: dict[str, Any] = {
        name: tuple(value) if isinstance(value, list) else value
        for name, value in content.get("time_spelling", {}).items()
    }
    sent_until, blank_until = _numbers(content.get("blank_rows", [-np.inf] * 2))
    state = MonitorState(
        period=period,
        threshold=threshold,
        sp=settings["sp"],
        keys=_keys(content["keys"], content["key_names"]),
        axis=TimeAxis(**content["time_scale"], **spelling),
        season=Season(**content["season"]),
        detector=DetectorState(
            level=period / threshold,
            kept=content["kept"],
            first_times=first_times,
            before=before,
            buffer=buffer,
            after=before,
            tolerance=settings["tolerance"],
            max_growth=settings["max_growth"],
        ),
        roles=Roles(),
        yearly=settings["period"] == YEAR,
        strict=strict,
        sent_until=buffer.times.max(initial=sent_until),
        blank_until=blank_until,
    )
    axis = state.axis if spelling else state.axis_from_buffer()
    catch_up = version_1.with_its_alarms if is_old else DetectorState.replayed
    return replace(state, axis=axis, detector=catch_up(state.detector, state.phases))


def verified(text: bytes) -> dict[str, Any]:
    """Return a state's fields. A ``ValueError`` for a damaged one completes "the state ..."."""
    try:
        content = json.loads(text)
        version = content["schema_version"]
        intact = content.pop("sha256", None) == _checksum(content)
    except (ValueError, TypeError, LookupError, AttributeError, RecursionError):
        raise ValueError("is damaged, or is not a monitor's state") from None
    if version not in (1, STATE_VERSION):
        raise ValueError(
            f"has schema_version {version!r}, and this release reads up to {STATE_VERSION}"
        )
    if not intact:
        raise ValueError("is damaged: its checksum does not match")
    return content


def _keys(keys: list[Any] | None, names: list[Any]) -> pd.Index | None:
    if keys is None:
        return None
    if len(names) > 1:
        return pd.MultiIndex.from_tuples(map(tuple, keys), names=names)
    return pd.Index(keys, name=names[0])
