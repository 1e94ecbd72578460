"""A page and a picture for each plant, from its declaration."""

import re

import sympy
from matplotlib.figure import Figure

import dpsgym
from dpsgym.agents.applicability import unsupported_reason
from dpsgym.discretise.schemes import scheme_of
from dpsgym.envs import plots
from dpsgym.experiments.environments import environment, setup_of
from dpsgym.model.boundary import written
from dpsgym.model.parsing import as_written
from dpsgym.model.symbols import point

COMMON = "track", "operate"  # which the page on environments describes
LONGEST_RATE = 72  # characters; a rate of this length gets a line for each term


def table(header, rows):
    """Return a Markdown table."""
    return "\n".join(f"| {' | '.join(row)} |" for row in (header, ["---"] * len(header), *rows))


def span(pair):
    """Return a range as text, or one number if its ends are equal."""
    low, high = pair
    return f"{low:g}" if low == high else f"{low:g} to {high:g}"


def listed(names):
    """Return the names as code, with commas between them."""
    return ", ".join(f"`{name}`" for name in names)


def equations(plant):
    """Return a code block of the rates, boundary conditions, outputs, measurements and costs."""
    lumped = {point(field.symbol, 0.0): field.symbol for field in plant.fields if field.is_lumped}

    def shown(expression):
        return written(expression.xreplace(lumped))

    lines = []
    declared = as_written(plant.declaration)
    for field, rate in declared.rates.items():
        text = shown(rate)
        if len(text) >= LONGEST_RATE:
            terms = [shown(term) for term in sympy.Add.make_args(rate)]
            text = "\n      + ".join(sorted(terms, key=len))
        lines.append(f"{field.name}_t = {text}".replace("+ -", "- "))
    for state in declared.residuals:
        lines.append(f"{state.name} solves {shown(declared.equations[state])}")
    lines += ["", *map(shown, declared.boundary), ""]
    for name, expression in [*declared.outputs.items(), *declared.measurements.items()]:
        lines.append(f"{name} = {shown(expression)}")
    for name, cost in declared.costs.items():
        lines.append(f"cost {name} = {shown(cost)}")
    return "```text\n" + "\n".join(lines) + "\n```"


def symbols(plant):
    """Return the table of the plant's fields, inputs and parameters."""

    def row(quantity, kind, values):
        return [f"`{quantity.name}`", kind, f"{values} {quantity.unit}".strip(), quantity.about]

    rows = []
    for field in plant.declaration.fields:
        kind = "state" if field.is_lumped else "field"
        if field.length:
            kind += f" of length {field.length:g}"
        if field.across:
            kind += f" across a {type(field.across).__name__}({field.across.size})"
        rows.append(row(field, kind, span(field.range)))
    for field in plant.fields[plant.state_count + plant.algebraic_count :]:
        rows.append(row(field, "measurement", span(field.range)))
    for plant_input in plant.inputs:
        rows.append(row(plant_input, "input", span(plant_input.range)))
    for parameter in plant.parameters:
        value = f"{parameter.value:g}"
        if parameter.spread:
            value += f" ± {parameter.spread:.4g}"
        rows.append(row(parameter, "parameter", value))
    return table(["Symbol", "Kind", "Range or value", "Meaning"], rows)


def happenings(scenario):
    """Return a scenario's setpoints, disturbances and noise in words."""
    parts = []
    for name, (low, high) in scenario.random_setpoints.items():
        if low >= high:
            verb = "to"
        elif scenario.ramps:
            verb = "ramps within"
        else:
            verb = "drawn from"
        parts.append(f"`{name}` {verb} {span((low, high))}")
    for schedules in (scenario.setpoints, scenario.disturbances):
        for name, steps in schedules.items():
            changes = ", ".join(f"{value:g} at t = {time:g}" for time, value in steps)
            parts.append(f"`{name}` to {changes}")
    groups = {
        "measured": scenario.measured,
        "drifting": scenario.drift,
        "forecast": scenario.forecast,
        "dipping": scenario.dips,
        "late": [name for name, settings in scenario.instruments.items() if "delay" in settings],
    }
    parts += [f"{label} {listed(names)}" for label, names in groups.items() if names]
    if scenario.noise:
        parts.append(f"noise {scenario.noise:g}")
    return "; ".join(parts)


