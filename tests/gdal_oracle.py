"""Rasters made from a seed, and what GDAL says that any file holds. It imports nothing of ours.

No two cells of a raster have one value, so a cell is found again by its value, however it has been
cropped, flipped or turned on the way.
"""

from typing import Any, NamedTuple

import numpy as np
import rasterio
import rasterio.shutil
import rasterio.warp
import rioxarray
import xarray as xr
from rasterio import Affine

ROWS, COLS = 7, 9
SINUSOIDAL = "+proj=sinu +R=6371007.181 +units=m"
# A CRS, the x and y of a corner, and a cell's side.
PLACES = {
    "UTM": ("EPSG:32755", 612_000, 7_100_000, 30),
    "northing first": ("EPSG:3035", 4_100_000, 2_900_000, 100),
    "feet": ("EPSG:2263", 990_000, 200_000, 50),
    "polar": ("EPSG:3413", -100_000, 80_000, 25_000),
    "no code": (SINUSOIDAL, -1_111_950.5, 4_447_802.1, 926.625),
    "degrees": ("EPSG:4326", -71.3, 44.2, 1 / 120),
    "date line": ("EPSG:4326", 177.75, -12, 0.5),
    "0 to 360": ("EPSG:4269", 250, 40, 0.25),
}
_ORIGIN = {"longitude_of_projection_origin": 17.0, "latitude_of_projection_origin": 48.0}
_CONE = {"longitude_of_central_meridian": -96.0, "latitude_of_projection_origin": 38.0}
MAPPINGS = {
    "two parallels": ("lambert_conformal_conic", _CONE | {"standard_parallel": [33.0, 45.0]}),
    "one parallel": ("lambert_conformal_conic", _CONE | {"standard_parallel": 38.0}),
    "albers": ("albers_conical_equal_area", _CONE | {"standard_parallel": [29.5, 45.5]}),
    "equal area": ("lambert_azimuthal_equal_area", _ORIGIN),
    "equidistant": ("azimuthal_equidistant", _ORIGIN),
    "orthographic": ("orthographic", _ORIGIN),
    "stereographic": ("stereographic", _ORIGIN | {"scale_factor_at_projection_origin": 0.99}),
    "transverse": ("transverse_mercator", _CONE | {"scale_factor_at_central_meridian": 0.9996}),
    "mercator": ("mercator", {"longitude_of_projection_origin": 110.0, "standard_parallel": 20.0}),
    "cylinder": (
        "lambert_cylindrical_equal_area",
        {"longitude_of_central_meridian": 25.0, "standard_parallel": 30.0},
    ),
    "south pole": (
        "polar_stereographic",
        {
            "straight_vertical_longitude_from_pole": 40.0,
            "latitude_of_projection_origin": -90.0,
            "standard_parallel": -71.0,
        },
    ),
    "satellite": (
        "geostationary",
        {
            "longitude_of_projection_origin": -75.0,
            "latitude_of_projection_origin": 0.0,
            "perspective_point_height": 35_786_023.0,
            "sweep_angle_axis": "x",
        },
    ),
    "rotated pole": (
        "rotated_latitude_longitude",
        {"grid_north_pole_latitude": 39.25, "grid_north_pole_longitude": -162.0},
    ),
    "plain degrees": ("latitude_longitude", {}),
}
EARTHS = [
    {},
    {"earth_radius": 6_371_229.0},
    {"semi_major_axis": 6_370_000.0},
    {"semi_major_axis": 6_378_388.0, "inverse_flattening": 297.0},
    {"semi_major_axis": 6_378_137.0, "semi_minor_axis": 6_356_752.31414},
]
# A stored type, its lowest value here, and the no-data values that it may declare.
TYPES = [
    ("uint8", 130, (0, 255)),
    ("int16", -30, (-32768, -9999)),
    ("uint16", 40_000, (0, 65535)),
    ("int32", 70_000, (-9999,)),
    ("float32", -30, (np.nan, -9999, -3.4028234663852886e38, -999.9)),
    ("float64", 5, (np.nan, -9999, 1e20)),
]
# The third unpacks a real value to a no-data value of 0.
PACKINGS = [(1.0, 0.0), (0.02, 273.15), (0.5, -70.0), (-0.01, 0.0)]
DRIVERS = {
    "GTiff": ".tif",
    "netCDF": ".nc",
    "Zarr": ".zarr",
    "AAIGrid": ".asc",
    "VRT": ".vrt",
    "ENVI": ".bil",
    "HFA": ".img",
}
FORMATS = [*DRIVERS, "CF", "CF with WKT", "CF in Zarr"]
EDITS = {
    "whole": lambda data, y, x: data,
    "cropped": lambda data, y, x: data.isel({y: slice(2, None), x: slice(3, -1)}),
    "flipped": lambda data, y, x: data.isel({y: slice(None, None, -1)}),
    "mirrored": lambda data, y, x: data.isel({y: slice(1, None), x: slice(-2, None, -1)}),
    "thinned": lambda data, y, x: data.isel({y: slice(1, None, 2), x: slice(None, None, 3)}),
    "transposed": lambda data, y, x: data.isel({y: slice(1, None)}).transpose(..., x, y),
    "one row": lambda data, y, x: data.isel({y: [3]}),
    "chunked": lambda data, y, x: data.isel({x: slice(2, None)}).chunk(4),
}


