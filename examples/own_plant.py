"""A tubular reactor with axial dispersion, C1 → b C2 (Shang's thesis, equations 1.3 to 1.5).

Run this file, or: dpsgym check examples/own_plant.py:reactor
"""

import dpsgym
from dpsgym import Field, Input, Parameter, Plant, danckwerts

c1 = Field("c1", range=(0, 2), unit="mol/l")
c2 = Field("c2", range=(0, 2), unit="mol/l")
c_in = Input("c_in", bounds=(0.2, 2), unit="mol/l")
D = Parameter("D", 0.05)
v = Parameter("v", 1.0)
k = Parameter("k", 2.0, spread=0.3)  # `robust` draws it from 1.7 to 2.3
b = Parameter("b", 1.0)

rate = k * c1**2

reactor = Plant(
    equations={
        c1: D * c1.dxx - v * c1.dx - rate,
        c2: D * c2.dxx - v * c2.dx + b * rate,
    },
    boundary=[*danckwerts(c1, c_in, v, D), *danckwerts(c2, 0, v, D)],
    outputs={"product": c2.at(1)},
    time_unit="s",
)

if __name__ == "__main__":
    env_id = dpsgym.register(reactor, "DispersedReactor")  # for gym.make and gym.make_vec
    for result in dpsgym.evaluate(env_id, ["pid", "nmpc"], episodes=3):
        print(f"{result.agent}: loss {result.loss:.2g}")
