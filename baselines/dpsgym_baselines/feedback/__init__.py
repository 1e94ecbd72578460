"""Feedback laws: no prediction and no optimisation."""
