"""Curved second stages in many scenarios at once, without a solver. The check does not use it."""
