"""Reads population density from a GeoTIFF whose grid is in degrees of latitude and longitude."""

import logging
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from miniorbit.arrays import Floats
from miniorbit.errors import InputError

MAX_CELLS = 100_000_000
GEOGRAPHIC, PIXEL_IS_POINT, NO_DATA_TAG = 2, 2, 42113


class Raster(NamedTuple):
    """A population grid, with its north-west corner and the height and width of one cell."""

    values: Floats
    """Row 0 is in the north. Cells without data are 0."""
    north_deg: float
    west_deg: float
    height_deg: float
    width_deg: float


def read_raster(path: Path) -> Raster:
    """Read a GeoTIFF with one band of population density. This needs the `tifffile` package."""
    try:
        import tifffile
    except ImportError:
        raise InputError(
            f"{path}: reading it needs the geotiff extra: pip install 'tifffile[codecs]'"
        ) from None
    # tifffile warns about the no-data value in Gridded Population of the World (GPW) files.
    logging.getLogger("tifffile").setLevel(logging.CRITICAL)
    try:
        with tifffile.TiffFile(path) as file:
            return _read(path, file.pages[0], file.geotiff_metadata or {})
    except InputError:
        raise
    except OSError as error:
        raise InputError(f"{path}: {error.strerror}") from None
    except Exception as error:  # a damaged file can fail anywhere in the decoders
        raise InputError(f"{path}: cannot be read as a GeoTIFF: {error}") from None


def _read(path: Path, page: Any, geo: dict[str, Any]) -> Raster:
    if not {"ModelPixelScale", "ModelTiepoint"} <= geo.keys():
        raise InputError(f"{path}: does not say where on Earth it lies; it must be a GeoTIFF")
    if geo.get("GTModelTypeGeoKey") != GEOGRAPHIC:
        raise InputError(f"{path}: is in a map projection; convert it to degrees (EPSG:4326)")
    if len(page.shape) != 2 or page.size > MAX_CELLS:
        raise InputError(f"{path}: must have one band of at most {MAX_CELLS:,} cells")
    width, height = geo["ModelPixelScale"][:2]
    column, row, _, longitude, latitude = geo["ModelTiepoint"][:5]
    half = 0.5 if geo.get("GTRasterTypeGeoKey") == PIXEL_IS_POINT else 0
    north, west = latitude + (row + half) * height, longitude - (column + half) * width
    if min(width, height) <= 0 or north > 90 + height or north - height * page.shape[0] < -91:
        raise InputError(f"{path}: its rows must run from north to south within ±90°")
    values = page.asarray().astype(np.float64)
    if tag := page.tags.get(NO_DATA_TAG):
        values[np.isclose(values, float(tag.value), rtol=1e-6)] = 0
    values[~(np.isfinite(values) & (values > 0))] = 0
    if not values.any():
        raise InputError(f"{path}: has no cell with people in it")
    return Raster(values, north, west, height, width)