def scenarios(name):
    """Return the table of a plant's scenarios, except the three that the index describes."""
    rows = []
    previous_start = None
    for key, scenario in dpsgym.find_benchmark(name).scenarios.items():
        if key in ("robust", "shift", "worn"):
            continue
        start = re.sub(r"(\.\d+?)0{8,}\b", r"\1", scenario.start.describe())  # no trailing zeros
        rows.append(
            [
                f"`{key}`",
                str(setup_of(name, {"scenario": key}).steps),
                "likewise" if start == previous_start else start,
                happenings(scenario),
                "" if key in COMMON else scenario.about,
            ]
        )
        previous_start = start
    return table(["Name", "Steps", "Start", "Setpoints and disturbances", "About"], rows)


def limits_and_constraints(name):
    """Return a paragraph on when the plant has run away, and one for each constraint."""
    plant = dpsgym.find_benchmark(name).plant
    paragraphs = []
    if plant.limits:
        limits = " and ".join(
            f"`{written(limit)}`" for limit in as_written(plant.declaration).limits
        )
        paragraphs.append(
            f"An episode has run away unless {limits}. Its worst error is {plant.worst_error:g}."
        )
    for constraint in plant.constraints:
        excess = written(constraint.shown_excess)
        paragraphs.append(f"The constraint `{constraint.name}` charges for `{excess} > 0`.")
    if plant.costs:
        economised = setup_of(name, {"scenario": "economise"}).problem.plant
        for constraint in economised.constraints:
            if constraint not in plant.constraints:
                paragraphs.append(
                    f"`economise` charges for `{written(constraint.shown_excess)} > 0`."
                )
    return paragraphs


def shown_agents(name):
    """Return the agents of a plant's picture: a linear law that applies, or `hold`, and nmpc."""
    problem = setup_of(name, {}).problem
    for law in ("backstepping", "pid", "lqg"):
        if not unsupported_reason(law, problem):
            return [law, "nmpc"]
    return ["hold", "nmpc"]


def page(name):
    """Return a plant's page."""
    benchmark = dpsgym.find_benchmark(name)
    problem = setup_of(name, {"scenario": "track"}).problem
    plant = benchmark.plant
    solver = dpsgym.Solver(plant, benchmark.sample_time)
    if plant.periodic:
        domain = f"On a ring of length {plant.length:g}:"
    elif any(field.length not in (None, plant.length) for field in plant.fields):
        domain = "Each field's x runs from 0 to its own length:"
    else:
        domain = f"On 0 ≤ x ≤ {plant.length:g}:"
    sample = f"{benchmark.sample_time:g} {plant.time_unit}".strip()
    across = f" and {solver.plant.points_across} points across," if plant.sections else ""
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
        domain,
        equations(plant),
        symbols(plant),
        *limits_and_constraints(name),
        "## Sensors and timing",
        f"On `track`, the observation is {listed(problem.sensors.names)}.",
        f"An action is held for {sample}, and the settling "
        f"time is {benchmark.settling_time:g}. The solver is {solver.method}, on "
        f"{solver.grid.intervals} intervals{across} with {solver.model.substeps} steps a sample.",
        "## Scenarios",
        scenarios(name),
        "## Sources",
        "\n".join(f"- **{title}.** {text}" for title, text in sources.items() if text),
    ]
    return "\n\n".join(parts) + "\n"


def index():
    """Return the page that lists all the plants."""
    rows = []
    for name in dpsgym.PLANTS:
        plant = dpsgym.find_benchmark(name).plant
        kind = scheme_of(plant).name
        states = [field.name for field in plant.declaration.fields]
        names = states, plant.input_names, plant.output_names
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
    """Save a picture of one episode of `operate` under each agent, with the last profiles."""
    env = environment(name, {"scenario": "operate"})
    runs = {agent: dpsgym.run_episode(env, dpsgym.make_agent(agent, env)) for agent in agents}
    plant = env.problem.plant
    rows = len(plant.outputs) + len(plant.inputs) + len(plant.constraints)
    figure = Figure(figsize=(8.5, max(4.2, 1.4 * rows)), layout="constrained")
    profiles, history = plots.overview_axes(figure, env.problem)
    plots.draw_profiles(profiles, env.problem, *env.profiles())
    plots.draw_history(history, env.problem, runs)
    path.unlink(missing_ok=True)  # It may be from another machine.
    plots.save(figure, path, dpi=80)
