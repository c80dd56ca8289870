"""The random numbers and the drawn settings of each scene."""
