"""Hot spots and perimeters as agencies give them out, read for whole fires."""

import json

import numpy as np
import pandas as pd
import pytest

from app.common.errors import InputError
from app.config.fire import FireDataOptions
from datamodules.fire.perimeters import read_perimeters
from datamodules.fire.whole import HotSpotFile
from tests.helpers.fires import EAST, front, hours, only_fire, saved

pytest.importorskip("rasterio"), pytest.importorskip("pyproj")


@pytest.mark.parametrize(
    ("names", "km"),
    [
        *(({"satellite": name}, 1.0) for name in ("T", "A", "AQUA_M-T", "Terra")),
        *(({"satellite": name}, 0.375) for name in ("N", "1", "N21", "NPP-375D", "JPSS-2", "")),
        ({"satellite": "NOAA-19"}, 1.1),
        ({"satellite": "mine", "instrument": "VIIRS"}, 0.375),
    ],
    ids=str,
)
def test_a_pixel_has_its_instruments_size(tmp_path, names, km):
    assert only_fire(saved(tmp_path, front(1).assign(**names)))[0].passes.pixel * 0.375 == pytest.approx([km, km])


@pytest.mark.parametrize(
    ("satellite", "reason"),
    [
        *((name, "from geostationary") for name in ("G19", "Met9", "Him9", "MSG-03", "GOES-East")),
        *((name, f"from {name}, for which no column") for name in ("L8", "Sentinel-2A")),
    ],
)
def test_other_instruments_are_left_out_and_counted(tmp_path, satellite, reason):
    other = front(3, ("1500",), satellite)
    fire, notes = only_fire(saved(tmp_path, front(2), other))
    assert list(hours(fire)) == [9.5, 20.5, 33.5, 44.5] and fire.last_day == fire.first_day + 1
    assert f"Kept 20 of 35 hot spots. Left out: 15 {reason}" in " ".join(notes)
    with pytest.raises(InputError, match=reason):
        only_fire(saved(tmp_path, other))


def test_a_file_that_holds_an_error_is_named_and_its_day_is_unobserved(tmp_path):
    for day in (0, 2):
        front([day]).to_csv(tmp_path / f"{day}.csv")
    (tmp_path / "1.csv").write_text("Exceeding allowed transaction limit.")
    fire, notes = only_fire(tmp_path)
    assert "1.csv" in notes[0] and "transaction limit" in notes[0]
    assert list(hours(fire)) == [9.5, 20.5, 57.5, 68.5]


@pytest.mark.parametrize(
    ("title", "form", "zone", "columns"),
    [
        ("acq_date", "%Y-%m-%d %H:%M:%S", "UTC", {}),
        ("ACQ_DATETIME", "%Y-%m-%dT%H:%M:%SZ", "UTC", {}),
        ("timestamp", "%Y-%m-%dT%H:%M:%S%z", "Etc/GMT-10", {}),  # the local date is the next one in the evening
        ("timestamp", "%Y-%m-%d %H:%M%z", "Etc/GMT+11", {}),
        ("Seen at", "%d %b %Y %I:%M %p", "UTC", {"date": "seen at"}),
    ],
)
def test_a_date_and_a_time_in_one_column(tmp_path, title, form, zone, columns):
    table = front()
    moments = pd.to_datetime(table.pop("acq_date") + table.pop("acq_time"), format="%Y-%m-%d%H%M", utc=True)
    table[title] = moments.dt.tz_convert(zone).dt.strftime(form)
    found = only_fire(saved(tmp_path, table), columns=columns)[0]
    expected = only_fire(saved(tmp_path, front()))[0]
    assert found.name == expected.name and np.array_equal(found.spot_times, expected.spot_times)


@pytest.mark.parametrize(
    ("columns", "message"),
    [({}, "no time of day"), ({"time": "clock"}, "a column for time"), ({"hour": "clock"}, "hour is none of")],
)
def test_midnight_beside_every_date_is_no_time_and_named_columns_must_exist(tmp_path, columns, message):
    table = front().drop(columns="acq_time")
    table["acq_date"] += " 00:00:00"
    with pytest.raises(InputError, match=message):
        only_fire(saved(tmp_path, table), columns=columns)


def events(folder, *tables, **options):
    file = HotSpotFile(saved(folder, *tables), FireDataOptions(link_distance=4, link_days=4, **options))
    return [len(event.spots) for event in file.events], " ".join(file.notes)


