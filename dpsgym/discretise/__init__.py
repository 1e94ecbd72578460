"""This package turns a plant's equations into plain arrays that any back end can step.

Start at `scheme`, which says what a numerical scheme is. The four schemes are `characteristics`,
`spectral`, `fourier` and `volumes`, and `schemes` picks among them. They work on the `grids`, and
evaluate the expressions that `lowering` prepares. `search` finds a resolution that is accurate.
"""
