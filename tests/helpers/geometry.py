"""Walker orbits worked out a second way, by rotation matrices, to check the library against."""

import math

import numpy as np
from scipy.spatial.transform import Rotation

LIGHT_KM_PER_MS = 299.792458
SIDEREAL_DAY_S = 86_164.0905


def satellite_km(settings, satellite, orbit_s):
    """For a star with the default spacing and phasing."""
    plane, slot = divmod(satellite, settings.satellites_per_plane)
    radius = 6378.137 + settings.altitude_km
    turned = math.degrees(math.sqrt(398_600.4418 / radius**3) * orbit_s)
    along = (slot + plane / 2) * 360 / settings.satellites_per_plane + turned
    node = plane * 180 / settings.planes - 360 * orbit_s / SIDEREAL_DAY_S
    turn = Rotation.from_euler("ZXZ", [node, settings.inclination_deg, along], degrees=True)
    return turn.apply([radius, 0, 0])


def ground_km(latitude_deg, longitude_deg):
    latitude, longitude, e2 = math.radians(latitude_deg), math.radians(longitude_deg), 6.69438e-3
    normal = 6378.137 / math.sqrt(1 - e2 * math.sin(latitude) ** 2)
    flat = normal * math.cos(latitude)
    height = normal * (1 - e2) * math.sin(latitude)
    return np.array([flat * math.cos(longitude), flat * math.sin(longitude), height])


def path_ms(settings, source, satellites, destination, orbit_s):
    points = [satellite_km(settings, satellite, orbit_s) for satellite in satellites]
    points = np.array([ground_km(*source), *points, ground_km(*destination)])
    return np.linalg.norm(np.diff(points, axis=0), axis=1).sum() / LIGHT_KM_PER_MS