def test_a_few_wide_pixels_are_no_fire(tmp_path):
    wide = front(1, ("0820",), north=42.0).assign(scan=0.75, track=0.7)
    wide["latitude"] = 42 + 2 * (wide["latitude"] - 42)
    assert events(tmp_path, front(), wide)[0] == [40]
    assert events(tmp_path, front(), wide, min_spots=1)[0] == [40, 5]


@pytest.mark.parametrize(("satellite", "km"), [("N20", 0.7), ("Aqua", 1.4)])
def test_a_source_that_never_moves_is_left_out_and_named(tmp_path, satellite, km):
    flare = front(7, ("0930",), satellite).assign(scan=km, track=km)
    scatter = np.random.default_rng(0).normal(0, 0.45 * km / 0.375, (2, len(flare)))
    flare = flare.assign(latitude=43 + 0.0034 * scatter[0], longitude=-120 + EAST * scatter[1])
    sizes, notes = events(tmp_path, front(7), flare)
    assert sizes == [70] and "1 stay in one place" in notes
    assert sorted(events(tmp_path, front(7), flare, screen=False)[0]) == [35, 70]


@pytest.mark.parametrize("bearing", [0, 0.3, 2])
def test_a_streak_in_one_pass_is_left_out_but_a_long_ragged_front_stays(tmp_path, bearing):
    def line(roughness):
        along = np.arange(-30, 30) * 1.1
        cells = (along + 1j * np.random.default_rng(0).normal(0, roughness, 60)) * np.exp(1j * bearing)
        place = {"latitude": 40.0068 + 0.00337 * cells.imag, "longitude": -120 + EAST * cells.real}
        return pd.DataFrame(place).assign(acq_date="2024-07-04", acq_time="2030", satellite="N")

    sizes, notes = events(tmp_path, front(), line(0.05))
    assert 38 <= sizes[0] <= 40 and "in straight streaks" in notes  # it crosses the fire
    assert events(tmp_path, front(), line(1.2))[0] == events(tmp_path, front(), line(0.05), screen=False)[0] == [100]


def feature(west=-120.0, side=0.1, **properties):
    ring = [[west, 40], [west + side, 40], [west + side, 40 + side], [west, 40]]
    return {"properties": properties, "geometry": {"type": "Polygon", "coordinates": [ring]}}


def perimeters(folder, *features):
    (folder / "mapped.geojson").write_text(json.dumps({"features": features}))
    notes = []
    return read_perimeters(folder / "mapped.geojson", notes), notes


@pytest.mark.parametrize(
    ("later", "earlier", "side"),
    [
        ("2024-07-04T21:00:00Z", "2024-07-04T03:00:00Z", 0.3),
        ("2024-07-04T20:00:00-07:00", "2024-07-05T01:00:00Z", 0.3),
        ("2024-07-04", "2024-07-04", 0.1),  # only their sizes tell
    ],
)
def test_the_later_perimeter_is_kept_whatever_their_order(tmp_path, later, earlier, side):
    both = feature(side=0.2, fire="Elm", date=later), feature(side=side, fire="Elm", date=earlier)
    for features in (both, both[::-1]):
        assert [each.geometry for each in perimeters(tmp_path, *features)[0]] == [both[0]["geometry"]]


def test_one_name_in_two_places_or_two_years_is_several_fires(tmp_path):
    dated = [(-120, "2024-07-04"), (-118, "2024-07-05"), (-120, "2023-07-04"), (-120.05, "2024-07-02")]
    found = perimeters(tmp_path, *(feature(west, fire="Elm", date=date) for west, date in dated))[0]
    assert [str(np.datetime64(each.day, "D")) for each in found] == ["2023-07-04", "2024-07-04", "2024-07-05"]


def test_the_fields_of_wfigs_are_read_and_a_null_geometry_is_counted(tmp_path):
    native = feature(poly_IncidentName="Elm", poly_PolygonDateTime=None, poly_DateCurrent=1720116000000)
    (found,), notes = perimeters(tmp_path, native, native | {"geometry": None})
    assert (found.name, found.time) == ("Elm", 19908.75) and notes[0].endswith("no geometry: 1.")
    with pytest.raises(InputError, match=r"feature 2, cannot be read\. Give a polygon"):
        perimeters(tmp_path, native, feature(fire="Ash"))
