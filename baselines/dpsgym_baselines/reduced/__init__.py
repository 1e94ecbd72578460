"""Controllers that work on a reduced model of the plant.

- `modal.py` linearises the dynamics of a few eigenmodes.
- `adaptive_pod.py` is an adaptive law on the model of `split_model.py`.
- `mmpc.py` is an MPC that keeps rebuilding the model of `snapshot_model.py`.
- `moc_adp.py` looks one stage ahead on the model of `crossing_model.py`. It adds the cost-to-go of
  `cost_to_go.py`, which `value_iteration.py` fits.
"""
