"""The shapes across which a field may vary, as it does inside a pellet or over a tube's radius."""

from dataclasses import dataclass
from typing import ClassVar

import sympy

from dpsgym._support import checks


@dataclass(frozen=True)
class CrossSection:
    """A symmetric body, in which r runs from 0 at the centre to `size` at the surface.

    Its Laplacian is  q_rr + (dimension - 1) q_r / r.
    """

    size: float | sympy.Expr
    dimension: ClassVar[int]

    def __post_init__(self) -> None:
        size = self.size
        if not isinstance(size, sympy.Expr) or size.is_number:
            number = float(size) if isinstance(size, sympy.Expr) else size
            checked = checks.positive(f"The size of a {type(self).__name__}", number)
            object.__setattr__(self, "size", checked)


class Sheet(CrossSection):
    """A flat layer with two like faces. `size` is half its thickness, as a number or Parameter."""

    dimension = 1


class Cylinder(CrossSection):
    """A long cylinder, or a tube's cross-section. `size` is its radius."""

    dimension = 2


class Sphere(CrossSection):
    """A sphere. `size` is its radius."""

    dimension = 3
