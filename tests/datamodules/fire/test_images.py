import numpy as np
import pytest

from app.common.errors import InputError
from datamodules.fire import wildfirespreadts
from tests.helpers.fires import weeks_in

rasterio, h5py, pyproj = (pytest.importorskip(name) for name in ("rasterio", "h5py", "pyproj"))


def image(day, bands=23, shape=(12, 15)):
    """`day` fire pixels in the top row of the 8 x 8 centre crop, and one in the image's corner."""
    values = np.random.default_rng(day).normal(2000, 500, (bands, *shape)).astype(np.float32)
    values[-1] = np.nan
    values[-1, 2, 3 : 3 + day], values[-1, 0, 0] = 18, 2142
    return values


def write(path, values):
    path.parent.mkdir(parents=True, exist_ok=True)
    grid = {"crs": "EPSG:32610", "transform": rasterio.Affine(375, 0, 600000, 0, -375, 4260000)}
    with rasterio.open(path, "w", "GTiff", *values.shape[:0:-1], len(values), dtype="float32", **grid) as file:
        file.write(values)


@pytest.fixture
def fire(tmp_path):
    folder = tmp_path / "data" / "2020" / "fire_1"
    for day in range(1, 6):
        write(folder / f"2020-07-0{day}{'_a' * (day == 2)}.tif", image(day))
    return folder


@pytest.fixture
def load(tmp_path):
    def run(path=tmp_path / "data", **options):
        options = {"crop": 8, "days": 5, "cache_folder": str(tmp_path / "cache"), **options}
        return weeks_in(path, "wildfirespreadts", **options)

    return run


def counts(week):
    return [int(day.sum()) if day.min() >= 0 else None for day in week.fire]


def test_the_crop_its_place_and_the_offset(fire, load):
    week = load().train[0]
    assert (week.name, week.start, counts(week)) == ("2020_fire_1", "2020-07-01", [1, 2, 3, 4, 5])
    assert week.transform == (375, 0, 601125, 0, -375, 4259250) and week.covariates.shape == (5, 6, 8, 8)
    assert counts(load(fire, offset=2).train[0]) == [3, 4, 5, None, None]


def test_a_scale_and_an_offset_are_applied(fire, load):
    plain = load().standardisation["mean"]
    for path in fire.iterdir():
        with rasterio.open(path, "r+") as file:
            file.scales, file.offsets = [0.5] + [1] * 22, [7] + [0] * 22
    assert load(cache=False).standardisation["mean"] == pytest.approx([plain[0] / 2 + 7, *plain[1:]])


def test_hdf5_gives_the_same_week_as_geotiffs(fire, load, tmp_path):
    path = tmp_path / "other" / "2020" / "fire_1.hdf5"
    path.parent.mkdir(parents=True)
    with h5py.File(path, "w") as file, rasterio.open(fire / "2020-07-01.tif") as first:
        data = file.create_dataset("data", data=np.nan_to_num([image(day) for day in range(1, 6)]))
        data.attrs.update(img_dates=[f"2020-07-0{day}.tif" for day in range(1, 6)], lnglat=first.lnglat())
    expected, week = load().train[0], load(tmp_path / "other").train[0]
    assert week.name == expected.name and week.transform == pytest.approx(expected.transform, abs=1)
    assert np.array_equal(week.fire, expected.fire) and np.array_equal(week.covariates, expected.covariates)
    path.write_bytes(path.read_bytes()[:3000])
    with pytest.raises(InputError, match=r"fire_1\.hdf5: it is truncated"):
        load(path)


@pytest.mark.parametrize(
    ("spoil", "message"),
    [
        (lambda path: path.write_bytes(path.read_bytes()[:-10]), "truncated"),
        (lambda path: path.write_text("<html>"), "not a GeoTIFF"),
        (lambda path: write(path, image(3, bands=22)), "22 bands"),
        (lambda path: write(path, image(3, shape=(7, 15))), "smaller than"),
        (lambda path: write(path, image(3, shape=(13, 15))), "grid differs"),
        (lambda path: path.unlink(), "no image for"),
    ],
)
def test_a_bad_day_is_named_and_unobserved_or_refused(fire, load, spoil, message):
    load()  # the cache must not hide the change
    spoil(fire / "2020-07-03.tif")
    data = load()
    assert counts(data.train[0]) == [1, 2, None, 4, 5] and (data.train[0].covariates[2, 3:] == 1).all()
    assert any(message in note and "2020-07-03" in note for note in data.notes)
    with pytest.raises(InputError, match=message):
        load(bad_files="refuse")


def test_the_filter_counts_each_condition(fire, load, tmp_path):
    write(fire / "2020-07-01.tif", image(0))
    (fire.parent / "fire_2").mkdir()
    with pytest.raises(
        InputError, match=r"Of 2 fires, 1 had no fire on the first day; 0 had fire on fewer.*1 had an empty"
    ):
        load()
    assert counts(load(filtered_area="image").train[0]) == [0, 2, 3, 4, 5]
    (tmp_path / "nothing").mkdir()
    with pytest.raises(InputError, match="holds no fires"):
        load(tmp_path / "nothing")


def test_the_cache_is_used_survives_damage_and_stays_out_of_the_data(fire, load, tmp_path, monkeypatch):
    expected = load().train[0]
    (entry,) = (tmp_path / "cache").iterdir()
    entry.write_bytes(entry.read_bytes()[:100])
    assert counts(load().train[0]) == counts(expected)
    assert "inside the data folder" in load(cache_folder=str(fire / "cache")).notes[0]
    assert len(list(fire.iterdir())) == 5
    monkeypatch.setattr(wildfirespreadts, "_read_geotiffs", lambda *_: pytest.fail("the images were read again"))
    week = load().train[0]
    assert np.array_equal(week.covariates, expected.covariates) and week.transform == expected.transform


def test_real_geotiffs(shared_data, load):
    folder = shared_data / "fire" / "wildfirespreadts"
    week = load(folder, crop=64, days=11).train[0]
    assert counts(week) == [4, 0, 16, 9, 0, 0, 0, 0, 25, 0, 0] and np.isfinite(week.covariates).all()
    with pytest.raises(InputError, match="1 had no fire on the first day; 1 had fire on fewer than 2"):
        load(folder, crop=64, days=7, offset=4)


def test_hdf5_fires_stay_in_the_data_sets_one_zone(load, tmp_path):
    path = tmp_path / "data" / "2020" / "fire_2.hdf5"
    path.parent.mkdir(parents=True)
    with h5py.File(path, "w") as file:
        data = file.create_dataset("data", data=np.nan_to_num([image(day) for day in range(1, 6)]))
        data.attrs.update(img_dates=[f"2020-07-0{day}" for day in range(1, 6)], lnglat=(-105.0, 40.0))
    week = load().train[0]
    assert week.crs == "EPSG:32610" and week.transform[2] == pytest.approx(2_040_000, abs=5000)


def test_chosen_bands_have_their_directions_and_land_cover_encoded(fire, load):
    for day, path in enumerate(sorted(fire.iterdir()), 1):
        values = image(day)
        values[7], values[16] = (350, 10)[day % 2], (4, 12)[day == 1]
        write(path, values)
    means = load(bands=[7, 16]).standardisation["mean"]
    assert means[:2] == pytest.approx([np.sin(np.radians(10)) / 5, np.cos(np.radians(10))], abs=1e-6)  # float32
    assert means[2:] == pytest.approx([{4: 0.8, 12: 0.2}.get(kind, 0) for kind in range(1, 18)])
    assert len(load().standardisation["mean"]) == 3  # the cache keeps them apart
