"""`plantwatch run`."""

import asyncio
import contextlib
import gc
import os
import sys
from dataclasses import replace
from pathlib import Path

import click
import structlog

from agent.compiled import compile_only_when_asked
from agent.config.keys import listen_address
from agent.config.loader import load_config, require_live
from agent.config.schema import Config
from agent.host import return_free_memory
from agent.runtime.agent import Agent
from agent.runtime.cycle.clock import SystemClock
from agent.runtime.diagnose.rehearsal import prepare_for
from agent.runtime.observe.log_sink import LogSink
from agent.runtime.observe.logs import ChangeLog
from agent.runtime.observe.recording import recording
from agent.runtime.observe.verdict_file import VerdictLog
from agent.runtime.observe.web.routes import serving_web
from agent.runtime.service.process import collector_paused, configure_logging, run_until_signalled
from agent.runtime.service.relearning import Relearner
from agent.runtime.service.reload import HangUp, Reloader
from agent.runtime.service.shards import Shard
from agent.runtime.service.systemd import Notifier

SWITCH_S = 0.0005  # between threads: a read takes many turns of the event loop, and each waits this long for diagnosis


@click.command()
@click.argument("config_path", metavar="CONFIG", type=click.Path(path_type=Path))
@click.option("--dry-run", is_flag=True, help="Read and diagnose, but write to no endpoint.")
@click.option("--verdicts", type=click.Path(dir_okay=False, path_type=Path), help="Append every verdict to this CSV.")
@click.option("--shard", type=Shard.parse, default="0/1", metavar="I/N", help="Watch share I, from 0, of N shares.")
@click.option(
    "--state-dir",
    type=click.Path(file_okay=False, path_type=Path),
    help="Overrides state_dir, as systemd's STATE_DIRECTORY does.",
)
@click.option("--listen", type=listen_address, metavar="HOST:PORT", help="Overrides metrics.listen.")
def command(
    config_path: Path,
    dry_run: bool,
    verdicts: Path | None,
    shard: Shard,
    state_dir: Path | None,
    listen: tuple[str, int] | None,
) -> None:
    """Watch the plant and write flags back, until stopped.

    SIGHUP reloads CONFIG and its models. SIGTERM or Ctrl-C writes that nothing is watched, and stops. The log goes to
    standard error, as JSON lines unless that is a terminal.
    """
    if state_dir is None and (from_systemd := os.environ.get("STATE_DIRECTORY")):
        state_dir = Path(from_systemd.split(":")[0])
    setting = "--listen" if listen else "metrics.listen in the config"

    def load() -> Config:
        whole = load_config(config_path)
        require_live(whole)
        whole.refuse_aliases()
        share = shard.of(whole)
        prepare_for(share.sections.values())
        return replace(share, state_dir=state_dir or whole.state_dir, metrics_listen=listen or whole.metrics_listen)

    hang_up = HangUp()
    compile_only_when_asked()
    sink = click.get_current_context().with_resource(contextlib.closing(LogSink()))
    configure_logging(sink=sink)
    sys.setswitchinterval(SWITCH_S)
    log = structlog.get_logger()
    changes, notifier = ChangeLog(), Notifier(os.environ)
    clock = SystemClock()
    with collector_paused():
        config = load()
        gc.collect()  # the config's text, whose room the filters can use
        return_free_memory()
        agent = Agent(config, clock, dry_run=dry_run, observers=[changes])
    agent.gauges["log_lines_lost_total"] = lambda: sink.lost
    agent.reload_observers.append(lambda: changes.follow(agent.groups))
    with contextlib.ExitStack() as stack:
        stack.enter_context(agent.keeping(config.state_dir))
        recorder = stack.enter_context(recording(agent, config))
        address = config.metrics_listen
        port = stack.enter_context(serving_web(agent, config, clock, address, setting, recorder)) if address else None
        if verdicts:
            agent.observers.append(stack.enter_context(contextlib.closing(VerdictLog(verdicts))))

        serving: contextlib.AbstractAsyncContextManager[None] = contextlib.nullcontext()
        if config.server:
            from agent.runtime.observe.opcua.supervisor import Supervisor

            serving = Supervisor(agent, config).serving()

        async def watch() -> None:
            log.info("started", sections=len(config.sections), dry_run=dry_run, metrics_port=port)
            async with serving, asyncio.TaskGroup() as tasks:
                tasks.create_task(agent.run())
                reloader = Reloader(agent, load, notifier)
                tasks.create_task(reloader.serve(hang_up))
                tasks.create_task(Relearner(agent, reloader, recorder).serve())
                tasks.create_task(notifier.feed_watchdog(agent.stalled))
                try:
                    await asyncio.Event().wait()
                finally:
                    notifier.send("STOPPING=1")

        run_until_signalled(watch())
    log.info("stopped")
