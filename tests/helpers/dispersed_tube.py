"""A tube with dispersion, whose Péclet number sets how sharp its fronts are."""

from dpsgym import Field, Input, Plant, danckwerts

q = Field("q", (0, 1))
u = Input("u", (0, 1))


def dispersed(peclet, **keywords):
    """Return the tube at this Péclet number."""
    return Plant(
        {q: q.dxx / peclet - q.dx}, danckwerts(q, u, 1, 1 / peclet), {"y": q.at(1)}, **keywords
    )
