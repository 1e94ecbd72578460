"""The subcommand `list`, which is kept apart so that it loads no plant."""

from argparse import Namespace

from dpsgym.cli import terminal
from dpsgym.experiments import listing


def list_plants(arguments: Namespace) -> None:
    """Show each built-in plant's scenarios, and the agents that fit it."""
    plants = listing.list_plants()
    if arguments.json:
        terminal.show_json(plants)
        return
    common = [
        agent for agent in plants[0]["agents"] if all(agent in plant["agents"] for plant in plants)
    ]
    table = [["Plant", "Scenarios", "Further agents"]]
    for plant in plants:
        further = [agent for agent in plant["agents"] if agent not in common]
        table.append([plant["name"], ", ".join(plant["scenarios"]), ", ".join(further)])
    terminal.show_table(table, wrap=True)
    terminal.say(f"\nOn every plant: {', '.join(common)}. The oracle sees the true state.")
    terminal.say("Some need settings of your own on some plants; `dpsgym check PLANT` says which.")
    terminal.say("A plant's id is dps/<Plant>-v0.")
