"""Sockets and time: limits on each peer, deadlines, dialling, and shutting down."""

import asyncio
import contextlib
import errno
import logging
import socket
import ssl

import pytest

from attestation.net.address import TcpAddress, UnixAddress
from attestation.net.certificates import create
from attestation.net.endpoint import Endpoint
from attestation.net.polling import PollingLoop, PollingSelector
from attestation.net.tls import Credentials
from attestation.proxy import links, server
from attestation.proxy.sessions import Callee
from tests.proxy import frames
from tests.proxy.frames import METHODS
from tests.support.tools import eventually

IDLE = frames.finish(9)
FLOOD = ("controller", "the controller sent a flood of over 1000 messages a second")


def connection(bench, name):
    peer = getattr(bench, name)
    return getattr(peer, "connection", peer)


@pytest.mark.parametrize(
    ("name", "limit", "culprit"),
    [
        ("commands", 2**16, "controller"),
        ("controller", 2**16, "controller"),
        ("driver", 2**20, "driver"),
        ("client", 2**16, None),
        ("operator", 2**16, None),
    ],
)
def test_a_malformed_frame_ends_its_connection_and_latches_unless_a_client_sent_it(
    bench, caplog, name, limit, culprit
):
    peer = connection(bench, name)
    peer.send(frames.table(limit // 8))
    what = f"a frame of {limit + 8} bytes; the limit is {limit}"
    assert (peer.is_open, peer.abort_reason) == (False, what)
    assert bench.latch == (culprit and (culprit, f"the {culprit} sent {what}"))
    assert what in caplog.text


def test_the_controller_may_hang_up_between_frames_but_not_inside_one(bench):
    bench.commands.hang_up()
    assert bench.latch is None
    again = bench.connect("commands")
    again.send(IDLE[:-1])
    again.hang_up()
    assert bench.latch == ("controller", "the controller sent a frame that was cut off")


def test_what_follows_an_abort_is_no_violation(bench):
    bench.commands.send(frames.message(abort={}), IDLE[:-1])
    assert (bench.commands.is_open, bench.latch) == (False, None)


@pytest.mark.parametrize(("name", "limit"), [("commands", 8), ("requests", 128)])
def test_connections_are_bounded(bench, name, limit):
    bench.connect(name).hang_up()
    others = [bench.connect(name) for _ in range(limit - 1)]
    assert bench.latch is None
    assert bench.connect(name).abort_reason == f"over {limit} connections at once"
    assert all(other.is_open for other in others)
    assert bool(bench.latch) == (name == "commands")


def test_a_peer_with_the_wrong_role_is_turned_away(cold, caplog, monkeypatch):
    class Exclusive(Endpoint):
        def admits(self, transport):
            return False

    cold.endpoints["commands"] = Exclusive(cold.endpoints["commands"].address)
    cold.start()
    monkeypatch.setattr(server, "Callee", lambda *_: 1 / 0)
    stranger = cold.connect("commands")
    stranger.say("Open")
    assert (stranger.is_open, cold.latch) == (False, None)
    assert "refused a connection" in caplog.text


def test_handshakes_are_bounded_and_the_oldest_gives_way(cold):
    class WithTls(Endpoint):
        @contextlib.contextmanager
        def listening(self):
            with super().listening() as options:
                yield options | {"ssl": ssl.SSLContext(ssl.PROTOCOL_TLS_SERVER)}

    cold.endpoints["commands"] = WithTls(cold.endpoints["commands"].address)
    silent = [cold.start().commands]
    cold.connect("commands").send(b"not a handshake")
    for _ in range(15):
        cold.settle(0.006)
        silent.append(cold.connect("commands"))
    cold.settle(0.1)
    assert all(peer.is_open for peer in silent)
    silent += [cold.connect("commands") for _ in range(2)]
    assert [peer.is_open for peer in silent[:2]] == [False, True]
    cold.settle(0.006)
    assert ([peer.is_open for peer in silent], cold.latch) == ([False] * 2 + [True] * 16, None)


def test_a_link_with_tls_is_read_through_its_transport(tmp_path, monkeypatch):
    monkeypatch.setattr(links.Link, "_read", lambda _: served.append("read past TLS"))
    create(tmp_path / "certs", days=1)
    limits, served = server.LINK_LIMITS[None], []

    def open_session(channel):
        return Callee(channel, limits.frame_bytes, lambda call, answer: served.append(answer.fail("heard")))

    async def converse():
        ours = Endpoint(
            TcpAddress("127.0.0.1", 0), ("operator",), Credentials(tmp_path / "certs", "attestor")
        )
        with ours.listening() as options:
            door = links.Door(ours, open_session, served.append, served.append, limits, hears_out=True)
            accepting = asyncio.create_task(links.keep_accepting(door, **options))
            address = TcpAddress(*options["sock"].getsockname())
            theirs = Endpoint(address, ("attestor",), Credentials(tmp_path / "certs", "operator"))
            reader, writer = await asyncio.open_connection(**theirs.dialling())
            writer.write(frames.call(1, METHODS["latch"]))
            ((_, answer),) = frames.read(await reader.read(4096))
            (link,) = door.links
            writer.close()
            await link.closed.wait()
            accepting.cancel()
            return answer.exception.reason

    with asyncio.Runner(loop_factory=lambda: PollingLoop(PollingSelector())) as runner:
        assert (runner.run(converse()), served) == ("heard", [None])


def test_a_burst_of_connections_is_all_served(bench):
    burst = [bench.connect("operator", settle=False) for _ in range(40)]
    assert all(peer.call("turn").json is None for peer in burst)


def test_accepting_goes_on_after_an_error(cold, monkeypatch, caplog):
    async def refuse(_):
        raise OSError(errno.EMFILE, "Too many open files")

    with monkeypatch.context() as patch:
        patch.setattr(cold.loop, "sock_accept", refuse)
        question = cold.start().operator.call("status")
    cold.settle(0.49)
    assert (question.is_open, caplog.text.count("Too many open files")) == (True, 3)
    cold.settle(0.02)
    assert question.json["latch"] is None


@pytest.mark.parametrize("relief", [None, "a second", "a turn", "a reset"])
def test_the_controller_has_an_allowance_of_messages(bench, relief):
    allowance = use_up_allowance(bench)
    bench.commands.send(IDLE * 1000)
    assert (bench.latch, allowance.is_used_up) == (None, False)
    bench.settle(1 if relief == "a second" else 0.99)
    if relief == "a turn":
        bench.client.say("Serve")
    if relief == "a reset":
        bench.operator.call("latch")
        bench.operator.call("reset")
    bench.commands.send(IDLE)
    assert bench.latch == (None if relief else FLOOD)


def use_up_allowance(bench):
    """Leaves the controller with one that is whole, and has just been granted."""
    bench.settle(1)
    allowance = bench.attestor._allowance
    for _ in range(allowance._left + 1):
        bench.commands.write(IDLE)
        bench.loop.run_for(0)
    return allowance


def test_the_allowance_can_be_raised_for_a_fast_controller(cold):
    bench = cold.start(messages_per_second=3000)
    use_up_allowance(bench)
    bench.commands.send(IDLE * 3000)
    assert bench.latch is None
    bench.commands.send(IDLE)
    assert bench.latch == ("controller", "the controller sent a flood of over 3000 messages a second")


@pytest.mark.parametrize("held", [0, 7])
def test_empty_connections_count_and_a_flood_of_them_is_then_taken_slowly(bench, held):
    use_up_allowance(bench)
    for number in range(100):
        peer = bench.connect("commands")
        if number >= held:
            peer.hang_up()
    assert bench.latch != FLOOD
    late = [bench.connect("commands") for _ in range(30)]
    assert held or bench.latch == FLOOD
    bench.settle(0.21)
    assert sum(peer.abort_reason == FLOOD[1].removeprefix("the controller sent ") for peer in late) == 12


@pytest.mark.parametrize("ahead", [0, 300])
@pytest.mark.parametrize("farewell", [frames.finish(1), frames.message(abort={}), b""])
def test_a_stop_latches_though_its_caller_has_withdrawn_it_and_left(bench, ahead, farewell):
    peer = bench.connect("operator", settle=False)
    peer.write(
        frames.bootstrap(0) + IDLE * ahead + frames.call(1, METHODS["latch"], {"reason": "now"}) + farewell
    )
    peer.hang_up()
    assert bench.latch == ("operator", "now")


@pytest.mark.parametrize(
    ("name", "method", "params", "latch"),
    [("operator", "latch", {"reason": "now"}, ("operator", "now")), ("requests", "serve", {}, None)],
)
def test_of_a_connection_that_breaks_only_the_operators_is_read_to_its_end(
    bench, monkeypatch, name, method, params, latch
):
    transports = []
    monkeypatch.setattr(links, "notice_dead_peer", transports.append)
    bench.connect(name).write(frames.call(1, METHODS[method], params))
    transports[0].abort()
    bench.settle()
    assert (bench.latch, bench.controller.asked) == (latch, [])


def test_a_closed_link_leaves_no_reader_for_the_next_owner_of_its_descriptor(bench):
    before = set(bench.loop.readers)
    peer = bench.connect("operator")
    assert len(bench.loop.readers) == len(before) + 1
    peer.hang_up()
    assert set(bench.loop.readers) == before


@pytest.mark.parametrize("is_read_directly", [True, False])
def test_a_frame_that_trickles_in_is_a_flood_too(cold, is_read_directly):
    cold.controller.is_up = False
    cold.start().settle(5)
    if not is_read_directly:
        cold.loop.readers.clear()
    use_up_allowance(cold)
    cold.commands.send(frames.table(8000))
    for _ in range(999):
        cold.commands.write(b"x")
        cold.loop.run_for(0)
    assert cold.latch is None
    cold.commands.send(b"x")
    assert cold.latch == FLOOD


def test_a_stop_is_read_after_a_few_dozen_messages_of_a_flood(bench):
    served, serve = [], bench.attestor.core.stop
    allowance = use_up_allowance(bench)
    bench.attestor.core.stop = lambda reason: served.append(1000 - allowance._left) or serve(reason)
    bench.commands.write(IDLE * 900)
    bench.operator.call("latch")
    assert 0 < served[0] <= 26


def test_a_large_frame_costs_few_reads(bench):
    allowance = use_up_allowance(bench)
    bench.commands.send(frames.table(8000), IDLE[8:].ljust(64_000, b"\0"))
    assert (bench.latch, 1000 - allowance._left) == (None, 9)


def test_a_client_has_no_allowance(bench):
    bench.client.send(IDLE * 3000)
    assert bench.client.is_open


def link_of(bench, name):
    """The attestor's end of a dialled connection."""
    return getattr(bench.attestor.core, name)._channel


def test_a_controller_that_does_not_read_is_dropped_before_much_has_piled_up(bench):
    bench.commands.is_reading = False
    asked = 0
    while not bench.latch:
        bench.commands.send(frames.call(1, METHODS["state"]) * 50)
        bench.settle(0.1)
        asked += 50
        assert asked < 5000
    assert bench.latch == ("controller", "the controller sent calls but does not read the answers")
    with pytest.raises(BrokenPipeError):
        bench.commands._socket.send(IDLE)


def test_each_connection_has_the_bound_of_its_role_on_unread_answers(cold, monkeypatch):
    transports = []
    monkeypatch.setattr(links, "notice_dead_peer", transports.append)
    cold.start()
    # The controller, the driver, a client, an operator, and the controller's commands.
    assert [one.get_write_buffer_limits()[1] / 1024 for one in transports] == [64, 1024, 2048, 2048, 64]


def test_a_hang_up_does_not_wait_for_a_peer_that_does_not_read(bench):
    bench.controller.connection.is_reading = False
    link = link_of(bench, "controller")
    while not link._transport.get_write_buffer_size():
        link.write(bytes(8192))
    bench.operator.call("latch")
    bench.operator.call("reset")
    assert link.closed.is_set()


def test_the_controller_has_its_deadline_for_each_message_and_a_move_has_none(bench):
    bench.client.say("Bake rye")
    bench.settle(1.99)
    bench.controller.reply("Yes")
    bench.settle(1.99)
    bench.commands.say("Open")
    bench.settle(1000)
    bench.driver.finish()
    bench.settle(1.99)
    assert bench.latch is None
    bench.settle(0.02)
    assert bench.latch == ("controller", "the controller did not send Load rye within 2 s")


@pytest.mark.parametrize(
    ("settings", "passed"), [([5], [5]), ([5, 7], [8]), ([5, 2], [3]), ([5, None], []), ([5, 2, 3], [5])]
)
def test_only_the_last_setting_of_a_deadline_counts(cold, settings, passed):
    times, loop = [], cold.loop
    made = []
    loop.call_soon(lambda: made.append(server.Deadline(lambda: times.append(loop.time()))))
    loop.run_for(0)
    for seconds in settings:
        made[0].set(seconds)
        assert sum(not timer.cancelled() for timer in loop._scheduled) == 1
        loop.run_for(1)
    loop.run_for(100)
    assert times == passed


def test_a_deadline_that_keeps_moving_on_costs_one_timer(bench, monkeypatch):
    armed, call_at = [], bench.loop.call_at
    monkeypatch.setattr(bench.loop, "call_at", lambda *args: armed.append(args) or call_at(*args))
    bench.bake()
    assert len(armed) == 1


@pytest.mark.parametrize("name", ["controller", "driver"])
def test_a_missing_peer_is_dialled_until_it_is_there_and_logged_once_per_absence(cold, caplog, name):
    caplog.set_level(logging.INFO)
    path, hidden = cold.folder / name, cold.folder / "hidden"
    path.rename(hidden)
    cold.start()
    for absences in (1, 2):
        cold.settle(0.22)
        assert caplog.text.count(f"waiting for the {name} at unix:{path}: No such file") == absences
        hidden.rename(path)
        cold.settle(0.05)
        assert cold.status()[f"{name}_connected"]
        path.rename(hidden)
        connection(cold, name).hang_up()


def test_a_peer_that_hangs_up_is_not_dialled_in_a_tight_loop(bench):
    bench.driver.stop()
    bench.driver.start()
    bench.driver.connection.hang_up()
    bench.settle(0.04)
    assert bench.driver.connections == 2
    bench.settle(0.02)
    assert bench.driver.connections == 3


def test_a_peer_on_tcp_is_dialled_and_kept_under_watch(cold):
    with socket.create_server(("127.0.0.1", 0)) as listener:
        cold.endpoints["driver"] = Endpoint(TcpAddress(*listener.getsockname()))
        cold.start()
        listener.settimeout(3)
        with listener.accept()[0] as peer:
            peer.sendall(frames.capability(0))
            eventually(lambda: cold.settle() or cold.attestor.core.driver, timeout=3)
            ours = link_of(cold, "driver")._transport.get_extra_info("socket")
            assert ours.getsockopt(socket.SOL_SOCKET, socket.SO_KEEPALIVE)


def test_a_dial_that_hangs_is_given_up(cold, monkeypatch):
    dials = []

    def hang(*_, path):
        dials.append((path, cold.loop.time()))
        return cold.loop.create_future()

    monkeypatch.setattr(cold.loop, "create_unix_connection", hang)
    cold.endpoints["driver"] = Endpoint(UnixAddress("driver"))
    cold.start().settle(6)
    assert [time for path, time in dials if path == "driver"] == [0, pytest.approx(5.05)]


def test_stopping_hangs_up_on_everyone_and_blames_nobody(bench):
    bench.client.say("Serve")
    bench.commands.send(IDLE[:-1])
    link = link_of(bench, "controller")
    bench.stop()
    # What the loop may still have had in store for the link.
    assert len(link.get_buffer(-1)) == 1024
    link.buffer_updated(8)
    bench.loop.call_soon(link.pause_writing)
    bench.settle(60)
    assert (bench.attestor.core.referee.latch, bench.tasks_left) == (None, set())
    assert not any(connection(bench, name).is_open for name in ("client", "commands", "controller", "driver"))
    assert (bench.driver.connections, (bench.folder / "requests").exists()) == (1, False)
