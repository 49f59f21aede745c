import pytest

from attestation.proxy.framing import Malformed
from attestation.proxy.messages import Procedure, Shape
from attestation.proxy.sessions import Callee, Caller
from tests.proxy import frames

LATCH = frames.METHODS["latch"]
TEXT = Shape(LATCH.results, lambda reader: reader.json, lambda builder, text: setattr(builder, "json", text))
ECHO = Procedure(0xABC, 7, TEXT, TEXT)
ON_BOOTSTRAP = {"promisedAnswer": {"questionId": 0}}


class Channel:
    def __init__(self):
        self.writes = []
        self.closes = 0

    def write(self, data):
        self.writes.append(data)

    def close(self):
        self.closes += 1

    def take(self):
        data, self.writes = b"".join(self.writes), []
        return frames.read(data)


@pytest.fixture
def channel():
    return Channel()


@pytest.fixture
def answers():
    return []


@pytest.fixture
def callee(channel, answers):
    return Callee(channel, 1024, lambda call, answer: answers.append(answer))


@pytest.fixture
def heard():
    return []


@pytest.fixture
def caller(channel, heard):
    session = Caller(channel, 1024, lambda session: heard.append(("ready", session.is_ready)))
    session.receive(frames.capability(0))
    channel.take()
    heard.clear()
    return session


def test_receive_counts_the_messages_that_it_completes(callee, answers):
    data = frames.call(1, LATCH) + frames.call(2, LATCH) + frames.call(3, LATCH)
    assert callee.receive(data[:-1]) == 2
    assert (len(answers), callee.is_between_frames) == (2, False)
    assert callee.receive(data[-1:]) == 1
    assert (len(answers), callee.is_between_frames) == (3, True)


def test_a_call_may_be_pipelined_on_the_bootstrap_until_that_is_finished(callee, channel, answers):
    callee.receive(frames.bootstrap(0) + frames.call(1, LATCH, target=ON_BOOTSTRAP))
    assert (len(answers), len(channel.writes)) == (1, 1)
    callee.receive(frames.finish(0) + frames.call(2, LATCH) + frames.message(release={}))
    assert len(answers) == 2
    with pytest.raises(Malformed, match=r"^a call pipelined on something other than the bootstrap"):
        callee.receive(frames.call(3, LATCH, target=ON_BOOTSTRAP))


@pytest.mark.parametrize("give", ["give", "give_recurring"])
def test_a_call_gets_one_answer_and_its_id_is_free_at_once(callee, channel, answers, give):
    callee.receive(frames.call(4, LATCH))
    getattr(answers[0], give)(TEXT, "first")
    answers[0].fail("second")
    ((kind, answer),) = channel.take()
    assert (kind, answer.answerId, answer.noFinishNeeded) == ("return", 4, True)
    assert answer.results.content.as_struct(LATCH.results).json == "first"
    callee.receive(frames.call(4, LATCH))
    answers[1].fail("no")
    ((_, answer),) = channel.take()
    assert (answer.answerId, answer.exception.reason, answer.noFinishNeeded) == (4, "no", True)


def test_an_old_peer_may_finish_a_call_that_was_answered(callee, channel, answers):
    callee.receive(frames.call(4, LATCH))
    answers[0].fail("no")
    callee.receive(frames.finish(4))
    assert len(channel.take()) == 1


def test_an_early_finish_cancels(callee, channel, answers):
    callee.receive(frames.call(4, LATCH) + frames.finish(4))
    assert not answers[0].is_awaited
    answers[0].give(TEXT, "late")
    ((_, answer),) = channel.take()
    assert (answer.answerId, answer.which()) == (4, "canceled")


@pytest.mark.parametrize("first", [frames.bootstrap(1), frames.call(1, LATCH)])
@pytest.mark.parametrize("second", [frames.bootstrap(1), frames.call(1, LATCH)])
def test_an_open_question_id_cannot_be_used_again(callee, first, second):
    with pytest.raises(Malformed, match=r"^a question id that is still in use"):
        callee.receive(first + second)


@pytest.mark.parametrize(
    ("limit", "frame"), [(16, frames.bootstrap), (2048, lambda n: frames.message(call={"questionId": n}))]
)
def test_open_questions_are_bounded(callee, limit, frame):
    for question in range(limit):
        callee.receive(frame(question))
    with pytest.raises(Malformed, match=r"^too many open questions"):
        callee.receive(frame(limit))


@pytest.mark.parametrize("fields", [{"target": ON_BOOTSTRAP}, {"sendResultsTo": {"yourself": None}}])
def test_a_call_beyond_level_0_only_fails_unless_the_session_is_strict(callee, channel, answers, fields):
    with pytest.raises(Malformed, match=r"^a call "):
        callee.receive(frames.call(1, LATCH, **fields))
    lenient = Callee(channel, 1024, lambda call, answer: answers.append(answer), is_strict=False)
    lenient.receive(frames.call(1, LATCH, **fields) * 2)
    assert [answer.exception.type for _, answer in channel.take()] == ["unimplemented"] * 2
    assert (answers, lenient.is_open) == ([], True)


