"""Steady states, linearisation and model reduction, all derived from the declared plant."""
