"""Estimators, which turn readings into the state of the whole plant.

`estimate.py` says what an estimator gives, and `choice.py` builds one by name. `nmpc` uses the
Kalman filter, so start at `kalman.py`. The thesis's agents use `observer.py`.

Sizes are given in three units here:

- A **half-range** is half the declared range of a field or an input, or half the range of an
  output's setpoints. The code calls it that quantity's `spread`.
- A parameter's **spread** is how far it may be from its nominal value.
- A sensor's **range** is two half-ranges of whatever it reads.
"""
