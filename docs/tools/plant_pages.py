"""A page and a picture for each plant, from its declaration."""

import sympy
from matplotlib.figure import Figure

import dpsgym
from dpsgym.agents.finding import agent_names, fitting_agents, structural_misfit
from dpsgym.discretise.schemes import scheme_of
from dpsgym.envs import plots
from dpsgym.experiments.environments import environment, setup_of
from dpsgym.model.boundary import written
from dpsgym.model.symbols import point

COMMON = "track", "robust", "operate"  # which the page on environments describes


def table(header, rows):
    return "\n".join(f"| {' | '.join(row)} |" for row in (header, ["---"] * len(header), *rows))


def span(pair):
    return f"{pair[0]:g}" if pair[0] == pair[1] else f"{pair[0]:g} to {pair[1]:g}"


def equations(plant):
    lines, lumped = [], {point(f.symbol, 0.0): f.symbol for f in plant.fields if f.is_lumped}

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
    cells = [[f"`{q.name}`", kind, text, q.unit, q.about] for q, kind, text in rows]
    return table(["Symbol", "Kind", "Range or value", "Unit", "Meaning"], cells)


def happenings(scenario):
    def steps(schedules):
        return [
            f"`{name}` to " + ", ".join(f"{value:g} at t = {time:g}" for time, value in pairs)
            for name, pairs in schedules.items()
        ]

    parts = [
        f"`{name}` {'ramps within' if scenario.ramps else 'drawn from'} {span(pair)}"
        for name, pair in scenario.random_setpoints.items()
    ]
    parts += steps(scenario.setpoints) + steps(scenario.disturbances)
    parts += [f"`{name}` is measured" for name in scenario.measured]
    parts += [f"`{name}` steps at random" for name in scenario.stepped]
    parts += [f"`{name}` drifts" for name in scenario.drift]
    parts += [f"`{name}` is forecast" for name in scenario.forecast]
    parts += [f"`{name}` dips" for name in scenario.dips]
    parts += [f"`{name}` is late" for name, own in scenario.instruments.items() if "delay" in own]
    return "; ".join(parts + [f"noise {scenario.noise:g}"] * bool(scenario.noise))


def shown_agents(name):
    """A linear law that applies, and nmpc."""
    fitting = fitting_agents(setup_of(name, {}).problem)
    return [next((a for a in ("backstepping", "pid", "lqg") if a in fitting), "hold"), "nmpc"]


def page(name):
    benchmark, problem = dpsgym.find_benchmark(name), setup_of(name, {"scenario": "track"}).problem
    plant, solver = benchmark.plant, dpsgym.Solver(benchmark.plant, benchmark.sample_time)
    scenarios = [
        [
            f"`{key}`",
            str(setup_of(name, {"scenario": key}).steps),
            s.start.describe(),
            happenings(s),
            "" if key in COMMON else s.about,
        ]
        for key, s in benchmark.scenarios.items()
        if key != "shift"
    ]
    sample = f"{benchmark.sample_time:g} {plant.time_unit}".strip()
    limits = " and ".join(f"`{written(limit)}`" for limit in plant.limits)
    usual = setup_of(name, {}).problem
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
        f"On `track`, the observation is {', '.join(f'`{n}`' for n in problem.sensors.names)}.",
        f"An action is held for {sample}, and the settling "
        f"time is {benchmark.settling_time:g}. The solver is {solver.method}, on "
        f"{solver.grid.intervals} intervals with {solver.model.substeps} steps a sample.",
        "## Scenarios",
        table(["Name", "Steps", "Start", "Setpoints and disturbances", "About"], scenarios),
        "## Agents",
        "These suit its equations: "
        + ", ".join(f"`{agent}`" for agent in agent_names() if not structural_misfit(agent, usual))
        + ".",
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
        rows.append(
            [f"[{name}]({name}.md)", kind, *(", ".join(f"`{n}`" for n in group) for group in names)]
        )
    return (
        "# The plants\n\nEach has the id `dps/<Name>-v0`. CatalyticRod, TubularReactor, "
        "RecycleReactor, MeltSpinning, Crystalliser, UnstableTransport and ReactionDiffusion run "
        "away or oscillate if left alone, KuramotoSivashinsky is chaotic, and HeatedBar, Traffic "
        "and Stefan drift. "
        "On every plant, the ranges of `track` and all of `robust`, `operate` and `shift` "
        "are ours. Each also has `shift`, with `operate`'s start and setpoints. A value after ± "
        "is a parameter's spread.\n\n"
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
