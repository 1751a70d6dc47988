"""A cluster's colour follows from its name alone, so it is the same in every subject, file and picture."""

import colorsys
import zlib


def colour_of(name: str) -> tuple[float, float, float]:
    """Red, green and blue, from 0 to 1."""
    code = zlib.crc32(name.encode()) * 2654435761 % 2**32
    return colorsys.hsv_to_rgb((code >> 16) / 65536, 0.55 + (code >> 8 & 255) / 640, 0.75 + (code & 255) / 1024)


def hex_colour(name: str) -> str:
    return "#" + "".join(f"{round(255 * part):02x}" for part in colour_of(name))
