"""One compiled episode loop, for every plant and any number of copies of it.

Start at `stepping.py`, which walks through one step and names the file of each stage.
`starting.py` does the same for a reset. `batch.py` is what the environments call from Python, and
`layout.py` declares the arrays that all of these share.
"""
