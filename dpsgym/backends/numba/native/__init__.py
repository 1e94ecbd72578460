"""The thin layer over numba that makes the kernels fast.

- `jit.py` has the decorators for compiled functions, and routines that are called by address.
- `blocks.py` has structs whose fields kernels read by name.
- `pointers.py` and `lanes.py` address raw memory, and compute on eight nodes at a time.
- `algebra.py` builds small dense algebra on those two.
- `internals.py` holds every use of numba's private parts, among them the cache on disk.

Kernels cannot allocate, and check no bounds.
"""
