"""A series gives the clean file's steps however it is saved, and never the future."""

import random
from datetime import UTC, datetime, timedelta, timezone

import numpy as np
import pytest

from brds import BrdsError
from brds.configs.data import Data
from brds.datasets.series.supervised import read_series

STEPS = 400
_RNG = np.random.default_rng(0)
LOAD = (1200 + 300 * np.sin(np.arange(STEPS) / 4) + _RNG.normal(0, 20, STEPS)).round(2)
HEAT = _RNG.normal(15, 3, STEPS).round(1)
HOURS = [datetime(2024, 1, 1) + timedelta(hours=n) for n in range(STEPS)]
MONTHS = [datetime(1980 + n // 12, n % 12 + 1, 1) for n in range(STEPS)]


def lines(times=HOURS, spelt=str, header="time,load,heat", load=LOAD):
    return [header, *(f"{spelt(t)},{y},{x}" for t, y, x in zip(times, load, HEAT, strict=True))]


CLEAN = lines()


@pytest.fixture
def read(tmp_path):
    def of(rows, **fields):
        (tmp_path / "a.csv").write_text("\n".join(rows), encoding="utf-8")
        fields = {"target": "load", "holdout": 0.15} | fields
        return read_series(Data(path=str(tmp_path / "a.csv"), **fields))

    return of


def assert_same(one, other):
    assert one.facts["sha256"] == other.facts["sha256"]
    np.testing.assert_array_equal(one.x, other.x)


@pytest.mark.parametrize("horizon", [1, 7])
def test_splits_follow_time_and_the_baseline_is_in_the_users_units(read, horizon):
    series = read(CLEAN, horizon=horizon)
    assert [(s.start + horizon, s.stop + horizon) for s in series.splits.values()] == [
        (horizon, 280),
        (280, 340),
        (340, 400),
    ]
    errors = LOAD[340:] - LOAD[340 - horizon : -horizon]
    assert series.facts["naive"]["test"] == pytest.approx(np.sqrt(np.mean(errors**2)))
    answers = series.scaling.answers(LOAD[:-horizon, None], series.y[:, None])
    np.testing.assert_allclose(answers, LOAD[horizon:])


def test_later_rows_change_neither_the_scaling_nor_anything_that_is_trained_on(read):
    before = read(CLEAN, horizon=3)
    after = read(lines(load=np.where(np.arange(STEPS) < 280, LOAD, 9 * LOAD[::-1])), horizon=3)
    assert before.scaling == after.scaling
    np.testing.assert_array_equal(before.x[:280], after.x[:280])
    np.testing.assert_array_equal(*(s.y[s.splits["train"]] for s in (before, after)))
    assert before.y[277] != after.y[277]


def test_a_trend_is_read_as_changes_so_that_later_inputs_stay_in_range(read):
    series = read(lines(load=LOAD + 50 * np.arange(STEPS)))
    assert [(e.column, e.of) for e in series.scaling.inputs] == [
        ("load", "change"),
        ("heat", "value"),
    ]
    assert np.abs(series.x).max() < 4


@pytest.mark.parametrize(
    ("times", "spelling"),
    [
        *[
            (HOURS, form)
            for form in (
                "%Y-%m-%dT%H:%M:%SZ",
                "%Y/%m/%d %H:%M",
                "%d/%m/%Y %H:%M",
                "%m/%d/%y %I:%M %p",
                "%d.%m.%Y %H:%M:%S",
                "%d-%b-%Y %H:%M",
                '"%a, %d %b %Y %H:%M:%S GMT"',
                "%Y%m%d%H%M",
                "%H:%M",
            )
        ],
        *[(MONTHS, f) for f in ("%Y-%m", "%b %Y", "%b-%y", "%m/%d/%Y", "%d/%m/%Y", "%Y%m%d")],
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
@pytest.mark.parametrize("order", [1, -1])
def test_times_in_the_usual_spellings_oldest_or_newest_first(read, times, spelling, order):
    header, *rows = lines(times, lambda time: time.strftime(spelling))
    assert_same(read([header, *rows[::order]]), read(CLEAN))


def in_summer_time(time):
    return time.replace(tzinfo=UTC).astimezone(timezone(timedelta(hours=time.day < 9)))


@pytest.mark.parametrize(
    ("header", "spelt"),
    [
        ("when", str),
        ("time", in_summer_time),
        ("timestamp", lambda t: 10**9 * (1704067200 + 3600 * HOURS.index(t))),
        ("t", lambda t: HOURS.index(t) / 100),
        ("year", lambda t: 1600 + HOURS.index(t)),
        ("period", lambda t: f"{1900 + HOURS.index(t) // 4}Q{HOURS.index(t) % 4 + 1}"),
        ("date,time", lambda t: t.strftime("%d/%m/%Y,%H:%M")),
        ("date,hour", lambda t: f"{t.date()},{t.hour}"),
        ("year,month,day,hour", lambda t: f"{t.year},{t.month},{t.day},{t.hour}"),
    ],
)
def test_shuffled_rows_are_sorted_by_any_kind_of_time(read, header, spelt):
    header, *rows = lines(HOURS, spelt, f"{header},load,heat")
    random.Random(0).shuffle(rows)
    assert_same(read([header, *rows]), read(CLEAN))


@pytest.mark.parametrize(
    ("rows", "fields"),
    [
        ([row.replace(",", ";").replace(".", ",") for row in CLEAN], {}),
        (["Plant 7", "", *(row.replace(",", "\t") for row in CLEAN)], {}),
        ([*CLEAN[:50], "", *CLEAN[45:]], {}),
        ([f",{CLEAN[0]}", *(f"{n},{row}" for n, row in enumerate(CLEAN[:0:-1]))], {}),
        ([f"{CLEAN[0]},site,gain", *(f"{row},north,2" for row in CLEAN[1:])], {}),
        ([row.partition(",")[2] for row in CLEAN], {}),
        (CLEAN[1:], {"target": "2", "columns": ("3",)}),
        (lines(spelt=lambda time: time.date()), {"assume": ("in_order",)}),
    ],
)
def test_untidy_files_give_the_clean_steps(read, rows, fields):
    assert_same(read(rows, **fields), read(CLEAN))


def with_row(number, text):
    return [*CLEAN[: number - 1], *([] if text is None else [text]), *CLEAN[number:]]


def with_column(name, values, rows=CLEAN):
    return [f"{row},{value}" for row, value in zip(rows, [name, *values], strict=True)]


STATES = np.array(["none", "Worn", "hot"])[np.arange(STEPS) // 20 % 3]
LABELLED = with_column("fault", STATES)
FIRSTS = [
    datetime(2024, month, day, hour)
    for month in (1, 2)
    for day in range(1, 11)
    for hour in range(20)
]


@pytest.mark.parametrize(
    ("rows", "fields", "cause"),
    [
        (with_row(9, None), {}, "line 9 .* 2 usual steps .*gaps=fill"),
        (with_row(2, f"{HOURS[0]},NA,1"), {}, "line 2 .* missing value in column 'load'"),
        (with_row(9, f"{HOURS[6]},1,1"), {}, "line 9 .* of line 8, with other values"),
        (with_row(9, f"{HOURS[7]},high,1"), {}, "line 9 .* 'high'"),
        (with_row(9, ",1,1"), {}, "line 9 .* in place of its time"),
        ([*CLEAN, "Total,5,6"], {}, "line 402 .* 'Total'"),
        (["load", "1.5", "", *map(str, LOAD)], {}, "line 3 .* missing value"),
        (lines(FIRSTS, lambda t: t.strftime("%d/%m/%Y %H:%M")), {}, "--assume=day_first"),
        (CLEAN, {"target": None}, "give --config.data.target"),
        (CLEAN, {"target": "lod"}, "no column 'lod'; give --config.data.target from"),
        (CLEAN, {"target": "time"}, "holds the times"),
        (CLEAN[:30], {}, "too short"),
        (CLEAN, {"horizon": 900}, "too short"),
        (lines(load=0 * LOAD), {"predict": "forecast"}, "never changes"),
        (with_column("next", np.roll(LOAD, -1)), {}, "'next' .* gives the answer away"),
        (
            with_column("code", map(ord, STATES.astype("U1")), LABELLED),
            {"target": "fault"},
            "'code'",
        ),
        (LABELLED, {"target": "fault", "columns": ("heat", "fault")}, "cannot be an input"),
        (
            with_column("fault", sorted(STATES)[::-1][:300] + ["x"] * 100),
            {"target": "4"},
            "'x' only",
        ),
        (with_column("calls", _RNG.integers(5, size=STEPS)), {"target": "4"}, "data.predict"),
    ],
)
def test_what_is_unclear_is_refused_with_its_cause(read, rows, fields, cause):
    with pytest.raises(BrdsError, match=cause):
        read(rows, **fields)


def test_a_gap_is_filled_from_the_past_and_not_scored(read):
    rows = [*CLEAN[:351], f"{HOURS[351]},,{HEAT[351]}", *CLEAN[353:]]
    filled, closed = (read(rows, gaps=gaps) for gaps in ("fill", "close"))
    assert np.flatnonzero(~filled.is_scored).tolist() == [349, 350]
    np.testing.assert_array_equal(filled.x[349:352, 0], read(CLEAN).x[349, 0])
    assert filled.facts["notes"] == ["1 missing step filled in", "1 missing value filled in"]
    assert len(closed.x) == len(filled.x) - 2 and closed.is_scored.all()


@pytest.mark.parametrize("labels", [STATES, np.arange(STEPS) // 20 % 3 * 1.0])
def test_labels_are_no_input_and_the_baseline_is_trainings_commonest(read, labels):
    series = read(with_column("y", labels), target="y")
    assert series.scaling.columns == ["load", "heat"] and len(series.scaling.classes) == 3
    commonest = series.y == np.bincount(series.y[:280]).argmax()
    assert series.facts["naive"]["valid"] == commonest[280:340].mean() == 1 / 3
    other = read(with_column("y", labels[::-1]), target="y")
    np.testing.assert_array_equal(series.x, other.x)
    assert other.scaling == series.scaling