class Cells(NamedTuple):
    """Flat arrays of each cell's centre and value, which is NaN in a gap."""

    crs: Any
    x: np.ndarray
    y: np.ndarray
    values: np.ndarray


class Source(NamedTuple):
    path: Any
    recipe: dict[str, Any]
    cells: Cells
    side: float  # of a cell, in the CRS's units
    step: float  # between its values
    values: np.ndarray  # (row, col), unpacked


def _pick(rng, choices):
    return list(choices)[rng.integers(len(choices))]


def gdal_name(path, variable):
    names = {".nc": f'NETCDF:"{path}":{variable}', ".zarr": f'ZARR:"{path}":/{variable}'}
    return names.get(path.suffix, str(path))


def cells_of(name, band=1):
    with rasterio.open(name) as file:
        stored = file.read(band, masked=True).astype(float).filled(np.nan)
        rows, cols = np.indices(stored.shape).reshape(2, -1)
        x, y = rasterio.transform.xy(file.transform, rows, cols)
        return Cells(file.crs, x, y, stored.ravel() * file.scales[0] + file.offsets[0])


def _by_gdal(path, driver, stored, no_data, packing, rng):
    place = _pick(rng, PLACES)
    crs, x, y, side = PLACES[place]
    plain = driver in ("AAIGrid", "ENVI", "Zarr")  # they hold no turned grid, or not every one
    lies = ["upright"] if plain else ["upright", "south up", "turned", "sheared"]
    angles = [-20, 35, 90, 160]
    if driver == "netCDF":  # GDAL reads back upside down any whose rows do not run southwards
        lies, angles = [lie for lie in lies if lie != "south up"], angles[:2]
    lie = _pick(rng, lies)
    transform = (
        Affine(side, 0, x, 0, -side, y)
        @ {
            "upright": Affine.identity(),
            "south up": Affine.scale(1, -1.5),
            "turned": Affine.rotation(_pick(rng, angles)),
            "sheared": Affine.shear(12, 0),
        }[lie]
    )
    first = path.with_name("first.tif")
    with rasterio.open(first, "w", "GTiff", COLS, ROWS, 1, crs, transform, stored.dtype) as file:
        file.nodata, (file.scales, file.offsets) = no_data, ([part] for part in packing)
        file.update_tags(AREA_OR_POINT=_pick(rng, ["Area", "Point"]))
        file.write(stored, 1)
    rasterio.shutil.copy(first, path, driver=driver)
    name = gdal_name(path, "Band1" if driver == "netCDF" else path.stem)
    return name, side, {"place": place, "lie": lie}


def _by_xarray(path, with_wkt, stored, no_data, packing, rng):
    """As a weather model writes: coordinates and CF's attributes, and no transform."""
    if with_wkt:
        place = _pick(rng, PLACES)
        crs, x, y, side = PLACES[place]
        crs = rasterio.CRS.from_user_input(crs)
        mapping = {"crs_wkt": crs.to_wkt()}
        kind = "latitude_longitude" if crs.is_geographic else "projected"
        units = "US_survey_foot" if place == "feet" else "m"
    else:
        place = _pick(rng, MAPPINGS)
        kind, parameters = MAPPINGS[place]
        mapping = {"grid_mapping_name": kind, **parameters, **_pick(rng, EARTHS)}
        x, y, side = (-8.0, 12.0, 0.25) if "latitude_longitude" in kind else (-4e5, 9e5, 12_000)
        units = _pick(rng, ["m", "km"])
        if units == "m" and "latitude_longitude" not in kind:
            mapping |= {"false_easting": 250_000.0, "false_northing": -40_000.0}
    marks = [{"standard_name": f"projection_{a}_coordinate", "units": units} for a in "yx"]
    names, per_unit = ("y", "x"), 1000 if units == "km" else 1
    if kind == "latitude_longitude":
        names, per_unit = _pick(rng, [("lat", "lon"), ("latitude", "longitude")]), 1
        marks = [{"units": "degrees_north"}, {"units": "degrees_east"}]
    elif kind == "rotated_latitude_longitude":
        names, per_unit = ("rlat", "rlon"), 1
        marks = [
            {"standard_name": f"grid_{n}", "units": "degrees"} for n in ("latitude", "longitude")
        ]
        marks = [mark | {"axis": axis} for mark, axis in zip(marks, "YX", strict=True)]
    down = _pick(rng, [-1, 1])
    lines = y + down * side * np.arange(ROWS), x + side * np.arange(COLS)
    coords = {n: (n, v / per_unit, m) for n, v, m in zip(names, lines, marks, strict=True)}
    if kind != "latitude_longitude" and rng.random() < 0.5:  # rough ones, for a quick plot
        lat, lon = np.meshgrid(np.arange(ROWS), np.arange(COLS), indexing="ij")
        coords["lat"] = names, 40 + 0.1 * lat + 0.01 * lon, {"units": "degrees_north"}
        coords["lon"] = names, 5 + 0.1 * lon - 0.01 * lat, {"units": "degrees_east"}
    attrs = {"grid_mapping": "projection"}
    attrs |= {} if packing == (1, 0) else {"scale_factor": packing[0], "add_offset": packing[1]}
    declared_by = _pick(rng, ["_FillValue", "missing_value"])
    gap = np.array(no_data, stored.dtype)
    classic = stored.dtype == "uint8"  # netCDF 3 has only signed types
    if classic:
        stored, gap, attrs = stored.view("int8"), gap.view("int8"), attrs | {"_Unsigned": "true"}
    variables = {
        "v": (names, stored, attrs | {declared_by: gap[()]}),
        "projection": ((), 0, mapping),
    }
    xr.Dataset(variables, coords, {"Conventions": "CF-1.8"}).to_netcdf(
        path,
        engine="scipy" if classic else "h5netcdf",
        encoding={} if declared_by == "_FillValue" else {"v": {"_FillValue": None}},
    )
    recipe = {"place": place, "lie": "upright", "units": units, "down": down, "mapping": mapping}
    return gdal_name(path, "v"), side, recipe


