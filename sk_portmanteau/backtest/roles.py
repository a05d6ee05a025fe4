"""Which of a table's other columns are models, which are their bounds, and which are neither.

A library's layout decides where there is one. Elsewhere a column's name and its values both count.
Where they disagree the role is in doubt, and a doubt that could change the verdict is warned of.
"""

import re
from collections import Counter
from collections.abc import Hashable, Iterator, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from .._core.types import Array
from .._core.wording import counted
from ..inputs.columns import holds_numbers
from ..inputs.names import names_rows, words
from .layouts import Layout
from .table import BOUND, MODEL, OTHER, Backtest, Role

#: The spellings of statsforecast, mlforecast, neuralforecast, Prophet, darts, skforecast and
#: AutoGluon. A ``level`` and a ``percent`` are in percent, and a ``share`` is not.
_BOUND_SPELLINGS = [
    re.compile(spelling, re.IGNORECASE)
    for spelling in (
        r"(?P<model>.+)-(?P<side>lo|hi)-(?P<level>\d+\.?\d*)",
        r"(?P<model>.+)-q-(?P<percent>\d+\.?\d*)",
        r"(?P<model>.+)[-_]ql?(?P<share>0\.\d+)",
        r"((?P<model>.+)_)?(?P<side>lower|upper)(_bound)?",
        r"([pq]_?)?(?P<share>0?\.\d+)",
        r"[pq]_(?P<percent>\d+\.?\d*)",
        r"[pq](?P<percent>\d[05])",
        r"(?P<percent>\d+\.?\d*)%",
    )
]
#: These may be quantiles or numbered models, so their values must be in the order of their numbers.
_NUMBERED = re.compile(r"(?:[pq]|quantile|percentile)[ _]?(\d\d?(?:\.\d+)?)", re.IGNORECASE)
_BOUNDS_NAMED = 6
_PROPHET_LEVEL = 80
PROPHET_LEVEL_NOTE = f"Prophet's interval is taken to have its default level, {_PROPHET_LEVEL}%."

_SIDES = dict.fromkeys(["lo", "low", "lower", "lwr", "lb", "lcl", "min", "floor"], False)
_SIDES |= dict.fromkeys(["hi", "high", "upper", "upr", "ub", "ucl", "max", "cap"], True)
_FORECAST_WORD = re.compile(
    r".*(forecast|fcst|yhat|arima|naive|theta|prophet|lgb|gbm|xgb|boost|croston|regress).*"
    r"|pred(icted|ictions?)?|hat|fitted|model|baseline|champion|challenger|ets|ensemble|mean|median|average|zeros?"
)
#: Words for what stands beside forecasts. The second kind is also in names such as "last_week".
_QUANTITY = re.compile(
    r"prices?|cost|revenue|margin|promo(tion)?|discount|holiday|temp(erature)?|weight|err(or)?|resid(uals?)?"
    r"|se|std(err)?|sd|sigma|variance|confidence|mae|m?ape|rmse|stock|inventory|actuals?"
)
_LABEL = re.compile(
    r"lag|lead|horizon|h|steps?|ahead|fold|window|split|level|year|quarter|month|week(day)?|day|hour"
    r"|store|item|id|is|of|abs(olute)?|standard|unit"
)
_COUNTERS = {"fold", "window", "split", "step", "steps", "ahead", "horizon", "h", "cutoff"}
_WITH_COMMAS = r"[-+]?(\d{1,3}(,\d{3})+(\.\d+)?|\d+(\.\d{3})*,\d+)"
#: The values of about so many rows, in whole series, are looked at.
_SAMPLE = 20_000
#: A bound lies on its side of the forecast in this share of the rows; quantiles may cross.
_ONE_SIDED = 0.98
#: A forecast's typical error is within this share of the series' level, or so many deviations.
_OF_THE_LEVEL = 0.5
_DEVIATIONS = 3


