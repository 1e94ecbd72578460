"""A page and a picture for each plant, from its declaration."""

import itertools
import re

import sympy
from matplotlib.figure import Figure

import dpsgym
from dpsgym.agents.finding import fitting_agents
from dpsgym.discretise.schemes import scheme_of
from dpsgym.envs import plots
from dpsgym.experiments.environments import environment, setup_of
from dpsgym.model.boundary import written
from dpsgym.model.symbols import point

COMMON = "track", "operate"  # which the page on environments describes


def table(header, rows):
    return "\n".join(f"| {' | '.join(row)} |" for row in (header, ["---"] * len(header), *rows))


def span(pair):
    return f"{pair[0]:g}" if pair[0] == pair[1] else f"{pair[0]:g} to {pair[1]:g}"


def listed(names):
    return ", ".join(f"`{name}`" for name in names)


def equations(plant):
    lines = []
    lumped = {point(f.symbol, 0.0): f.symbol for f in plant.fields if f.is_lumped}

    def shown(expression):
        return written(expression.xreplace(lumped))

    for field, rate in zip(plant.fields[: plant.state_count], plant.rates, strict=False):
        parts = [shown(part) for part in sympy.Add.make_args(rate)]
        text = shown(rate) if len(shown(rate)) < 72 else "\n      + ".join(sorted(parts, key=len))
        lines.append(f"{field.name}_t = {text}".replace("+ -", "- "))
    lines += ["", *map(shown, plant.boundary), ""]
    lines += [f"{n} = {shown(y)}" for n, y in zip(plant.output_names, plant.outputs, strict=True)]
    read = zip(plant.field_names[plant.state_count :], plant.measurements, strict=True)
    lines += [f"{name} = {shown(expression)}" for name, expression in read]
    lines += [f"cost {cost.name} = {shown(cost.rate)}" for cost in plant.costs]
    return "```text\n" + "\n".join(lines) + "\n```"


def symbols(plant):
    def value(p):
        return f"{p.value:g} ± {p.spread:.4g}" if p.spread else f"{p.value:g}"

    rows = [
        (
            f,
            "measurement" if k >= plant.state_count else "state" if f.is_lumped else "field",
            span(f.range),
        )
        for k, f in enumerate(plant.fields)
    ]
    rows += [(u, "input", span(u.range)) for u in plant.inputs]
    rows += [(p, "parameter", value(p)) for p in plant.parameters]
    cells = [[f"`{q.name}`", kind, f"{text} {q.unit}".strip(), q.about] for q, kind, text in rows]
    return table(["Symbol", "Kind", "Range or value", "Meaning"], cells)


def happenings(scenario):
    def steps(schedules):
        return [
            f"`{name}` to " + ", ".join(f"{value:g} at t = {time:g}" for time, value in pairs)
            for name, pairs in schedules.items()
        ]

    moving = "ramps within" if scenario.ramps else "drawn from"
    parts = [
        f"`{name}` {moving if pair[0] < pair[1] else 'to'} {span(pair)}"
        for name, pair in scenario.random_setpoints.items()
    ]
    parts += steps(scenario.setpoints) + steps(scenario.disturbances)
    groups = {
        "measured": scenario.measured,
        "drifting": scenario.drift,
        "forecast": scenario.forecast,
        "dipping": scenario.dips,
        "late": [name for name, own in scenario.instruments.items() if "delay" in own],
    }
    parts += [f"{kind} {listed(names)}" for kind, names in groups.items() if names]
    return "; ".join(parts + [f"noise {scenario.noise:g}"] * bool(scenario.noise))


def shown_agents(name):
    """A linear law that applies, and nmpc."""
    fitting = fitting_agents(setup_of(name, {}).problem)
    return [next((a for a in ("backstepping", "pid", "lqg") if a in fitting), "hold"), "nmpc"]


