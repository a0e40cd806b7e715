"""Turns the points of GeoJSON and KML files into records, and skips their other shapes."""

import re
from collections import Counter
from pathlib import Path
from typing import Any, cast
from xml.etree.ElementTree import Element

from miniorbit.errors import InputError, caution
from miniorbit.files.sheets import Record, Sheet, flatten
from miniorbit.files.text import fold

KML_SHAPES = ("LineString", "Polygon", "LinearRing", "Track", "Model")


def is_geojson(top: Any) -> bool:
    """Whether parsed JSON is a GeoJSON collection, feature or geometry, or a list of features."""
    first = top[0] if isinstance(top, list) and top else top
    if not isinstance(first, dict):
        return False
    is_feature = first.get("type") == "Feature" or isinstance(first.get("geometry"), dict)
    is_geometry = str(first.get("type")).lower().endswith(("point", "geometrycollection"))
    return is_feature or "features" in first or (is_geometry and len(first) <= 3)


def geojson_sheet(path: Path, top: Any) -> Sheet:
    """Make a row of each point, with its feature's properties."""
    features = top.get("features", [top]) if isinstance(top, dict) else top
    if isinstance(top, dict) and not re.search("CRS84|4326", str(top.get("crs") or "CRS84")):
        raise InputError(f"{path}: its crs is not WGS84 degrees; export it as EPSG:4326")
    records, skipped = [], Counter[str]()
    for count, feature in enumerate(features if isinstance(features, list) else [[]], 1):
        feature = cast(Any, feature)  # if it is not an object, the handler below says so
        try:
            points = _points(feature.get("geometry", feature), skipped)
            fields = flatten(feature.get("properties") or {})
            fields = {"id": str(feature["id"]), **fields} if "id" in feature else fields
            records += [(count, _located(fields, north, east)) for east, north, *_ in points]
        except (AttributeError, KeyError, RecursionError, TypeError, ValueError):
            raise InputError(f"{path}, feature {count}: is not a GeoJSON Point") from None
    _warn_of_shapes(path, skipped)
    return Sheet.of(path, records, "feature")


def _points(geometry: Any, skipped: Counter[str]) -> list[Any]:
    kind = "feature without a geometry" if geometry is None else geometry["type"]
    if kind.lower() == "geometrycollection":
        return [point for part in geometry["geometries"] for point in _points(part, skipped)]
    if geometry is not None and not isinstance(geometry["coordinates"], list):
        raise TypeError
    if kind.lower() == "point":
        return [geometry["coordinates"]]
    if kind.lower() == "multipoint":
        return list(geometry["coordinates"])
    skipped[kind[:40]] += 1
    return []


def kml_sheet(path: Path, root: Element) -> Sheet:
    """Make a row of each point, with its placemark's name, its extended data and its folder."""
    folders = {
        mark: f.findtext("name") for f in root.iter("Folder") for mark in f.iter("Placemark")
    }
    records, skipped = [], Counter[str]()
    for count, mark in enumerate(root.iter("Placemark"), 1):
        fields = {"name": mark.findtext("name") or "", "folder": folders.get(mark) or ""}
        for data in (*mark.iter("Data"), *mark.iter("SimpleData")):
            fields.setdefault(data.get("name", ""), data.findtext("value") or data.text or "")
        points = mark.findall(".//Point/coordinates")
        for point in points:
            parts = (point.text or "").split(",")
            if len(parts) not in (2, 3):
                raise InputError(
                    f"{path}, placemark {count}: is not a Point with longitude,latitude"
                )
            records.append((count, _located(fields, parts[1], parts[0])))
        if not points:
            shapes = (shape for shape in KML_SHAPES if mark.find(f".//{shape}") is not None)
            skipped[next(shapes, "placemark without a point")] += 1
    _warn_of_shapes(path, skipped)
    return Sheet.of(path, records, "placemark")


def _located(fields: Record, latitude: object, longitude: object) -> Record:
    """The geometry says where a point is, whatever coordinates its properties repeat."""
    others = {k: v for k, v in fields.items() if fold(k) not in ("latitude", "longitude")}
    return {"latitude": str(latitude), "longitude": str(longitude), **others}


def _warn_of_shapes(path: Path, skipped: Counter[str]) -> None:
    if skipped:
        shapes = ", ".join(f"{count:,} {kind}" for kind, count in skipped.items())
        caution(f"{path}: skipped what is not a point: {shapes}")
