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

from agent.cli.process import collector_paused, configure_logging, run_until_signalled
from agent.config.keys import listen_address
from agent.config.loader import for_live, load_config
from agent.config.schema import Config, refuse_if_all_out
from agent.config.shards import Shard
from agent.errors import as_input_error
from agent.host import return_free_memory
from agent.runtime.agent import Agent
from agent.runtime.clock import Clock
from agent.runtime.inputs.hang_up import HangUp
from agent.runtime.inputs.swaps import Swaps
from agent.runtime.notify.notifier import Notifier
from agent.runtime.outputs.log_sink import LogSink
from agent.runtime.outputs.logs import log_changes
from agent.runtime.outputs.verdict_file import VerdictLog
from agent.runtime.service.relearning import Relearner
from agent.runtime.service.reload import Reloader
from agent.runtime.service.systemd import Systemd
from agent.runtime.store.history.recorder import HistoryRecorder
from agent.runtime.store.history.store import HistoryStore
from agent.runtime.store.shard_note import note_shard

SWITCH_S = 0.0005  # between threads: a read takes many turns of the event loop, and each waits this long for diagnosis

log = structlog.get_logger()


@click.command()
@click.argument("config_path", metavar="CONFIG", type=click.Path(path_type=Path))
@click.option("--dry-run", is_flag=True, help="Read and diagnose, but write to no endpoint and notify nobody.")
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

    def load() -> Config:
        whole = load_config(config_path)
        refuse_if_all_out(for_live(whole).sections.values())
        whole.refuse_aliases()
        share = shard.of(whole).in_folder(state_dir)
        address = listen or whole.metrics_listen
        with as_input_error("--listen: "):
            whole.page.check_reach(address)
        page_url = share.public_url or _page_url(address, "https" if whole.page.tls else "http")
        return replace(share, metrics_listen=address, public_url=page_url)

    hang_up = HangUp()
    sink = click.get_current_context().with_resource(contextlib.closing(LogSink()))
    configure_logging(sink=sink)
    sys.setswitchinterval(SWITCH_S)
    with contextlib.ExitStack() as stack:
        with collector_paused():
            config = load()
            gc.collect()  # the config's text, whose room the filters can use
            return_free_memory()
            agent = stack.enter_context(contextlib.closing(Agent(config, clock := Clock(), dry_run=dry_run)))
            return_free_memory()
        feed, systemd, recorder = agent.feed, Systemd(os.environ), None
        note_shard(config.state_dir, shard)
        feed.observers.append(log_changes)
        feed.gauges["log_lines_lost_total"] = lambda: sink.lost
        if config.history_budget:
            store = HistoryStore(config.state_dir, config.history_budget)
            recorder = stack.enter_context(contextlib.closing(HistoryRecorder(feed, store)))
        if verdicts:
            feed.observers.append(stack.enter_context(contextlib.closing(VerdictLog(verdicts))))
        serving: contextlib.AbstractAsyncContextManager[None] = contextlib.nullcontext()
        if config.server:
            from agent.runtime.uaserver.supervisor import Supervisor

            serving = Supervisor(feed, agent.submit, config).serving()
        if not dry_run:
            stack.enter_context(Notifier(feed, lambda: agent.assembly.config.notify, config.state_dir, clock).running())
        Reloader(agent, load, systemd)
        Relearner(agent, recorder)

        def page() -> contextlib.AbstractContextManager[int | None]:
            if not config.metrics_listen:
                return contextlib.nullcontext()
            from agent.runtime.web.routes import Served, serving_web

            served = Served(feed, agent.submit, lambda: agent.assembly.config, clock.now, recorder)
            return serving_web(served, config.metrics_listen, "--listen" if listen else "metrics.listen in the config")

        async def watch() -> None:
            with page() as port:
                log.info("started", sections=len(config.sections), dry_run=dry_run, metrics_port=port)
                async with serving, asyncio.TaskGroup() as tasks:
                    tasks.create_task(agent.run())
                    tasks.create_task(hang_up.listen(agent.submit))
                    tasks.create_task(Swaps(config.path).listen(agent.submit))
                    systemd.send("READY=1")
                    tasks.create_task(systemd.feed_watchdog(agent.stalled))
                    try:
                        await asyncio.Event().wait()
                    finally:
                        systemd.send("STOPPING=1")

        run_until_signalled(watch())
    log.info("stopped")


def _page_url(listen: tuple[str, int] | None, scheme: str) -> str:
    """Nothing, where the address that it listens on does not say how it is reached."""
    if not listen or listen[0] in ("0.0.0.0", "::") or not listen[1]:
        return ""
    return f"{scheme}://{f'[{listen[0]}]' if ':' in listen[0] else listen[0]}:{listen[1]}"
