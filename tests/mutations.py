"""Switch off each method's defining term, and see a test fail: python tests/mutations.py [NAME ...]

It works on a copy. The frozen release is left out of the tests, since it notices any change
without saying which value is right.
"""

import os
import shutil
import subprocess
import sys
import tempfile
from pathlib import Path

ROOT = Path(__file__).parents[1]

# The files and folders of tests/ in which to look for a test that notices.
AGENT_TESTS = (
    "baselines/feedback",
    "baselines/estimators",
    "baselines/mpc",
    "baselines/reduced",
    "baselines/reproduce",
    "baselines/test_every_agent.py",
    "baselines/test_operate.py",
)
SOLVER_TESTS = (
    "backends",
    "analysis/test_galerkin.py",
    "plants/test_known_values.py",
    "tasks/test_equipment.py",
    "baselines/feedback/test_laws.py",
    "baselines/mpc/test_cbmpc.py",
    "baselines/reproduce",
)

# The file, the term and what replaces it; then words that choose among the tests.
AGENTS = {
    "pi": ("feedback/pi.py", "bias + design.gains @ errors", "bias", "pi"),
    "integral": (
        "feedback/integral.py",
        "return total + fraction",
        "return 0 * total + fraction",
        "pi",
    ),
    "pid": ("feedback/pid_law.py", " + rule.derivative_gains @ derivative", "", "pid"),
    "feedforward": ("feedback/pid.py", "=settings.feedforward *", "=0 *", "pid"),
    "characteristic-feedback": (
        "feedback/characteristic.py",
        "-(drift + ",
        "-(",
        "law or feedback",
    ),
    "renou-perrier": ("feedback/renou_perrier.py", "(reagent - before)", "0", "renou"),
    "modal": ("reduced/modal.py", "modes + self._gains *", "modes + 0 *", "modal"),
    "adaptive-pod": ("reduced/adaptive_pod.py", "* float(error @ reaction)", "* 0", "adaptive"),
    "mmpc": ("reduced/mmpc.py", "if gap <= self", "if 0 <= self", "mmpc"),
    "moc-adp": ("reduced/moc_adp.py", "+ self.cost_to_go(", "+ 0 * self.cost_to_go(", "adp"),
    "cbmpc": ("mpc/cbmpc.py", "sweep=horizon.steps", "sweep=1", "cbmpc"),
    "mismatch-cbmpc": ("mpc/cbmpc.py", '"compensation": 0.5', '"compensation": 0', "mismatch"),
    "compensation": ("estimators/compensation.py", "float(gain)", "0.0", "mismatch"),
    "cmcfd-mpc": ("mpc/cbmpc.py", "diffusive=True", "diffusive=False", "cmcfd"),
    "dmc": ("mpc/convolution.py", "+ 1] + unexplained", "+ 1]", "dmc"),
    "nmpc": ("estimators/kalman.py", "self.mean += correction.change", "pass", "kalman or nmpc"),
    "observer": (
        "estimators/observer.py",
        "self._gain * innovations",
        "0 * innovations",
        "observer",
    ),
    "open-loop": (
        "estimators/open_loop.py",
        "self._simulator.step(self._state, values)",
        "self._state",
        "open_loop",
    ),
    "oracle": (
        "estimators/true_state.py",
        " values=truth.values",
        " values=reading.values",
        "oracle",
    ),
}
SOLVERS = {
    "characteristics": (
        "characteristics.py",
        "out, 0.5 * scheme.step, at(work, scheme.predicted_sources)",
        "out, 0.5 * scheme.step, at(work, scheme.sources)",
        "transport or exchanger",
    ),
    "spectral": (
        "etdrk4.py",
        "combine(2.0, n_b, -1.0, n_q",
        "combine(1.0, n_b, 0.0, n_q",
        "order",
    ),
    "frozen": (
        "spectral/stepping.py",
        "add_corrections(scheme, rows, work, out)",
        "pass",
        "drift",
    ),
    "tracing": (
        "models/tracing.py",
        "load(diffusivities, n) * load(curvatures, n)",
        "0.0",
        "cmcfd",
    ),
    "differences": (
        "models/differences.py",
        "(diffusion * per_dx - speed",
        "(0.0 * diffusion - speed",
        "differences",
    ),
    "galerkin": (
        "models/galerkin.py",
        "* curvature - load(speeds, n) * slope",
        "* curvature",
        "reduced",
    ),
    "limiter": (
        "volumes/reconstruction.py",
        "scale = (beta_left - beta_right)",
        "scale = (0.0 * beta_right)",
        "burgers or langmuir",
    ),
    "chebyshev": ("volumes/stepping.py", " - a * load(start_rates, n)", "", "radiating or wall"),
}
KINDS = (
    (AGENTS, "baselines/dpsgym_baselines", AGENT_TESTS),
    (SOLVERS, "dpsgym/backends/numba", SOLVER_TESTS),
)


def first_failure(copy, tests, words):
    files = [f"tests/{name}" for name in tests]
    command = [sys.executable, "-m", "pytest", "-qx", "--tb=no", "-m", "", "-k", words, *files]
    places = {
        "PYTHONPATH": f"{copy}{os.pathsep}{copy / 'baselines'}",
        "DPSGYM_CACHE": str(copy / "cache"),
    }
    done = subprocess.run(
        command, cwd=copy, env=os.environ | places, capture_output=True, text=True, check=False
    )
    return next((line[7:] for line in done.stdout.splitlines() if line.startswith("FAILED")), None)


def main(names):
    unnoticed = 0
    with tempfile.TemporaryDirectory() as folder:
        copy = Path(shutil.copytree(ROOT, f"{folder}/copy", ignore=shutil.ignore_patterns(".*")))
        for mutations, place, tests in KINDS:
            for name in (name for name in mutations if name in names or not names):
                file, term, without, words = mutations[name]
                path = copy / place / file
                source = path.read_text(encoding="utf-8")
                assert source.count(term) == 1, f"{file} no longer has {term!r} just once"
                path.write_text(source.replace(term, without), encoding="utf-8")
                failure = first_failure(copy, tests, words)
                path.write_text(source, encoding="utf-8")
                print(f"{name:25}{failure or 'UNNOTICED'}", flush=True)
                unnoticed += failure is None
    return unnoticed


if __name__ == "__main__":
    sys.exit(main(sys.argv[1:]))
