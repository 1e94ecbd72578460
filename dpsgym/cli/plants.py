"""`dpsgym list` and `dpsgym check`."""

from argparse import Namespace

from dpsgym.cli import terminal
from dpsgym.scoring import inspection


def list_plants(arguments: Namespace) -> None:
    plants = inspection.list_plants()
    if arguments.json:
        return terminal.show_json(plants)
    common = [name for name in plants[0]["agents"] if all(name in p["agents"] for p in plants)]
    rows = [
        [p["name"], ", ".join(p["scenarios"]), ", ".join(a for a in p["agents"] if a not in common)]
        for p in plants
    ]
    terminal.show_table([["Plant", "Scenarios", "Further agents"], *rows], wrap=True)
    terminal.say(f"\nOn every plant: {', '.join(common)}. The oracle sees the true state.")
    return terminal.say("A plant's id is dps/<Plant>-v0.")


def check(arguments: Namespace) -> int:
    report = inspection.check(arguments.env, **terminal.keywords_of(arguments, arguments.scenario))
    error = report["grid_error"]
    is_sound = error["within_limits"] and report["setpoints_reachable"]
    if arguments.json:
        terminal.show_json(report)
        return int(not is_sound)

    def spans(key: str) -> str:
        return ", ".join(
            f"{name} {low:.4g} to {high:.4g}" for name, (low, high) in report[key].items()
        )

    advice = (
        ""
        if error["within_limits"]
        else ". That is over 0.2 % or 1 %: give the plant a finer Resolution"
    )
    real, imaginary = report["slowest_eigenvalue"]
    eigenvalue = f"{real:.4g}" + (f" ± {imaginary:.4g}i" if imaginary > 1e-9 else "")
    rows = [
        ["Solver", "{solver}, {intervals} intervals, {substeps} steps a sample".format(**report)],
        ["Timing", "a sample of {sample_time:g}, settling in {settling_time:g}".format(**report)],
        [
            "Error",
            f"{error['rms']:.3%} RMS, {error['peak']:.3%} at most, "
            f"against a grid twice as fine{advice}",
        ],
        ["Steady outputs", spans("reachable")],
        [
            "Setpoints",
            spans("setpoints")
            + ("" if report["setpoints_reachable"] else ". Some are out of reach"),
        ],
        [
            "Stability",
            f"{'stable' if report['stable'] else 'unstable'}; "
            f"the slowest eigenvalue is {eigenvalue}",
        ],
        [
            "Agents that fit",
            ", ".join(name for name, why in report["agents"].items() if why is None),
        ],
        *([f"Not {name}", why] for name, why in report["agents"].items() if why),
    ]
    terminal.show_table([[report["name"], ""], *rows], wrap=True)
    return int(not is_sound)
