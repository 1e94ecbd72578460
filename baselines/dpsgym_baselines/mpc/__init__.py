"""Model predictive control: one loop of an estimator, a model, a cost and an optimiser.

Start at `loop.py`. Its parts are:

- `horizon.py`, which cuts the future into steps, points and moves.
- `prediction.py` and `multi_fidelity.py`, which predict the readings under a plan.
- `cost.py`, which scores a plan, and `limits.py`, which says what the actuators can follow.
- `dead_time.py`, which waits out the actuators' dead times.
- `optimisers.py`, which starts and stops the search of `gauss_newton.py`, with steps from `qp.py`.

An agent is a recipe for these parts (`agent.py`). `nmpc`, `open-loop` and the oracle share
`planning.py`, and the MPCs of Shang's thesis share `thesis.py`. `dmc` needs no state, and so has a
loop of its own, in `convolution.py`.
"""
