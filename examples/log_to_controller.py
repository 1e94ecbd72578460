"""From three logs of a pipe to a controller in C. It needs the extra "jax".

The logs are simulated, by logs/simulate.py.
"""

from pathlib import Path

import dpsgym

columns = {"T_in": "inlet_water", "m": "flow", "T_out": "outlet_water"}
logs = [dpsgym.read_log(path, columns) for path in sorted(Path(__file__).parent.glob("logs/*.csv"))]
fitted = dpsgym.fit("HotWaterPipe", logs, ["h", "C"])
print(fitted)
pipe = fitted.save("fitted_pipe.py")
print("The setpoints can be held:", dpsgym.check(pipe)["setpoints_reachable"])
policy = dpsgym.train(pipe, algo="dpc")
results = dpsgym.evaluate(pipe, ["pid", "nmpc", policy], seeds="validation", episodes=20)
print(dpsgym.compare(results, "nmpc"))
print(*dpsgym.export(pipe, policy, "exported"), sep="\n")
