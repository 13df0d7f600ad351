"""Followers with nonlinear terms, as symbolic expressions."""