@pytest.mark.parametrize("side", ["caller", "callee"])
def test_a_message_of_a_higher_level_comes_back_and_changes_nothing(request, side, channel, heard, answers):
    session = request.getfixturevalue(side)
    assert session.receive(frames.message(resolve={"promiseId": 3})) == 1
    ((kind, echoed),) = channel.take()
    assert (kind, echoed.resolve.promiseId) == ("unimplemented", 3)
    assert (session.is_open, heard, answers) == (True, [], [])


def test_a_callee_takes_no_return(callee):
    with pytest.raises(Malformed, match=r"^a return for a call that was never made"):
        callee.receive(frames.results(1, LATCH, {}))


def test_after_an_abort_nothing_is_read_or_written(callee, channel, answers):
    callee.receive(frames.call(1, LATCH) + frames.message(abort={}) + frames.call(2, LATCH))
    (answer,) = answers
    answer.give(TEXT, "late")
    assert (answer.is_awaited, callee.is_open, channel.closes, channel.writes) == (False, False, 1, [])


def test_closing_tells_the_peer_why_once(callee, channel):
    callee.close("enough")
    callee.close("again")
    assert [(kind, body.reason) for kind, body in channel.take()] == [("abort", "enough")]
    assert channel.closes == 1


def test_a_caller_is_ready_when_its_bootstrap_is_answered(channel, heard):
    caller = Caller(channel, 1024, heard.append)
    assert [(kind, body.questionId) for kind, body in channel.take()] == [("bootstrap", 0)]
    assert (caller.is_ready, heard) == (False, [])
    caller.receive(frames.capability(0))
    assert (caller.is_ready, heard) == (True, [caller])


@pytest.mark.parametrize(
    ("frame", "complaint"),
    [
        (frames.results(0, LATCH, {}), "no bootstrap capability"),
        (frames.answer(0, exception={}), "no bootstrap capability"),
        (frames.capability(1), "a reply that nobody asked for"),
    ],
)
def test_nothing_else_makes_a_caller_ready(channel, heard, frame, complaint):
    with pytest.raises(Malformed, match=f"^{complaint}"):
        Caller(channel, 1024, heard.append).receive(frame)
    assert heard == []


def test_calls_are_pipelined_on_the_bootstrap_and_may_return_in_any_order(caller, channel, heard):
    caller.call(ECHO, "a", lambda outcome: heard.append(("a", outcome.read(TEXT))))
    caller.call(ECHO, "b", lambda outcome: heard.append(("b", outcome)))
    (_, first), (_, second) = channel.take()
    assert (first.questionId, second.questionId, first.interfaceId, first.methodId) == (1, 2, 0xABC, 7)
    assert (first.target.promisedAnswer.questionId, first.noPromisePipelining) == (0, True)
    assert first.params.content.as_struct(LATCH.results).json == "a"
    caller.receive(frames.answer(2, exception={"reason": "no"}) + frames.results(1, LATCH, {"json": "A"}))
    assert heard == [("b", "no"), ("a", "A")]


def test_finishes_that_are_owed_go_once_ahead_of_the_next_call(caller, channel, heard):
    for _ in range(3):
        caller.call(ECHO, "", heard.append)
    channel.take()
    for question in (1, 2, 3):
        caller.receive(frames.results(question, LATCH, {}, noFinishNeeded=question == 2))
    assert channel.writes == []
    for _ in range(2):
        caller.call(ECHO, "", heard.append)
    assert len(channel.writes) == 2
    sent = [(kind, body.questionId) for kind, body in channel.take()]
    assert sent == [("finish", 1), ("finish", 3), ("call", 1), ("call", 2)]


@pytest.mark.parametrize(
    ("frame", "complaint"),
    [
        (frames.results(2, LATCH, {}), "a reply that nobody asked for"),
        (frames.capability(0), "a reply that nobody asked for"),
        (frames.capability(1), "a reply that passes capabilities"),
        (frames.call(1, LATCH), "an unasked call message"),
        (frames.bootstrap(1), "an unasked bootstrap message"),
        (frames.finish(1), "an unasked finish message"),
    ],
)
def test_a_caller_takes_only_the_returns_that_it_waits_for(caller, heard, frame, complaint):
    caller.call(ECHO, "", heard.append)
    with pytest.raises(Malformed, match=f"^{complaint}"):
        caller.receive(frame)
    assert heard == []


def test_a_call_returns_once(caller, heard):
    caller.call(ECHO, "", heard.append)
    with pytest.raises(Malformed, match=r"^a reply that nobody asked for"):
        caller.receive(frames.results(1, LATCH, {}) * 2)
    assert len(heard) == 1


def test_closing_ends_every_open_call_even_if_one_of_them_raises(caller, heard):
    caller.call(ECHO, "", heard.append)
    caller.call(ECHO, "", lambda _: 1 / 0)
    caller.call(ECHO, "", heard.append)
    with pytest.raises(ZeroDivisionError):
        caller.close()
    assert heard == [("ready", False), None, None]
