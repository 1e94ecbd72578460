"""This package derives steady states, linearisations and reduced models from the declared plant.

All of them start from `collocation`, which writes a plant as ordinary differential equations.
`steady` solves those for rest, `linear` linearises them, and `galerkin` projects the plant on the
modes of `bases`.
"""
