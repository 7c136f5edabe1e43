"""`starloop scenarios`."""

import click

from starloop.bus.errors import InputError, suggest
from starloop.fsw.scenario import shipped_scenarios
from starloop.tools.cli import options


@click.command()
@click.argument("name", required=False, shell_complete=options.complete_scenario)
@options.as_json
def command(name: str | None, as_json: bool) -> None:
    """List the shipped scenarios, or print one as a start for your own."""
    texts = {key: path.read_text(encoding="utf-8") for key, path in shipped_scenarios().items()}
    if name is not None:
        name = name.removesuffix(".toml")
        if name not in texts:
            raise InputError(f"{name}: no such scenario; {suggest(name, texts)}")
        if as_json:
            options.print_json({"name": name, "toml": texts[name]})
        else:
            click.echo(texts[name].encode(), nl=False)
        return
    titles = {key: text.partition("\n")[0].lstrip("# ") for key, text in texts.items()}
    if as_json:
        options.print_json({"scenarios": titles})
    else:
        width = max(map(len, titles))
        click.echo("\n".join(f"{key:{width}}  {title}" for key, title in titles.items()))
