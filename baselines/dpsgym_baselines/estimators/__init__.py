"""Estimators, which turn readings into the state of the whole plant."""
