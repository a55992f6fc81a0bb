"""The Earth's constants, in SI units."""

MU = 3.986004415e14
RADIUS = 6378136.3
J2 = 1.0826261738522227e-3