def generate(kind, seed, folder):
    """A small raster with three gaps, in a file of this kind."""
    rng = np.random.default_rng([FORMATS.index(kind), seed])
    dtype, lowest, gap_values = _pick(rng, TYPES)
    no_data, packing = _pick(rng, gap_values), _pick(rng, PACKINGS)
    stored = lowest + rng.permutation(ROWS * COLS).reshape(ROWS, COLS)
    stored = (stored + 0.25 * dtype.startswith("float")).astype(dtype)
    values = stored.astype(float) * packing[0] + packing[1]
    gaps = rng.choice(stored.size, 3, replace=False)
    stored.flat[gaps], values.flat[gaps] = no_data, np.nan
    path = folder / f"in{DRIVERS.get(kind, '.nc')}"
    if kind in DRIVERS:
        name, side, recipe = _by_gdal(path, kind, stored, no_data, packing, rng)
    else:
        name, side, recipe = _by_xarray(path, kind == "CF with WKT", stored, no_data, packing, rng)
    if kind == "CF in Zarr":  # which GDAL reads in its netCDF form
        copy, path = xr.load_dataset(path, decode_cf=False), path.with_suffix(".zarr")
        copy.to_zarr(path, zarr_format=_pick(rng, [2, 3]), consolidated=False)
    recipe |= {"name": name, "dtype": dtype, "no_data": no_data, "packing": packing}
    return Source(path, recipe, cells_of(name), side, abs(packing[0]), values)


def openers(source):
    """The ways in which a user makes an xarray object of the file."""
    path = source.path
    if path.suffix in (".nc", ".zarr"):
        how = {"engine": "zarr", "consolidated": False} if path.suffix == ".zarr" else {}
        return {
            "xarray": lambda: xr.load_dataset(path, **how),
            "xarray, all coordinates": lambda: xr.load_dataset(path, decode_coords="all", **how),
            "xarray, undecoded": lambda: xr.load_dataset(path, decode_cf=False, **how),
            "rioxarray": lambda: _by_rioxarray(source.recipe["name"]),
        }
    return {
        "rioxarray": lambda: _by_rioxarray(path),
        "rioxarray, masked": lambda: _by_rioxarray(path, masked=True),
        "rioxarray, unpacked": lambda: _by_rioxarray(path, mask_and_scale=True),
        "xarray": lambda: xr.load_dataset(path, engine="rasterio"),
    }


def _by_rioxarray(name, **how):
    with rioxarray.open_rasterio(name, **how) as opened:
        return opened.load()


def edited(data, edit):
    """An xarray object after one of `EDITS`, and how many cells it has left."""
    y, x = (next(d for d, n in data.sizes.items() if n == size) for size in (ROWS, COLS))
    data = EDITS[edit](data, y, x)
    return data, data.sizes[y] * data.sizes[x]


def assert_same_cells(found, source, count=ROWS * COLS):
    """`found` has `count` of the source's cells, each at its place and with its value or gap."""
    truth = source.cells
    assert len(found.values) == count, "cells were lost or added"
    assert found.crs, "the CRS was lost"
    x, y = np.array(rasterio.warp.transform(found.crs, truth.crs, found.x, found.y))
    east, north = x[:, None] - truth.x, y[:, None] - truth.y
    if truth.crs.is_geographic:
        east = (east + 180) % 360 - 180
    distance = np.hypot(east, north) / source.side
    assert distance.min(axis=1).max() < 1e-3, f"off by {distance.min(axis=1).max():.3g} cells"
    nearest = distance.argmin(axis=1)
    assert len(set(nearest)) == count, "two cells have one place"
    np.testing.assert_allclose(found.values, truth.values[nearest], 0, 0.02 * source.step)
