"""Scenario units in SI: multiply by one to enter SI, divide to leave it."""

import math
from typing import Final

DEG: Final = math.pi / 180
ARCSEC: Final = DEG / 3600
DEG_PER_H: Final = DEG / 3600
DEG_PER_SQRT_H: Final = DEG / 60
PPM: Final = 1e-6
URAD: Final = 1e-6
NT: Final = 1e-9
RPM: Final = math.pi / 30

# Times closer than this are the same instant: sums of periods differ in their last bits.
TIME_TOLERANCE_S: Final = 1e-7
