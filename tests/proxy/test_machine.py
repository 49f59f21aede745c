"""Random histories of all the peers, as bytes on sockets, with a real journal, against the plain model."""

import pytest
from hypothesis import HealthCheck, settings
from hypothesis import strategies as st
from hypothesis.stateful import (
    RuleBasedStateMachine,
    invariant,
    precondition,
    rule,
    run_state_machine_as_test,
)

from tests.proxy import frames, oven
from tests.proxy.bench import Bench
from tests.proxy.model import Model, Ticket

INPUTS = st.sampled_from(["Bake rye", "Bake wheat", "Serve", "Grab"])
COMMANDS = st.sampled_from(["Open", "Load rye", "Load wheat", "Shut", "Unload"])
PEERS = st.sampled_from(["controller", "driver"])
# Where a frame is cut in two on its way.
CUTS = st.integers(0, 100)
GARBAGE = st.sampled_from([b"\xff" * 8, bytes(8), frames.capability(77)])
# No sum of these lands on a deadline, where rounding would decide.
SECONDS = st.sampled_from([0.7703, 1.5307, 9.1009])
REDIAL_SECONDS = 0.0711


def standing(question):
    if question.results is None:
        return "open" if question.is_open else "failed"
    if question.method.name == "submit":
        return (question.json["reply"] or {"event": "done"})["event"]
    return question.reply if "v" in question.results else "done"