def looked_at(n_series: int, n_rows: int) -> Array:
    """Return the series whose values decide the roles. Of just those, it returns all."""
    return np.arange(0, n_series, 1 if n_rows <= 2 * _SAMPLE else 1 + n_rows // _SAMPLE)


@dataclass(frozen=True)
class Evidence:
    """A table's other columns, and a ``sample`` of its rows, which it has at ``order``."""

    frame: pd.DataFrame
    order: Array
    sample: Backtest

    @classmethod
    def of(cls, frame: pd.DataFrame, order: Array, backtest: Backtest) -> "Evidence":
        rows = backtest.rows_of(looked_at(len(backtest.keys), len(order)))[-2 * _SAMPLE :]
        return cls(frame, order[rows], replace(backtest, rows=backtest.rows.iloc[rows]))

    def numbers(self, name: Hashable) -> Array:
        """Return a column's sampled values; NaN where a cell is no number."""
        cells = self.frame[name].iloc[self.order]
        if cells.dtype.kind not in "iuf":
            cells = pd.to_numeric(cells.astype(object), errors="coerce")
        return cells.to_numpy(float, na_value=np.nan)

    def side(self, name: Hashable, other: Hashable) -> bool | None:
        """Return whether a column stays above another, or below it; None if it does neither."""
        with np.errstate(invalid="ignore"):
            gaps = self.numbers(name) - self.numbers(other)
        gaps = gaps[~np.isnan(gaps)]
        for upper, beyond in ((True, gaps), (False, -gaps)):
            if len(gaps) and np.mean(beyond >= 0) >= _ONE_SIDED and np.mean(beyond > 0) > 0.25:
                return upper
        return None

    def resembles_actual(self, name: Hashable, deviations: float = _DEVIATIONS) -> bool:
        """Whether a column is near the actual values in most series. Zero is anyone's baseline."""
        values, actual = self.numbers(name), self.sample.actual
        table = pd.DataFrame(
            {"gap": np.abs(values - actual), "size": np.abs(actual), "actual": actual}
        )
        by_series = table.dropna().groupby(pd.Series(self.sample.series))
        reach = np.fmax(
            _OF_THE_LEVEL * by_series["size"].median(), deviations * by_series["actual"].std()
        )
        # A series that is zero throughout has no scale to compare with.
        near = (by_series["gap"].median() <= reach)[by_series["size"].max() > 0]
        return bool(not len(near) or near.mean() >= 0.5 or not np.nan_to_num(values).any())

    def is_flag(self, name: Hashable) -> bool:
        """Whether a column is 0 or 1, though the actual values are not."""
        values, actual = self.numbers(name), self.sample.actual
        return set(values[~np.isnan(values)]) == {0, 1} and np.nanmax(actual, initial=0) > 1

    def counts_something(self, name: Hashable) -> bool:
        """Whether a column numbers the steps ahead, the windows or the rows."""
        values = self.numbers(name)
        if not np.isfinite(values).all() or (values % 1).any():
            return False
        parts = set(words(name))
        if isinstance(name, str) and (names_rows(name) or (parts and parts <= _COUNTERS)):
            return True
        origins = pd.Series(self.sample.placement.origins).groupby(self.sample.series)
        windows = origins.rank("dense").to_numpy()
        counters = (self.sample.placement.steps, windows, self.order)
        return any(np.ptp(each) > 1 and set(values - each) in ({0}, {1}, {-1}) for each in counters)


def find_roles(
    evidence: Evidence,
    layouts: Sequence[Layout],
    predicted: Sequence[Hashable] | None,
    known: dict[Any, Role],
    *,
    has_origins: bool,
) -> dict[Any, Role]:
    """Give every column a role. Those ``known`` from an earlier table keep theirs."""
    frame = evidence.frame
    roles = {name: known[name] for name in frame if name in known}
    if predicted is not None:
        roles = {name: role for name, role in roles.items() if role.kind == BOUND}
        roles |= dict.fromkeys(predicted, Role(MODEL))
    numeric = [name for name in frame if name not in roles and holds_numbers(frame[name])]
    spelled = _spelled_bounds(evidence, numeric)
    if predicted is None:
        open_names = [name for name in numeric if name not in spelled]
        roles |= {name: _role_by_itself(evidence, layouts, name) for name in open_names}
        _refuse_numbers_in_text(
            evidence, layouts, [n for n in frame if n not in (*roles, *numeric)]
        )
        possible = [n for n in open_names if roles[n].kind == MODEL or _side_named(n) is not None]
        roles |= _bounds_by_values(evidence, possible, roles)
        roles |= _last_resort(roles, spelled)
        if not has_origins:
            roles |= _numbered_models([name for name in open_names if roles[name] == Role(MODEL)])
    else:
        hinted = [name for name in numeric if name not in spelled and _side_named(name) is not None]
        found = _bounds_by_values(evidence, hinted, roles)
        roles |= {name: role for name, role in found.items() if role.kind == BOUND}
    models = models_among(roles)
    roles |= {
        n: _owned(evidence, n, role, models) for n, role in spelled.items() if n not in models
    }
    return {name: roles.get(name, Role(OTHER)) for name in (*(predicted or ()), *frame)}


def models_among(roles: dict[Any, Role]) -> list[Any]:
    """Return the columns that hold point forecasts."""
    return [name for name, role in roles.items() if role.kind == MODEL]


# One column at a time


def _role_by_itself(evidence: Evidence, layouts: Sequence[Layout], name: Hashable) -> Role:
    text = str(name)
    parts = {word for word in words(name) if not word.isdigit()}
    quantities = set(filter(_QUANTITY.fullmatch, parts))
    named_as_forecast = _is_named_as_forecast(name)
    only = [each.forecast for each in layouts if each.forecast]
    only = [each for each in only if any(re.fullmatch(each, str(n)) for n in evidence.frame)]
    if any(re.fullmatch(pattern, text) for pattern in only):
        return Role(MODEL)
    is_extra = any(
        each.extras and re.fullmatch(each.extras, text, re.IGNORECASE) for each in layouts
    )
    is_median = text.endswith("-median") and text.removesuffix("-median") in evidence.frame
    if is_extra or is_median or evidence.counts_something(name):
        return Role(OTHER)
    if named_as_forecast:
        return Role(MODEL)
    named_otherwise = bool(parts) and all(map(_LABEL.fullmatch, parts - quantities))
    is_sure = named_otherwise or quantities
    if only:  # a library's components and features have any names, but are seldom this near
        is_near = np.nan_to_num(evidence.numbers(name)).any() and evidence.resembles_actual(name, 0)
        return Role(
            OTHER,
            "the library that wrote this table does not name its forecasts so"
            if is_near and not is_sure
            else "",
        )
    if not evidence.resembles_actual(name):
        return Role(OTHER, "" if is_sure else "its values are far from the actual ones")
    if named_otherwise:
        return Role(OTHER, "its name is not that of a forecast")
    if quantities:
        return Role(MODEL, "its name is not that of a forecast")
    return Role(MODEL, "it holds only 0 and 1" if evidence.is_flag(name) else "")


def _refuse_numbers_in_text(
    evidence: Evidence, layouts: Sequence[Layout], names: list[Any]
) -> None:
    """One bad cell must not turn a failing model into a column of text, which is left out."""
    for name in names:
        cells = evidence.frame[name]
        if cells.dtype.kind != "O":
            continue
        first = cells.dropna().iloc[:_SAMPLE].astype(object)
        is_plain = pd.to_numeric(first, errors="coerce").notna()
        has_commas = first.astype(str).str.fullmatch(_WITH_COMMAS)
        if not (is_plain | has_commas).mean() >= 0.5:
            continue
        if _role_by_itself(evidence, layouts, name).kind == MODEL and not is_bound(name):
            if has_commas.any():
                raise ValueError(
                    f"column {name!r} looks like forecasts, but holds text such as "
                    f"{first[has_commas].iloc[0]!r}. Read the file with pandas' decimal= or "
                    "thousands=, or name the models with predicted="
                )
            numbers = pd.to_numeric(cells.astype(object), errors="coerce")
            bad = cells[cells.notna() & numbers.isna()]
            fault = (
                f"has {bad.iloc[0]!r} in row {bad.index[0]}" if len(bad) else "holds them as text"
            )
            raise ValueError(
                f"column {name!r} looks like forecasts, but {fault}. Convert it with "
                f'table[{name!r}] = pd.to_numeric(table[{name!r}], errors="coerce"), or name the '
                "models with predicted="
            )


def _last_resort(roles: dict[Any, Role], spelled: dict[Any, Role]) -> dict[Any, Role]:
    """With no other model, take the medians, or else the columns that could be one."""
    if models_among(roles):
        return {}
    medians = [name for name, role in spelled.items() if role.level == 0]
    doubtful = [name for name, role in roles.items() if role.doubt]
    if medians or len(doubtful) == 1:
        return dict.fromkeys(medians or doubtful, Role(MODEL))
    return {name: Role(MODEL, roles[name].doubt) for name in doubtful}


def _numbered_models(names: list[Any]) -> dict[Any, Role]:
    """In a table with no origins, f1 and f2 may be one model, one and two steps ahead."""
    stems = {name: stem for name in names if (stem := str(name).rstrip("0123456789")) != str(name)}
    counts = Counter(stems.values())
    doubt = (
        "it may be a forecast several steps ahead, and was tested as one step ahead; if so, "
        "name such columns h1, h2 and so on"
    )
    return {
        name: Role(MODEL, doubt)
        for name, stem in stems.items()
        if counts[stem] > 1 and "model" not in stem.lower()
    }


# Bounds


def _spelled_bound(name: Hashable) -> Role | None:
    match = next(filter(None, (each.fullmatch(str(name)) for each in _BOUND_SPELLINGS)), None)
    if match is None:
        return None
    parts = match.groupdict()
    owner = parts.get("model")
    if "side" in parts:
        level = parts.get("level") or (_PROPHET_LEVEL if owner == "yhat" else np.nan)
        return Role(BOUND, "", owner, _SIDES[parts["side"].lower()], float(level))
    percent = float(parts["percent"]) if "percent" in parts else 100 * float(parts["share"])
    return _quantile(percent)._replace(owner=owner)


def _quantile(percent: float) -> Role:
    return Role(BOUND, upper=percent > 50, level=round(abs(2 * percent - 100), 6))


def is_bound(name: Hashable) -> bool:
    """Whether a name is, or may be, that of a quantile or of an interval's end."""
    return bool(
        _spelled_bound(name) or _NUMBERED.fullmatch(str(name)) or _side_named(name) is not None
    )


def _spelled_bounds(evidence: Evidence, names: list[Any]) -> dict[Any, Role]:
    found = {name: role for name in names if (role := _spelled_bound(name))}
    bare = {
        name: role.level if role.upper else -role.level
        for name, role in found.items()
        if role.owner is None and not np.isnan(role.level)
    }
    if bare:  # neighbouring quantiles may cross, but the outermost hardly do
        lowest, highest = (evidence.numbers(end(bare, key=bare.__getitem__)) for end in (min, max))
        if np.mean(lowest > highest) > 0.25:
            found = {name: role for name, role in found.items() if name not in bare}
    percents = {
        n: float(match[1]) for n in evidence.frame if (match := _NUMBERED.fullmatch(str(n)))
    }
    for name in percents.keys() & set(names) - found.keys():
        others = [other for other in percents if other != name]
        if others and all(evidence.side(name, o) == (percents[name] > percents[o]) for o in others):
            found[name] = _quantile(percents[name])
    return found


def _owned(evidence: Evidence, name: Hashable, role: Role, models: list[Any]) -> Role:
    """Find the model of a bound: the one that its name states, or that it stays on one side of."""
    for model in models:
        own = _spelled_bound(model)  # a median may be the model
        if role.owner in {
            str(model),
            str(model).removesuffix("-median"),
            *([own.owner] if own else []),
        }:
            return role._replace(owner=model)
    if role.owner in (None, "y") and len(models) == 1:
        return role._replace(owner=models[0])
    is_generic = role.owner is None or not re.search(r"-(lo|hi|q)-", str(name))
    fitting = [model for model in models if is_generic and evidence.side(name, model) == role.upper]
    return role._replace(owner=fitting[0]) if len(fitting) == 1 else Role(OTHER)


def _side_named(name: Hashable) -> bool | None:
    parts = re.findall(r"[a-z]+", " ".join(words(name)))
    return next((_SIDES[part] for part in parts if part in _SIDES), None)


def _bounds_by_values(
    evidence: Evidence, names: list[Any], roles: dict[Any, Role]
) -> dict[Any, Role]:
    """Find columns that stay below and above a model. Their names say how sure that is."""
    found: dict[Any, Role] = {}
    centres = [model for model in models_among(roles) if _side_named(model) is None]
    # A column named after its model goes to that one.
    for model in sorted(centres, key=lambda m: not any(str(m) in str(n) for n in names if n != m)):
        free = [name for name in names if name != model and name not in found]
        sides = {name: evidence.side(name, model) for name in free if model not in found}
        hinted = {
            name: side
            for name, side in sides.items()
            if side is not None and side == _side_named(name)
        }
        own = {name: side for name, side in hinted.items() if str(model) in str(name)}
        hinted = own if len(set(own.values())) == 2 else hinted
        doubt = f"it stays on one side of {model!r}, as a bound does"
        if len(set(hinted.values())) == 2:
            found |= {n: Role(BOUND, "", model, side, _level_in(n)) for n, side in hinted.items()}
        elif hinted:
            found |= dict.fromkeys(hinted, Role(MODEL, doubt))
        elif {True, False} <= set(sides.values()):
            plain = [
                n for n, side in sides.items() if side is not None and not _is_named_as_forecast(n)
            ]
            if len({sides[name] for name in plain}) == 2:
                found |= dict.fromkeys(plain, Role(OTHER, doubt))
    return found


def _is_named_as_forecast(name: Hashable) -> bool:
    parts = words(name)
    return any(map(_FORECAST_WORD.fullmatch, parts)) and not any(map(_QUANTITY.fullmatch, parts))


def _level_in(name: Hashable) -> float:
    levels = [float(number) for number in re.findall(r"\d+\.?\d*", str(name))]
    return next((level for level in levels if 50 <= level < 100), np.nan)


# What the user is told


def role_notes(roles: dict[Any, Role], models: Sequence[Hashable]) -> Iterator[str]:
    """Say which the models are, and which columns were not taken as any."""
    yield f"The model{'s are' if len(models) > 1 else ' is'} {', '.join(map(repr, models))}."
    bounds = [name for name, role in roles.items() if role.kind == BOUND and not role.doubt]
    unnamed = bounds[_BOUNDS_NAMED:]
    if others := [
        name for name, role in roles.items() if role.kind != MODEL and name not in unnamed
    ]:
        more = f" and {counted(len(unnamed), 'more bound')}" * bool(unnamed)
        yield f"Not taken as models: {', '.join(map(repr, others))}{more}."


def doubt_warnings(roles: dict[Any, Role], passed: dict[Any, bool]) -> Iterator[str]:
    """Warn of each doubtful column whose role could change whether the backtest passes."""
    doubts = {name: role for name, role in roles.items() if role.doubt}
    sure = [name for name in models_among(roles) if name not in doubts]
    if not all(ok for name, ok in passed.items() if name not in doubts):
        return
    for name, role in doubts.items():
        if role.kind != MODEL:
            yield (
                f"Column {name!r} was left out of the verdict, since {role.doubt}. Set "
                f"predicted={[*sure, name]} to test it too, or predicted={sure} to confirm."
            )
        elif not passed.get(name, True):
            without = f" Set predicted={sure} to leave it out." if sure else ""
            yield (
                f"Column {name!r} failed the test, but its role is in doubt: "
                f"{role.doubt}.{without} To confirm that it is a model, name it in predicted."
            )
