"""Evaluating a decision: replies, semantics, recourse, and the check."""
