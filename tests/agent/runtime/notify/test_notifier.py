"""The queue: retries, restarts, bounds and a failing disk."""

import sqlite3
from unittest import mock

import pytest

from agent.config.notify_keys import DestinationKeys
from agent.runtime.notify import destination
from agent.runtime.outputs.metrics import Exposition
from agent.runtime.store import outbox
from tests.agent.runtime.notify.desk import threads
from tests.agent.runtime.test_agent import until
from tests.peers.recipients import webhook


def test_a_message_is_tried_ever_less_often_with_one_id_and_outlasts_a_restart(open_desk, hook):
    desk, hook.status, times = open_desk(), 503, []
    desk.play(D=25)
    for second in range(1, 130):
        desk.seconds, tried = 10 + second, len(hook.tried)
        desk.look()
        times += [second] * (len(hook.tried) - tried)
    assert times == [1, 3, 7, 15, 31, 63, 127]
    assert desk.feed.deliveries["workshop"] == (1, 0, 8, 0, "it answered HTTP 503")
    assert b'plantwatch_destination_failing{destination="workshop"} 1.0' in Exposition(desk.feed).text()
    desk.play(20)
    hook.status = 204
    for _ in range(2):
        desk.restart()
        desk.look()
    assert threads(hook.taken) == [["raised", "cleared"]]
    assert {each["id"] for each in hook.tried[:-1]} == {hook.taken[0]["id"]}
    assert desk.feed.deliveries["workshop"].trouble == ""


def test_a_full_queue_drops_the_oldest_and_counts_them(open_desk, hook, monkeypatch):
    monkeypatch.setattr(destination, "MOST_WAITING", 3)
    desk, hook.status = open_desk(), 503
    for size in (25, 0) * 3:
        desk.play(20, D=size)
    assert desk.feed.deliveries["workshop"].dropped == 3
    hook.status = 200
    desk.restart()
    desk.look()
    assert threads(hook.taken) == [["cleared"], ["raised", "cleared"]]


def test_a_message_that_is_refused_does_not_block_the_rest_for_good(open_desk, hook):
    desk, hook.status = open_desk(), lambda message: 422 if message["tag"] == "D" else 200
    desk.play(D=25)
    desk.play(30, A=25, D=25)
    assert ([each["tag"] for each in hook.taken], desk.feed.deliveries["workshop"].dropped) == (["A"], 1)


async def test_a_destination_that_hangs_holds_up_no_other_and_a_new_one_hears_what_stands(open_desk, hook):
    desk = open_desk()
    hook.free.clear()
    with webhook() as other, mock.patch.object(desk.notifier, "wait"):
        desk.play(D=25)
        desk.keys = desk.keys | {"other": DestinationKeys(url=other.url)}
        desk.look()
        await until(lambda: other.taken)
        assert (hook.taken, threads(other.taken)) == ([], [["raised"]])


def test_messages_go_out_while_the_disk_fails_and_are_saved_once_it_works(open_desk, hook):
    desk = open_desk()
    with mock.patch.object(outbox, "connect", side_effect=sqlite3.OperationalError("disk is full")):
        desk.play(D=25)
        assert (len(hook.taken), desk.feed.gauges["notifications_unsaved"]()) == (1, True)
    desk.play(D=25)
    desk.restart()
    desk.play(D=25)
    assert (len(hook.taken), desk.feed.gauges["notifications_unsaved"]()) == (1, False)


@pytest.mark.parametrize("damage", [b"not a database" * 100, b""])
def test_after_a_lost_outbox_a_standing_alarm_is_told_again_under_its_id(open_desk, hook, tmp_path, damage):
    desk = open_desk()
    desk.play(D=25)
    desk.notifier.close()
    (tmp_path / outbox.FILE_NAME).write_bytes(damage)
    for _ in range(2):
        desk.restart()
        desk.play(D=25)
    assert threads(hook.taken) == [["raised", "raised"]]
