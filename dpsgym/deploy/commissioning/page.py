"""A commissioning report in words, tables and charts."""

import base64
import io
import math
from pathlib import Path
from typing import TYPE_CHECKING

import jinja2
from matplotlib.figure import Figure

from dpsgym.deploy.commissioning import margins, responses
from dpsgym.deploy.commissioning.responses import Response
from dpsgym.deploy.supervisor import AGENT, AUTOMATIC, BACKUP
from dpsgym.envs import plots
from dpsgym.loop_check.trials import LOAD
from dpsgym.nominal.scales import settling_samples
from dpsgym.tasks import Problem

if TYPE_CHECKING:
    from dpsgym.deploy.commissioning.report import CommissioningReport


def _time(problem: Problem, time: float) -> str:
    return f"{time:.3g} {problem.plant.time_unit}".strip()


def verdict(report: "CommissioningReport") -> str:
    """Return a sentence on the loop check."""
    if report.passed:
        return f"{report.agent} passes the loop check on {report.problem.name}."
    return f"{report.agent} fails the loop check on {report.problem.name}: it {report.failure}."


def margin_table(report: "CommissioningReport") -> list[list[str]]:
    """Return the margins in words, under a header."""
    problem = report.problem
    least_gain, most_gain = report.margins["gain"]
    header = ["Margin", "The loop tolerates"]
    if math.isnan(most_gain):
        return [header, ["all", "nothing, since it does not come to rest even on the model"]]
    delay = report.margins["delay"]
    load = report.margins["load"]
    longest = settling_samples(problem, margins.MOST_DELAY) * problem.sample_time
    low = f"{least_gain:.2g}" + (" or less" if least_gain <= 1 / margins.MOST_GAIN else "")
    high = f"{most_gain:.3g}" + (" or more" if most_gain >= margins.MOST_GAIN else "")
    more_delay = " or more" if delay >= longest else ""
    return [
        header,
        ["gain", f"from {low} to {high} times the model's gain"],
        ["delay", f"{_time(problem, delay)}{more_delay} of further dead time"],
        ["load", f"{100 * load:.0f} % of each input's half-range, in either direction"],
    ]


def _response_table(problem: Problem, response: Response, is_step: bool) -> list[list[str]]:
    rows = [["Output", "Overshoot" if is_step else "Largest error", "Settling time"]]
    has_stepped = response.setpoints[0] != response.setpoints[-1]
    for output, name in enumerate(problem.plant.output_names):
        peak = response.peaks[output]
        size = f"{100 * peak:.0f} %" if has_stepped[output] else f"{peak:.3g}"
        time = response.settling_times[output]
        unsettled = "it runs away" if response.has_run_away else "it has not settled by the end"
        rows.append([name, size, unsettled if math.isnan(time) else _time(problem, time)])
    return rows


def _constraint_table(report: "CommissioningReport") -> list[list[str]]:
    plant = report.problem.plant
    rows = [["Constraint", "At its peak"]]
    for constraint in plant.constraints:
        peak = report.constraint_peaks[constraint.name]
        words = f"broken by {peak:.3g}" if peak > 0 else f"kept, with {-peak:.3g} to spare"
        rows.append([constraint.label(plant.fields), words])
    return rows


def _loss_table(report: "CommissioningReport") -> list[list[str]]:
    rows = [["Lost sensor", "What happens", "Error that is left"]]
    for loss in report.sensor_losses:
        if loss.in_charge == AGENT:
            outcome = "goes on" if loss.mode == AUTOMATIC else "goes on as well as it can"
            outcome = f"{report.agent} {outcome}"
        else:
            outcome = "pid takes over" if loss.in_charge == BACKUP else "the loop is opened"
        left = "the plant runs away"
        if loss.errors is not None:
            pairs = zip(report.problem.plant.output_names, loss.errors, strict=True)
            left = ", ".join(f"{name}: {error:+.2g}" for name, error in pairs)
        rows.append([loss.sensor, outcome, left])
    return rows


def _chart(problem: Problem, response: Response) -> str:
    """Return a response's chart as an address that holds the picture itself."""
    plant = problem.plant
    count = len(plant.output_names) + len(plant.inputs)
    with plots.styled():
        figure = Figure(figsize=(7.5, 0.5 + 1.35 * count), layout="constrained")
        axes = iter(figure.subplots(count, sharex=True))
        for output, name in enumerate(plant.output_names):
            axis = next(axes)
            axis.step(response.times, response.setpoints[:, output], "--", color="grey")
            axis.plot(response.times, response.outputs[:, output])
            axis.set_ylabel(name)
        for index, quantity in enumerate(plant.inputs):
            axis = next(axes)
            axis.step(response.times, response.inputs[:, index], color="C1")
            axis.set_ylabel(plots.axis_label(quantity))
        axis.set_xlabel(plots.time_label(problem))
        picture = io.BytesIO()
        figure.savefig(picture, format="svg", metadata={"Date": None})
    return "data:image/svg+xml;base64," + base64.b64encode(picture.getvalue()).decode()


def html_of(report: "CommissioningReport") -> str:
    """Return the report as a page of HTML."""
    problem = report.problem
    step = report.setpoint_response
    loader = jinja2.FileSystemLoader(Path(__file__).parent)
    templates = jinja2.Environment(loader=loader, autoescape=True, undefined=jinja2.StrictUndefined)
    return templates.get_template("page.html.jinja").render(
        report=report,
        verdict=verdict(report),
        margins=margin_table(report),
        step=step and _response_table(problem, step, is_step=True),
        step_chart=step and _chart(problem, step),
        step_band=responses.STEP_BAND,
        load=_response_table(problem, report.load_response, is_step=False),
        load_chart=_chart(problem, report.load_response),
        load_band=responses.LOAD_BAND,
        load_size=LOAD,
        constraints=_constraint_table(report),
        losses=_loss_table(report),
    )
