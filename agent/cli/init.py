"""`plantwatch init`."""

from pathlib import Path

import click

from agent.cli.options import force_option, site_option
from agent.commission.site import CONFIG_NAME, example_config, refuse_changes, write_files
from agent.config.model_file import model_text
from agent.config.sections import model_name
from agent.simulation.examples import example_model
from plants.catalogue import PLANTS


@click.command("init", epilog=f"The plants are: {', '.join(PLANTS)}.")
@click.argument("plant_name", metavar="PLANT", type=click.Choice(list(PLANTS)))
@site_option
@force_option
def command(plant_name: str, out: Path, force: bool) -> None:
    """Write an example plant's config and model, ready to run against `plantwatch simulate`."""
    plant = PLANTS[plant_name]()
    config = {out / CONFIG_NAME: example_config(plant)}
    if not force:
        refuse_changes(config)
    model_path = out / model_name(plant.name)
    write_files({model_path: model_text(example_model(plant)), **config}, force)
    click.echo(f"Wrote {out / CONFIG_NAME} and {model_path}.")
    click.echo(f"Next: start `plantwatch simulate {plant.name}`, then `plantwatch run {out / CONFIG_NAME}`.")
