"""`starloop import`."""

import gc
from pathlib import Path

import click

from starloop.tools.cli import options


@click.command("import")
@click.argument("source", metavar="SCENARIO", shell_complete=options.complete_scenario)
@options.data_files
@click.option("--out", type=options.PATH, required=True, help="The recording to write.")
@options.time_scale
@options.duration
@options.seed
@options.settings
@options.force
@options.as_json
def command(
    source: str,
    data: tuple[str, ...],
    out: Path,
    time_scale: str | None,
    duration: float | None,
    seed: int | None,
    settings: tuple[str, ...],
    force: bool,
    as_json: bool,
) -> None:
    """Turn telemetry files into a recording.

    A file is CSV or other text, JSON, Parquet, HDF5, FITS, Excel, MATLAB, PX4 ULog, a ROS bag, the
    output of NASA's 42, a CCSDS AEM or an STK attitude file, whatever its name. What it does not
    state goes in the scenario's [data.NAME] table or in --set data.NAME.KEY=VALUE, with the keys
    table, unit, time_format, time_unit, time_scale, start, period_s, euler_sequence,
    quaternion_order, quaternion_direction, angles, columns.time, columns.values and others.
    """
    from starloop.bus.log import log
    from starloop.bus.output import check_output
    from starloop.fsw.scenario import load_scenario
    from starloop.fsw.scenario.data import DataFile
    from starloop.tools.files.importing.importer import import_files, keys_set

    scenario = load_scenario(source, options.overrides(settings, None, seed))
    files = options.files_by_name(data, [*scenario.sensors, "truth"])
    check_output(out, force)
    overridden = {name: keys_set(name, settings) for name in files}
    if time_scale:
        tables = dict(scenario.data)
        for name in (name for name in files if "time_scale" not in overridden[name]):
            tables[name] = tables.get(name, DataFile()).model_copy(
                update={"time_scale": time_scale}
            )
        scenario = scenario.model_copy(update={"data": tables})
    gc.freeze()  # or each chunk of rows makes the collector walk all of scipy again
    result = import_files(scenario, files, out, overridden, duration)
    epoch = result.scenario.start.isoformat().replace("+00:00", "Z")
    empty = [name for name in scenario.sensors if name not in files]
    if as_json:
        summary = {"out": out, "epoch": epoch, "duration_s": result.scenario.duration_s}
        reports = {report.name: report.as_dict() for report in result.reports}
        warnings = [f"{r.path}: {warning}" for r in result.reports for warning in r.warnings]
        options.print_json({**summary, "data": reports, "empty": empty, "warnings": warnings})
    else:
        for report in result.reports:
            click.echo("\n".join(report.lines()))
        for name in empty:
            click.echo(f"{scenario.topic(name)}: no --data, so it stays empty")
        click.echo(f"{out}: {result.scenario.duration_s:.6g} s from {epoch}")
    for report in result.reports:
        for warning in report.warnings:
            log.warning(f"{report.path}: {warning}")
