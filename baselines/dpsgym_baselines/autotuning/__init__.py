"""The automatic tuning, which checks an agent's rule on the declared plant and improves on it.

It runs when `make_agent` finds that neither a preset nor the user has tuned an agent. It simulates
only what the agent's `Problem` declares. Read it in this order:

- `candidates.py`: the tunings that an agent offers, starting with its rule's.
- `episodes.py` and `trials.py`: the usual episodes that give a tuning's loss, and the changes of
  setpoint at the corners of the uncertain parameters that it must settle after.
- `settling.py` and `failures.py`: the check of one such trial, and how it can fail.
- `search.py`: the search through the candidates.
- `cached.py`: the entry points, which keep the outcome on disk.
"""
