import asyncio
import socket

from structlog.testing import capture_logs

from agent.runtime.service.systemd import Systemd


async def test_a_stalled_cycle_starves_the_watchdog(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    with socket.socket(socket.AF_UNIX, socket.SOCK_DGRAM) as manager:
        manager.bind("notify")
        systemd, answers, done = Systemd({"NOTIFY_SOCKET": "notify", "WATCHDOG_USEC": "1"}), [False], asyncio.Event()
        answers += [True] * 5

        def stalled():
            if not answers:
                done.set()
            return answers.pop() if answers else True

        feeding = asyncio.create_task(systemd.feed_watchdog(stalled))
        await done.wait()
        feeding.cancel()
        systemd.send("STOPPING=1")
        assert [manager.recv(99), manager.recv(99)] == [b"WATCHDOG=1", b"STOPPING=1"]


def test_a_missing_socket_costs_one_log_line(tmp_path):
    systemd = Systemd({"NOTIFY_SOCKET": str(tmp_path / "gone")})
    with capture_logs() as lines:
        systemd.send("READY=1")
        systemd.send("WATCHDOG=1")
    assert len(lines) == 1
