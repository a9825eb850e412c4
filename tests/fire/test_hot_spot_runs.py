"""--config fires, from made-up hot spots to a run's files."""

import json
import zipfile
from types import SimpleNamespace

import numpy as np
import pandas as pd
import pytest
from scipy import ndimage

from app import check, fit, infer, simulate
from app.common.errors import InputError
from app.config.fire import FireDataOptions
from app.fire import maps
from app.fire.forecast import forecasts, usual_passes
from app.fire.maps import fire_warnings
from app.fire.model import SpreadModel
from app.fire.network import INTERIOR
from app.fire.parameters import FireParameters
from app.fire.problem import HotSpotProblem
from app.fire.training import StochasticEM
from app.reports.page import read_history
from datamodules.fire.selection import split, varied_fires
from datamodules.fire.whole import HotSpotFile
from tests.helpers.fires import BUNDLED, EAST, LAW, front, geotiff, hours, only_fire, saved, weeks_in

rasterio, pyproj = pytest.importorskip("rasterio"), pytest.importorskip("pyproj")
QUICK = ["wandb.mode=disabled", "output={effort: 0.01, report: false}", "fire.pictures=0", "data.fire.margin=3"]


def week(path, encoding=None):
    data = weeks_in(path, "detections", encoding=encoding, min_cells=5, link_days=4)
    return data.train[0].fire, " ".join(data.notes)


def run(command, out, *settings):
    return command.main(["--config", "fires", f"out={out}", *QUICK, *settings])


def test_infer_maps_every_day_and_those_to_come(tmp_path):
    path = saved(tmp_path, front(9), front(2, north=41.0))
    settings = ["fire.pictures=1", "output.report=true", "data.fire.min_cells=10"]
    assert run(infer, tmp_path / "run", f"data.path={path}", *settings) == 0
    name, dates = "2024-07-01_40.0068N_120.0000W", [f"2024-07-{day:02d}" for day in range(1, 13)]
    maps = {}
    for kind in ("reached", "detection", "arrival"):
        with rasterio.open(tmp_path / "run" / "maps" / f"{name}_{kind}.tif") as image:
            assert list(image.descriptions) == (["median", "5%", "95%"] if kind == "arrival" else dates)
            project, maps[kind] = pyproj.Proj(image.crs.to_wkt()), image.read()
            first, last, behind = (image.index(*project(-120 + EAST * cells, 40.005)) for cells in (2.5, 6.5, -6))
    assert (np.diff(maps["reached"], axis=0) >= 0).all()
    assert maps["reached"][3][first] > 0.5 > maps["reached"][3][last] and maps["reached"][8][last] > 0.8
    assert maps["reached"][8][behind] < 0.1 and np.isnan(maps["arrival"][0][behind])
    assert maps["detection"][9][last] > 3 * maps["detection"][9][first] > 0
    median, early, late = maps["arrival"][:, *last]
    assert early <= median <= late and 5 < median < 8

    features = json.loads((tmp_path / "run" / "perimeters.geojson").read_text())["features"]
    assert [each["properties"]["date"] for each in features] == dates * 2  # the fire that died is followed too
    assert features[8]["properties"]["area_km2"] == pytest.approx(
        (maps["reached"][8] >= 0.5).sum() * 0.375**2, abs=0.01
    )
    west, south, east, north = rasterio.features.bounds(features[8]["geometry"])
    # The cell of an outermost hot spot burns only in part, so the outline may pass on either side of it.
    assert (west, east) == pytest.approx((-120, -120 + 8 * EAST), abs=1.5 * EAST) and 39.98 < south < north < 40.03
    areas = pd.read_csv(tmp_path / "run" / "areas.csv")[:12]
    assert list(areas["forecast"]) == [0] * 9 + [1] * 3 and list(areas["expected_hot_spots"].isna()) == [1] + [0] * 11
    assert areas["hot_spots"][3:9].between(areas["hot_spots_lower"][3:9], areas["hot_spots_upper"][3:9]).all()
    assert 3 < areas["expected_hot_spots"][9] < 30
    assert "data:image/png" in (tmp_path / "run" / "report.html").read_text()


