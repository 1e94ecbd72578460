"""The commissioning report: what a controller does on the model, before it meets the plant.

- `margins.py`: the gain, the dead time and the load that the loop tolerates.
- `responses.py`: its responses to a setpoint, to a load, and to the loss of each sensor.
- `report.py`: `commission`, which gathers those, and `page.py`, which shows them.
"""
