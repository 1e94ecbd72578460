"""The compiled form of `discretise.volumes`: a conservative method of lines on finite volumes.

A row holds the value at x = 0, then the cells, and then the value at x = L. In a row of faces,
entry n is the face between nodes n and n + 1. A half-range is half of a field's declared range.

Start reading at `stepping`, which integrates the `rates` in the steps that `stability` plans.
`closure` finds the values at both ends, and `reconstruction` those at the faces.
"""
