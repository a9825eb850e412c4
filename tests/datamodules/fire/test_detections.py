import gzip

import numpy as np
import pytest

from app.common.errors import InputError
from tests.helpers.fires import weeks_in

pyproj = pytest.importorskip("pyproj")

HEADER = "latitude,longitude,acq_date,acq_time,satellite,confidence,type"
SPOTS = [(40.0, -120.0, 1), (40.004, -120.003, 2), (40.009, -120.007, 4)]


def firms(spots=SPOTS, date="2021-07-{:02}", time="0554", confidence="n"):
    return "".join([HEADER + "\n", *(f"{y},{x},{date.format(day)},{time},N,{confidence},0\n" for y, x, day in spots)])


def read(path, **options):
    return weeks_in(path, "detections", **{"crop": 16, "days": 5, "min_cells": 4, "split": "none", **options})


@pytest.fixture
def load(tmp_path):
    def run(content, **options):
        (tmp_path / "spots.csv").write_bytes(content.encode() if isinstance(content, str) else content)
        return read(tmp_path / "spots.csv", **options)

    return run


@pytest.fixture(scope="module")
def expected(tmp_path_factory):
    path = tmp_path_factory.mktemp("plain") / "spots.csv"
    path.write_text(firms())
    (week,) = read(path).train
    return week


def test_a_hot_spot_lights_the_four_cells_around_its_place(expected):
    week = expected
    assert week.start == "2021-07-01" and week.fire.sum((1, 2)).tolist() == [4, 4, 0, 4, -256]
    assert week.fire[0, 7:9, 7:9].all()  # later days do not move the crop
    a, _, c, _, e, f = week.transform
    for latitude, longitude, day in SPOTS:
        row, column = np.argwhere(week.fire[day - 1]).mean(0) + 0.5
        place = pyproj.Proj(week.crs)(a * column + c, e * row + f, inverse=True)
        assert pyproj.Geod(ellps="WGS84").inv(*place, longitude, latitude)[2] < 375 / np.sqrt(2)


@pytest.mark.parametrize(
    "content",
    [
        *(firms(time=time) for time in ("18", "0", "926.0", "15:20:00", "")),
        *(firms(confidence=confidence) for confidence in ("nominal", "H", "85")),
        *(firms(date=date) for date in ("2021/7/{}", "{}-Jul-21", "202107{:02}")),
        firms().replace(",", ";").replace(".", ","),
        firms().replace(".", "\N{FULLWIDTH FULL STOP}"),
        firms().replace(",", "\t"),
        firms().upper().replace("\n", "\r\n").encode("utf-8-sig"),
        "Fires\n\n" + "".join(f"7,{line},x\n\n" for line in firms().splitlines()),
        "Lon, Lat, YearDay, Time, Satellite, Method\n"
        + "".join(f"{x}, {y}, {2021181 + day}, 0652, Suomi NPP, VIIRS\n" for y, x, day in SPOTS),
    ],
    ids=lambda _: "",
)
def test_spellings(load, content, expected):
    (week,) = load(content).train
    assert week.name == expected.name and np.array_equal(week.fire, expected.fire)


def test_day_first_dates_are_inferred_or_asked_about(load):
    with pytest.raises(InputError, match=r"'01/07/2021' in row 2.*date_order"):
        load(firms(date="{:02}/07/2021"))
    assert load(firms(date="{:02}/07/2021"), date_order="day-first").train[0].start == "2021-07-01"
    assert load(firms([*SPOTS, (10, 10, 13)], date="{:02}/07/2021")).train[0].start == "2021-07-01"


def test_rows_left_out_are_counted(load):
    rest = ("N,l,0", "N,low,0", "N,12,0", "N,n,2", "N20,n,0")
    text = firms() + "".join(f"40.01,-120,2021-07-03,0554,{end}\n" for end in rest) + "98,0,2021-07-01\n40.0,-1"
    data = load(text)
    assert not data.train[0].fire[2].any()
    for part in ("3 of low confidence", "1 from static", "1 not from suomi-npp", "date: 2; row 10 has latitude '98'"):
        assert part in " ".join(data.notes)
    assert load(text, satellite="all").train[0].fire[2].sum() == 4


def test_events_part_in_space_and_time_and_cross_the_date_line(load):
    spots = [*SPOTS, (40.0, -120.0, 20), (40.1, -120.0, 1), (-16.5, 179.999, 1), (-16.5, -179.999, 2)]
    weeks = load(firms(spots)).train
    assert [int(week.fire.clip(0).sum()) for week in weeks] == [8, 12, 4, 4]


def test_gaps_and_a_partial_last_day_are_unobserved_in_a_busy_record(load):
    def busy(day, time):
        return firms([(50 + i, 0, day) for i in range(25)], time=time).removeprefix(HEADER)

    text = firms() + "".join(busy(day, "2100") for day in (1, 2, 4)) + busy(5, "0900")
    for options, expected in (({}, [0, 0, -1, 0, -1]), ({"empty_days": "no-fire"}, [0, 0, 0, 0, -1])):
        assert load(text, **options).train[0].fire.min((1, 2)).tolist() == expected


def test_a_folder_of_overlapping_downloads_with_a_broken_one(tmp_path):
    (tmp_path / "a.csv").write_text(firms(SPOTS[:2]))
    (tmp_path / "b.csv").write_text(firms(SPOTS[1:]))
    (tmp_path / "c.csv.gz").write_bytes(gzip.compress(firms().encode())[:-20])
    data = read(tmp_path)
    assert data.train[0].fire.sum((1, 2)).tolist() == [4, 4, 0, 4, -256]
    assert "1 repeated" in data.notes[1] and any("c.csv.gz cannot be read" in note for note in data.notes)
    with pytest.raises(InputError, match=r"c\.csv\.gz"):
        read(tmp_path, bad_files="refuse")


@pytest.mark.parametrize(
    ("content", "options", "message"),
    [
        ("", {}, "is empty"),
        ("a,b\n1,2", {}, "no header"),
        (HEADER, {}, "no rows"),
        (firms(date="soon"), {}, "no row can be read"),
        (firms(confidence="l"), {}, "3 of low confidence"),
        (firms(), {"satellite": "noaa-20"}, "no rows from noaa-20"),
        (firms(), {"min_cells": 50}, "1 lit fewer than 50 cells"),
        (firms(), {"active_days": 3}, "1 had fire on fewer than 3"),
    ],
    ids=lambda _: "",
)
def test_unusable_tables_are_named(load, content, options, message):
    with pytest.raises(InputError, match=rf"spots\.csv.*{message}"):
        load(content, **options)


@pytest.mark.parametrize(
    ("name", "note"),
    [
        ("firms_archive.csv", "of 527 hot spots"),
        ("firms_7day_feed.csv.gz", "2020-10-03, ends early"),
        ("hms_2021-12_2022-07.csv.gz", "3 (2022-07-05, 2022-07-07, 2022-07-08)"),
    ],
)
def test_real_downloads(shared_data, name, note, tmp_path):
    path, cells = shared_data / "fire" / "detections" / name, 20
    if name.startswith("hms"):  # the season's last weeks, and only their large fires
        header, *rows = gzip.decompress(path.read_bytes()).splitlines(keepends=True)
        path, cells = tmp_path / "hms.csv", 500
        path.write_bytes(b"".join([header, *rows[-100_000:]]))
    data = weeks_in(path, "detections", min_cells=cells)
    assert note in " ".join(data.notes)
    assert all(week.fire.shape == (7, 64, 64) and (week.fire[0] == 1).any() for week in data.train + data.test)