def test_an_outline_that_is_cut_at_the_antimeridian_keeps_the_right_hand_rule(tmp_path):
    fire = only_fire(saved(tmp_path, front(1, west=179.999)))[0]
    reached = np.zeros((1, *fire.shape))
    reached[0, 5:-5, 5:-5] = 1
    reached[0, 8:10, 7:9] = 0  # a hole, west of the cut
    days = pd.DataFrame({"fire": ["a"], "date": "2024-07-01", "forecast": 0})
    (feature,) = maps.outlines(SimpleNamespace(fire=fire, reached=reached, days=days))
    polygons = sorted(json.loads(json.dumps(feature))["geometry"]["coordinates"], key=len)
    areas = [
        [pyproj.Geod(ellps="WGS84").polygon_area_perimeter(*np.transpose(ring))[0] for ring in each]
        for each in polygons
    ]
    assert [np.sign(each).tolist() for each in areas] == [[1], [1, -1]]
    assert sum(map(sum, areas)) / 1e6 == pytest.approx(feature["properties"]["area_km2"], rel=0.001)


def test_an_old_fire_whose_chains_disagree_at_the_edge_is_warned_of(tmp_path, monkeypatch):
    def stuck(fire, *settings):
        draws = np.full((192, *fire.shape), np.inf, np.float32)
        draws[:, *fire.spots.place.astype(int).T] = 0.5
        draws[96:, 1 : fire.shape[0] // 2] = 0.5  # half burn all the north
        return draws

    monkeypatch.setattr(maps, "draw_ignitions", stuck)
    assert run(infer, tmp_path / "run", f"data.path={saved(tmp_path, ring(1))}", "data.fire.link_distance=5") == 0
    warnings = (tmp_path / "run" / "warnings.txt").read_text()
    assert "still disagree" in warnings and "edge of the grid" in warnings and "before the file began" in warnings


def test_simulations_that_miss_the_files_own_counts_are_warned_of():
    def warnings(simulated, days):
        fire = {"disagreement": 0, "edge": 0, "ongoing": False, "days": 1, "simulated": simulated, "seen": 100}
        return " ".join(fire_warnings([fire] * days))

    assert "0.40 times" in warnings(40, 10) and "3.00 times" in warnings(300, 10)
    assert warnings(120, 10) == warnings(40, 2) == ""


def test_a_forecast_reads_nothing_of_its_own_day(tmp_path):
    def third_day(table):
        fire = only_fire(saved(tmp_path, table))[0]
        return list(forecasts(fire, LAW, 1, np.random.default_rng(0)))[1].detection

    others = front([2], times=("1010", "2200"), satellite="N20", west=-120 - EAST)
    assert np.array_equal(third_day(front(2)), third_day(pd.concat([front(2), others])))


def test_a_forecast_cannot_tell_from_its_grid_where_the_fire_will_go(tmp_path):
    def ground(table):
        known = only_fire(saved(tmp_path, table), link_distance=8)[0].before(2)
        cells = np.argwhere(SpreadModel(known, FireParameters()).ground.reshape(known.shape))
        return known.shape, cells - known.spots.place[0]

    (small, before), (large, after) = ground(front(3)), ground(pd.concat([front(3), front([3], west=-119.94)]))
    assert large[1] > small[1] + 10 and before == pytest.approx(after)


def test_the_grid_has_room_for_a_fast_fire_to_run_on(tmp_path):
    """Its front goes 8 km in a day, which is more than the margin."""
    fronts = [front([day // 3], west=-120 + 7 * EAST * day) for day in range(6)]
    fire = only_fire(saved(tmp_path, *fronts), link_distance=4)[0]
    ahead = fire.shape[1] - fire.spots.place[:, 1].max()
    assert ahead > 16 + 2 * 21 and SpreadModel(fire, LAW).ground.reshape(fire.shape)[fire.shape[0] // 2, -3] == 1


def test_a_fit_learns_from_small_fires_single_satellites_and_cut_records(tmp_path):
    pairs = [
        front(3, times, name, north) for north in (36, 37, 38) for times, name in ((["0930"], "N"), (["2100"], "N20"))
    ]
    old = [ring(range(2, 5), north) for north in (41, 42, 43)]
    small = [front(1, north=north)[:2] for north in (30, 31, 32, 33)]
    file = HotSpotFile(saved(tmp_path, *pairs, *old, *small), FireDataOptions(min_cells=10, link_distance=5))
    fires = varied_fires(file, file.events, [(30, -120)], 0)
    assert [len(set(fire.passes.satellite)) for fire in fires[:3]] == [2, 2, 1]
    assert {round(fire.centre[0]) for fire in fires if fire.entry == np.inf} <= {31, 32, 33}
    assert sum(len(fire.spots) == 2 for fire in fires) in (2, 3) and [fire.ongoing for fire in fires[-2:]] == [True] * 2


def ring(days, north=40.0):
    """Four fronts, eight cells from their middle."""
    sides = [(8, 0), (-8, 0), (0, 8), (0, -8)]
    return pd.concat([front(days, north=north + 0.0034 * up, west=-120 + EAST * right) for up, right in sides])


def test_a_fire_in_patches_on_the_first_day_is_ongoing(tmp_path):
    path = saved(tmp_path, ring(2), ring([1], north=41.0), front(2, north=42.0))
    file = HotSpotFile(path, FireDataOptions(min_cells=5, link_distance=5))
    assert [event.is_ongoing() for event in file.events] == [True, False, False]
    old = BUNDLED.fuelled(file.fire(file.events[0]))
    fuel = old.fuel[0, :, 0].reshape(old.shape)
    assert fuel[*old.spots.place.mean(0).astype(int)] < 1 and fuel[3, 3] == 1
    cut = file.fire(file.cut(file.events[0], file.first_day + 1, 7))
    assert cut.ongoing and list(hours(cut)) == [9.5, 20.5] and len(cut.spots.place) == 40


def test_a_fit_on_covariates_and_perimeters_gives_a_checkpoint_that_infer_uses(tmp_path, monkeypatch, capsys):
    monkeypatch.setattr(HotSpotProblem, "least_mapped", 1)
    monkeypatch.setattr(StochasticEM, "mapped_effort", 0.01)
    patches = [front(2, north=37.0, west=-120 + 6 * EAST * each) for each in range(3)]
    path = saved(tmp_path, front(4), *patches, front(3, north=35.0))
    box = [[-120.005, 34.995], [-119.985, 34.995], [-119.985, 35.02], [-120.005, 35.02], [-120.005, 34.995]]
    feature = {"properties": {"date": "2024-07-05"}, "geometry": {"type": "Polygon", "coordinates": [box]}}
    (tmp_path / "mapped.json").write_text(json.dumps({"features": [feature]}))
    slope = geotiff(tmp_path / "slope.tif", np.random.default_rng(0).random((1, 800, 100)))
    settings = [f"data.path={path}", "data.fire.min_cells=5", f"data.fire.rasters=[{slope}]"]
    training = ["training.rounds=3", f"data.fire.perimeters={tmp_path / 'mapped.json'}", "data.fire.split=none"]
    assert run(fit, tmp_path / "fit", *settings, *training) == 0
    notes = capsys.readouterr().err
    assert "began near a perimeter: 1" in notes and "do not act" not in notes
    weights = json.loads((tmp_path / "fit" / "weights.json").read_text())
    assert weights["swept"] != BUNDLED.swept.tolist() and list(weights["effects"]) == [INTERIOR, "slope"]

    settings += [f"checkpoint={tmp_path}/fit/checkpoints/last.ckpt", "data.fire.bounds=[-121,36,-119,38]"]
    assert run(infer, tmp_path / "infer", *settings, "inference.particles=7") == 0
    assert "do not act" in capsys.readouterr().err
    used = pd.read_csv(tmp_path / "infer" / "parameters.csv", index_col="name")["estimate"]
    assert float(f"{used['effect_slope']:.6g}") == weights["effects"]["slope"] != 0
    assert run(infer, tmp_path / "bad", *settings, "data.fire.rasters=[]") == 2 and not (tmp_path / "bad").exists()
    assert "fitted with slope" in capsys.readouterr().err


def test_a_fit_that_is_stopped_resumed_and_extended_repeats_an_unbroken_one(tmp_path, capsys):
    path = saved(tmp_path, front(3), front(2, north=37.0))
    settings = [f"data.path={path}", "data.fire.min_cells=5", "data.fire.split=none"]
    assert run(fit, tmp_path / "whole", *settings, "training.rounds=7") == 0
    assert run(fit, tmp_path / "parts", *settings, "training.rounds=6", "trainer.max_time={seconds: 0}") == 1
    assert run(fit, tmp_path / "parts", *settings, "training.rounds=6", "resume=true") == 0
    early = (tmp_path / "parts" / "weights.json").read_text()
    assert run(fit, tmp_path / "parts", *settings, "training.rounds=7", "resume=true") == 0
    whole, parts = ((tmp_path / name / "weights.json").read_text() for name in ("whole", "parts"))
    assert whole == parts != early
    assert len(read_history(tmp_path / "parts")["parameters/creep"]) == 7
    saved(tmp_path, front(4), front(2, north=37.0))
    assert run(fit, tmp_path / "parts", *settings, "training.rounds=8", "resume=true") == 2
    assert "differ from those" in capsys.readouterr().err


def test_simulated_hot_spots_lie_on_ground_that_had_ignited_at_real_passes(tmp_path):
    path = saved(tmp_path, front(3), front(3, ("2100",), "Aqua"))
    assert run(simulate, tmp_path / "run", f"data.path={path}", "data.fire.min_cells=30") == 0
    table = pd.read_csv(tmp_path / "run" / "hot_spots.csv")
    passes = {("suomi-npp", "VIIRS", 930), ("suomi-npp", "VIIRS", 2030), ("aqua", "MODIS", 2100)}
    assert set(zip(table["satellite"], table["instrument"], table["acq_time"], strict=True)) <= passes
    with rasterio.open(next((tmp_path / "run" / "truth").iterdir())) as image:
        places = pyproj.Proj(image.crs.to_wkt())(table["longitude"], table["latitude"])
        earliest = ndimage.minimum_filter(np.nan_to_num(image.read(1), nan=np.inf), 5)
        ignited = earliest[rasterio.transform.rowcol(image.transform, *places)]
    days = pd.to_datetime(table["acq_date"]).dt.day - 1 + table["acq_time"] // 100 / 24 + table["acq_time"] % 100 / 1440
    assert (ignited <= days).mean() > 0.95
    assert check.main(["--config", str(tmp_path / "run" / "fit.yaml"), "data.fire.min_cells=5"]) == 0


@pytest.mark.parametrize(
    ("command", "setting", "message"),
    [
        (infer, "data.path=null", "data.path is not set"),
        (infer, "data.fire.min_cells=999", "no fire to follow"),
        (infer, "data.fire.bounds=[1,2]", "four numbers"),
        (infer, "data.fire.rasters=[absent.tif]", "cannot be read as a GeoTIFF"),
        (fit, "data.fire.perimeters=absent.json", "cannot be read"),
        (fit, "resume=true", "holds no checkpoint"),
        (fit, "training.starts=3", "one start"),
        (simulate, "data.path=absent.csv", "does not exist"),
    ],
)
def test_bad_input_gets_one_message_and_leaves_nothing(command, setting, message, tmp_path, capsys):
    assert run(command, tmp_path / "run", f"data.path={saved(tmp_path, front())}", setting) == 2
    assert message in capsys.readouterr().err and not (tmp_path / "run").exists()


def test_only_the_passes_that_took_place_are_results(tmp_path):
    """Suomi NPP is out on the second day, and the file ends after the third day's night pass."""
    suomi = pd.concat([front([0]), front([2], times=("0930",))])
    fire, notes = only_fire(saved(tmp_path, suomi, front(2, ("2200",), "N20")))
    assert list(hours(fire)) == [9.5, 20.5, 22, 46, 57.5]
    assert "No rows from suomi-npp, and so no result from it, on days when others have some: 2024-07-02." in notes
    start = fire.midnight(fire.last_day + 1)
    cut_short, whole = (usual_passes(fire.passes, start, back, 2, fire.passes.time[-1]) for back in (0, 1))
    assert (cut_short.time - start) * 24 == pytest.approx([9.5, 21.5, 33.5, 45.5])
    assert (whole.time - start) * 24 == pytest.approx([22, 46])


def test_a_pass_is_known_from_other_rows_nearby_and_a_silent_day_is_blank(tmp_path):
    near, far = front([1], ("1100",), north=42.0)[:1], front([1], ("1500",), north=10.0)[:1]
    fire, _ = only_fire(saved(tmp_path, front([0, 3]), near, far))
    assert list(hours(fire)) == [9.5, 20.5, 35, 59, 81.5, 92.5]
    assert list(np.bincount(fire.spots.overpass)) == [5, 5, 0, 0, 5, 5]


def test_weeks_leave_out_what_was_not_seen_and_say_what_they_cut(tmp_path):
    fire, notes = week(saved(tmp_path, front([0, 1, 3, 4]), front(5, ("2120",), "N20"), front([5], ("0930",))))
    assert [day.min() < 0 for day in fire] == [False, False, True, False, False, True, True]
    assert "none from suomi-npp are unobserved: 2024-07-03" in notes and "ends early" in notes
    notes = week(saved(tmp_path, front(9, ("0020", "2300"))))[1]
    assert "burn on after their first 7 days" in notes and "fall on two UTC days" in notes


def test_a_modis_pixel_covers_its_own_ground(tmp_path):
    table = front(5, ("2100",), "Aqua").assign(acq_date="2024-07-01", scan=1.5, track=1.2)
    table["latitude"], table["longitude"] = (
        40 + (table["latitude"] - 40) / 0.375,
        (table["longitude"] + 120) / 0.375 - 120,
    )
    assert 13**2 <= week(saved(tmp_path, table))[0][0].sum() <= 14**2  # 5 km is 13.3 cells
    fire = only_fire(saved(tmp_path, table))[0]
    assert fire.spots.size[0] * 0.375 == pytest.approx([1.2, 1.5]) and fire.passes.pixel * 0.375 == pytest.approx(1)


def test_archives_json_and_code_pages_give_the_same_fire(tmp_path):
    table = front()
    with zipfile.ZipFile(tmp_path / "both.zip", "w") as archive:
        for name, text in (
            ("a.csv", table[:20].to_csv()),
            ("b.json", table[20:].to_json(orient="records")),
            ("Readme.txt", "-"),
        ):
            archive.writestr(name, text)
    points = [
        {"geometry": {"coordinates": [row.pop("longitude"), row.pop("latitude")]}, "properties": row}
        for row in table.to_dict("records")
    ]
    (tmp_path / "points.geojson").write_text(json.dumps({"features": points}))
    table.assign(place="\u5c71\u706b\u4e8b\u3001").to_csv(tmp_path / "japan.csv", encoding="cp932")
    expected, cells = only_fire(saved(tmp_path, table))[0], week(tmp_path / "spots.csv")[0]
    for name in ("both.zip", "points.geojson", "japan.csv"):
        assert only_fire(tmp_path / name, "cp932")[0].spots.place == pytest.approx(expected.spots.place)
        assert np.array_equal(week(tmp_path / name, "cp932")[0], cells)
    with pytest.raises(InputError, match="no time of day"):
        only_fire(saved(tmp_path, table.drop(columns="acq_time")))


def test_held_out_fires_lie_apart_from_those_trained_on(tmp_path):
    options = FireDataOptions(min_cells=5, test_share=0.5)
    events = HotSpotFile(saved(tmp_path, *(front(1, north=north) for north in np.arange(38, 46, 0.25))), options).events
    train, test = ([event.centre[0] for event in side] for side in split(events, [], options, 0, []))
    assert len(test) == 16 and len(train) > 8 and np.abs(np.subtract.outer(train, test)).min() * 111 > 36
