"""The loop check, which says whether an agent settles on a plant that is unlike its model.

It works for any agent, and simulates only what the agent's `Problem` declares. Read it in this
order:

- `trials.py`: what a trial is, and the two kinds. The corner trials have parameters at the ends of
  their spreads. The margin trials have a load, a wrong gain or a dead time.
- `environments.py`: the environments in which trials run.
- `settling.py` and `failures.py`: how one trial is judged, and how it can fail.
- `check.py`: the whole check, and the fraction of the margins that an agent reaches.
"""
