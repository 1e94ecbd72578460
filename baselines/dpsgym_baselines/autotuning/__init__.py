"""The automatic tuning, which checks an agent's rule and improves on it.

It runs when `make_agent` finds that neither a preset nor the user has tuned an agent. It simulates
only what the agent's `Problem` declares, under the errors that the problem's margins ask for. Read
it in this order:

- `candidates.py`: the tunings that an agent offers, starting with its rule's.
- `episodes.py`: the design episodes that give a tuning's score.
- `search.py`: the search for a candidate that passes the loop check, and scores well.
- `cached.py`: the entry points, which keep the outcome on disk.
"""
