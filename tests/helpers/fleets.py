"""Made-up orbital elements, in the forms that real ones come in."""

import json
import math

from sgp4 import exporter, omm
from sgp4.api import Satrec


def record(number, node_deg, angle_deg, altitude_km, inclination_deg):
    turns_per_day = 86_400 / (2 * math.pi) * math.sqrt(398_600.8 / (6378.135 + altitude_km) ** 3)
    return {
        "OBJECT_NAME": f"SAT {number}",
        "OBJECT_ID": "2026-001A",
        "EPOCH": "2026-01-01T00:00:00.000000",
        "MEAN_MOTION": round(turns_per_day, 8),
        "ECCENTRICITY": 0.0001,
        "INCLINATION": round(inclination_deg, 4),
        "RA_OF_ASC_NODE": round(node_deg % 360, 4),
        "ARG_OF_PERICENTER": 0.0,
        "MEAN_ANOMALY": round(angle_deg % 360, 4),
        "EPHEMERIS_TYPE": 0,
        "CLASSIFICATION_TYPE": "U",
        "NORAD_CAT_ID": 99_990 + number,  # soon in Alpha-5
        "ELEMENT_SET_NO": 1,
        "REV_AT_EPOCH": 1,
        "BSTAR": 0.0,
        "MEAN_MOTION_DOT": 0.0,
        "MEAN_MOTION_DDOT": 0.0,
    }


def fleet(counts, span_deg, altitude_km=1400, inclination_deg=86.0, first=0):
    """A plane for each count, their nodes spread over the span."""
    places = [
        (100 + span_deg * plane / len(counts), 7 * plane + 360 * slot / count)
        for plane, count in enumerate(counts)
        for slot in range(count)
    ]
    return [record(first + n, *at, altitude_km, inclination_deg) for n, at in enumerate(places)]


def as_tle(records, names=True):
    lines = []
    for fields in records:
        omm.initialize(orbit := Satrec(), fields)
        lines += [fields["OBJECT_NAME"]] * names + list(exporter.export_tle(orbit))
    return "\n".join(lines) + "\n"


def as_csv(records):
    return "\n".join(
        ",".join(map(str, row)) for row in [records[0], *(r.values() for r in records)]
    )


def as_xml(records):
    segments = ("".join(f"<{key}>{value}</{key}>" for key, value in r.items()) for r in records)
    return "<ndm>" + "".join(f"<omm><segment>{s}</segment></omm>" for s in segments) + "</ndm>"


def as_kvn(records):
    lines = ([f"{key} = {value}" for key, value in fields.items()] for fields in records)
    text = "".join("CCSDS_OMM_VERS = 2.0\nCOMMENT made up\n" + "\n".join(m) + "\n" for m in lines)
    return text.replace("\nECCENTRICITY", " [rev/day]\nECCENTRICITY")


FORMS = {
    "kvn": as_kvn,
    "day of year": lambda records: as_csv(records).replace("2026-01-01T", "2026-001T"),
    "three lines": as_tle,
    "two lines": lambda records: as_tle(records, names=False),
    "csv": as_csv,
    "spreadsheet": lambda records: as_csv(records).replace(",", ";").replace("0.0001", "0,0001"),
    "json": json.dumps,
    "xml": as_xml,
}