class World(RuleBasedStateMachine):
    """Each rule does the same to the bench and to the model."""

    def __init__(self):
        super().__init__()
        self.bench = Bench().start(journal=True)
        self.driver, self.controller = self.bench.driver, self.bench.controller
        self.model = Model(self.driver.record)
        self.calls = []

    def teardown(self):
        self.bench.close()

    @invariant()
    def agree(self):
        model = self.model
        model.finish_resets(self.driver.record)
        status = self.bench.status()
        assert self.driver.commands == model.driven
        assert self.controller.asked == model.asked
        assert (status["latch"] and status["latch"]["cause"]) == model.latch
        assert (status["state"], status["moving"]) == (model.record, bool(model.move))
        assert bool(status["turn"]) == bool(model.request)
        assert [standing(question) for _, question, _ in self.calls] == [t.outcome for _, _, t in self.calls]
        if model.is_up["driver"] and not model.latch:
            assert len(self.driver.open_calls("watch")) == 1
        self.calls = [call for call in self.calls if call[2].outcome == "open"]

    def track(self, peer, question, ticket):
        self.calls.append((peer, question, ticket))
        return ticket

    def forget(self, peer):
        for owner, _, ticket in self.calls:
            if owner is peer:
                ticket.end("failed")
        self.calls = [call for call in self.calls if call[0] is not peer]

    def send_commands(self, texts, cut=0):
        peer, data = self.bench.commands, b""
        for text in texts:
            question, frame = peer.prepare(*frames.method_and_params(text))
            data += frame
            self.model.command(self.track(peer, question, Ticket(text)))
        peer.send(data[:cut])
        peer.send(data[cut:])

    def send_reply(self, reply, cut=0):
        frame, connection = self.controller.reply_frame(reply), self.controller.connection
        connection.send(frame[:cut])
        connection.send(frame[cut:])
        self.model.reply(reply)

    def unsent_commands(self):
        model = self.model
        return [] if model.latch else model.agenda[model.awaits_reply + len(model.held) :]

    @rule(texts=st.lists(INPUTS, min_size=1, max_size=3), key=st.sampled_from(["", "", "a", "b", "c"]))
    def request(self, texts, key):
        client = self.bench.client
        for text in texts:
            question = client.submit(text, key) if key else client.say(text)
            self.model.submit(self.track(client, question, Ticket(text, key)))

    @rule(text=INPUTS, steps=st.lists(st.integers(0, 3), min_size=2, max_size=8), cut=CUTS)
    def honest_work(self, text, steps, cut):
        """At each step the controller may first send that many of its commands ahead."""
        for ahead in steps:
            self.send_commands(self.unsent_commands()[:ahead], cut)
            if self.model.awaits_reply:
                self.send_reply(self.model.agenda[0], cut)
            elif self.model.move:
                self.driver.finish()
                self.model.moved(self.driver.record)
            elif not self.model.request:
                self.request([text], "")
            self.agree()

    @rule(steps=st.lists(st.integers(0, 1), max_size=4), blow=st.sampled_from(range(5)), name=PEERS)
    def interrupted_work(self, steps, blow, name):
        """Left to chance, most blows would land on an attestor that is idle or latched already."""
        self.put_everything_right(loaves=1)
        self.agree()
        self.honest_work("Bake rye", [0, *steps], cut=0)
        if self.model.move and blow == 0:
            self.driver.finish()
            self.model.moved(self.driver.record)
        if blow <= 1:
            self.wait(9.1009)
        elif blow == 2:
            self.toggle(name)
        elif blow == 3:
            self.restart()
        else:
            self.driver_returns_with_record(loaves=0)

    @rule(loaves=st.integers(0, oven.CAPACITY))
    def driver_returns_with_record(self, loaves):
        if self.driver.is_up:
            self.toggle("driver")
        self.driver.record = {"ajar": False, "loaves": loaves}
        self.toggle("driver")

    @precondition(lambda self: self.model.latch or not all(self.model.is_up.values()))
    @rule(loaves=st.integers(0, oven.CAPACITY))
    def put_everything_right(self, loaves):
        for name, is_up in self.model.is_up.items():
            if not is_up:
                self.toggle(name)
        if self.model.latch and not self.model.move:
            self.driver.record = {"ajar": False, "loaves": loaves}
        self.reset()

    @precondition(lambda self: self.model.latch)
    @rule()
    def reset(self):
        operator = self.bench.operator
        self.model.resets.append(self.track(operator, operator.call("reset"), Ticket("reset")))

    @rule(seconds=SECONDS)
    def wait(self, seconds):
        self.bench.settle(seconds)
        self.model.wait(seconds)

    @precondition(lambda self: self.model.awaits_reply)
    @rule(reply=st.sampled_from(["Yes", 1, 2]), cut=CUTS)
    def any_reply(self, reply, cut):
        self.send_reply("No" if reply == 1 and self.model.request.text != "Grab" else reply, cut)

    @rule(texts=st.lists(COMMANDS, min_size=1, max_size=2), cut=CUTS)
    def any_commands(self, texts, cut):
        self.send_commands(texts, cut)

    @precondition(lambda self: self.model.move)
    @rule(report=st.sampled_from([{"problem": "jam"}, {"state": "{}"}, {"error": "oops"}]))
    def failed_move(self, report):
        self.driver.finish(**report)
        self.model.moved(None)

    @precondition(lambda self: self.model.queue or self.model.awaits_reply)
    @rule(hang_up=st.booleans())
    def client_gives_up(self, hang_up):
        client = self.bench.client
        if hang_up:
            client.hang_up()
            self.forget(client)
            self.bench.client = self.bench.connect("requests")
            return
        for _, question, ticket in [call for call in self.calls if call[0] is client][-1:]:
            client.cancel(question)
            ticket.end("failed")

    @rule(name=PEERS)
    def toggle(self, name):
        peer = getattr(self.bench, name)
        if peer.is_up:
            peer.stop()
            self.model.peer_lost(name)
        else:
            self.wait(REDIAL_SECONDS)
            peer.is_up = True
            self.bench.settle()
            self.model.peer_found(name, self.driver.record)
        self.agree()

    @rule(
        what=st.sampled_from(["commands", "controller", "driver", "client", "stop", "latch", "leave"]),
        garbage=GARBAGE,
    )
    def mishap(self, what, garbage):
        bench, model = self.bench, self.model
        if what in ("commands", "leave"):
            bench.commands.send(garbage if what == "commands" else frames.message(abort={}))
            self.forget(bench.commands)
            bench.commands = bench.connect("commands")
            if what == "commands":
                model.trip("controller")
        elif model.is_up.get(what):
            peer = getattr(bench, what)
            peer.is_up = False
            peer.connection.send(garbage)
            model.trip(what)
            model.peer_lost(what)
        elif what == "client":
            bench.connect("requests").send(garbage)
        elif what == "stop" and self.driver.open_calls("watch"):
            self.driver.report("watch", problem="e-stop")
            model.trip("driver")
        elif what == "latch":
            bench.operator.call("latch")
            model.operator_latch()

    @rule()
    def restart(self):
        if self.model.move:
            self.driver.record = oven.after(self.driver.record, self.model.move.text)
        self.bench.restart()
        self.model.restart(self.driver.record)
        self.calls = []


@pytest.mark.parametrize(
    "histories", [10, pytest.param(300, marks=[pytest.mark.campaign, pytest.mark.timeout(3600)])]
)
def test_the_attestor_does_what_the_model_does(histories):
    run_state_machine_as_test(
        World,
        settings=settings(
            max_examples=histories,
            stateful_step_count=40,
            derandomize=True,
            database=None,
            deadline=None,
            suppress_health_check=list(HealthCheck),
        ),
    )