def page(name):
    benchmark = dpsgym.find_benchmark(name)
    problem = setup_of(name, {"scenario": "track"}).problem
    plant = benchmark.plant
    solver = dpsgym.Solver(benchmark.plant, benchmark.sample_time)
    scenarios = [
        [
            f"`{key}`",
            str(setup_of(name, {"scenario": key}).steps),
            re.sub(r"(\.\d+?)0{8,}\b", r"\1", s.start.describe()),
            happenings(s),
            "" if key in COMMON else s.about,
        ]
        for key, s in benchmark.scenarios.items()
        if key not in ("robust", "shift")
    ]
    for above, row in reversed(list(itertools.pairwise(scenarios))):
        if row[2] == above[2]:
            row[2] = "likewise"
    sample = f"{benchmark.sample_time:g} {plant.time_unit}".strip()
    limits = " and ".join(f"`{written(limit)}`" for limit in plant.limits)
    sources = {
        "Published": benchmark.published,
        "Ours": benchmark.ours,
        "Departures": benchmark.departures,
    }
    parts = [
        f"# {name}",
        f"`{benchmark.env_id}`. {benchmark.about}",
        f"![An episode of operate, with the last profiles]({name}.png)",
        "## Equations",
        f"On a ring of length {plant.length:g}:"
        if plant.periodic
        else f"On 0 ≤ x ≤ {plant.length:g}:",
        equations(plant),
        symbols(plant),
        *[
            f"An episode has run away unless {limits}. Its worst error is {plant.worst_error:g}."
            for _ in plant.limits[:1]
        ],
        *[
            f"The constraint `{c.name}` charges for `{written(c.excess)} > 0`."
            for c in plant.constraints
        ],
        *[
            f"`economise` charges for `{written(c.excess)} > 0`."
            for c in (
                setup_of(name, {"scenario": "economise"}).problem.plant if plant.costs else plant
            ).constraints
            if c not in plant.constraints
        ],
        "## Sensors and timing",
        f"On `track`, the observation is {listed(problem.sensors.names)}.",
        f"An action is held for {sample}, and the settling "
        f"time is {benchmark.settling_time:g}. The solver is {solver.method}, on "
        f"{solver.grid.intervals} intervals with {solver.model.substeps} steps a sample.",
        "## Scenarios",
        table(["Name", "Steps", "Start", "Setpoints and disturbances", "About"], scenarios),
        "## Sources",
        "\n".join(f"- **{title}.** {text}" for title, text in sources.items() if text),
    ]
    return "\n\n".join(parts) + "\n"


def index():
    rows = []
    for name in dpsgym.PLANTS:
        plant = dpsgym.find_benchmark(name).plant
        kind = scheme_of(plant).name
        names = plant.field_names[: plant.state_count], plant.input_names, plant.output_names
        rows.append([f"[{name}]({name}.md)", kind, *map(listed, names)])
    return (
        "# The plants\n\nEach has the id `dps/<Name>-v0`. CatalyticRod, TubularReactor, "
        "RecycleReactor, MeltSpinning, Crystalliser, UnstableTransport and ReactionDiffusion run "
        "away or oscillate if left alone, KuramotoSivashinsky is chaotic, and HeatedBar, Traffic "
        "and Stefan drift. "
        "On every plant, the ranges of `track` and all of `robust`, `operate` and `shift` "
        "are ours. `shift` and `robust` have `operate`'s range of setpoints and its noise, and "
        "`robust` steps the parameters that drift there, but for AerosolReactor's `k_n`. "
        "A value after ± is a parameter's spread. "
        "`dpsgym list` shows the agents that suit each plant.\n\n"
        + table(["Name", "Solver", "States", "Inputs", "Outputs"], rows)
        + "\n"
    )


@plots.styled()
def picture(name, agents, path):
    env = environment(name, {"scenario": "operate"})
    runs = {agent: dpsgym.run_episode(env, dpsgym.make_agent(agent, env)) for agent in agents}
    figure = Figure(figsize=(8.5, 4.2), layout="constrained")
    profiles, history = plots.overview_axes(figure, env.problem)
    plots.draw_profiles(profiles, env.problem, *env.profiles())
    plots.draw_history(history, env.problem, runs)
    plots.save(figure, path, dpi=80)
