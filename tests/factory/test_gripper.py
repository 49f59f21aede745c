"""The stack in the warehouse's place, with the emulated gripper's program, whose messages the test loses."""

import json
from collections import deque

import pytest

from hmi.factory.joystick import SETTLE_SECONDS, UNHEARD_SECONDS, CalibrationAnswer
from sim.factory.gripper_program import GripperProgram
from tests.factory.support import ACK, STATE, Factory, Mosquitto, Peer
from tests.support.stack import QUICK, Stack, restock
from tests.support.tools import eventually
from warehouse.vendor.messages import Ack, Broadcast, Command, Joystick, Piece, decode


class Robot:
    """Runs only while the test waits for something."""

    def __init__(self, factory):
        self.factory, self.peer = factory, factory.peer
        self.deliveries, self.taken, self.codes = deque(), [], []
        self.loses = lambda message: False
        self.peer.seen.clear()
        self.start()

    def start(self):
        self._acks_heard = len(self.acks)
        self.program = GripperProgram(self._publish, self, self.deliveries)
        self.program.advance(0)

    @property
    def acks(self):
        return [decode(Ack, json.dumps(ack))[0] for ack in self.peer.on(ACK)]

    def place(self, workpiece):
        self.factory.place(workpiece.color)

    def take(self):
        self.taken.append(self.factory.take().color)

    def push(self, amount):
        self._publish(stick := Joystick(aX2=amount))
        self.program.receive(stick)

    def until(self, condition):
        def step():
            for ack in self.acks[self._acks_heard :]:
                self._acks_heard += 1
                self.program.receive(ack)
            self.program.advance(2)
            return condition()

        eventually(step)

    def until_error(self, words):
        self.until(lambda: (states := self.peer.on(STATE)) and words in states[-1]["description"])

    def _publish(self, message):
        if isinstance(message, Command):
            self.codes.append(message.code)
        if not self.loses(message):
            self.peer.send(message.topic, **message.model_dump(mode="json"))


@pytest.fixture(scope="module")
def factory(tmp_path_factory):
    folder = tmp_path_factory.mktemp("gripper")
    with Mosquitto(folder) as broker, Peer(broker.address) as peer:
        config = f'{QUICK}\n[factory]\nbroker = "{broker.address}"\npatience_seconds = 1'
        with Stack(folder, config=config) as stack:
            yield Factory(broker, stack, peer)


@pytest.fixture
def robot(factory):
    factory.stack.run(lambda warehouse: restock(warehouse, ["red", "blue"] + ["empty"] * 7))
    yield Robot(factory)
    eventually(lambda: not factory.backlog)
    factory.settled()
    assert factory.stack.status().plant.drops == 0


def press_the_dashboards_button(factory):
    """Returns when the gateway has dealt with it."""
    factory.barrier()
    factory.peer.until(STATE, lambda state: state["code"] != 1)


def test_a_spare_ack_makes_the_gripper_let_go_before_any_container_has_come():
    class Belt(list):
        place = list.append

    said, belt = [], Belt()
    program = GripperProgram(said.append, belt, deque(["RED"]))
    program.advance(0)
    assert [(m.topic, getattr(m, "code", None)) for m in said[:2]] == [("fl/broadcast", None), (STATE, 0)]
    program.receive(Ack(code=1, workpiece=Piece(type="BLUE")))
    for _ in range(20):
        program.advance(1)
    assert [workpiece.color for workpiece in belt] == ["red"]
    assert (said[-1].code, said[-1].target) == (1, "hbw")


@pytest.mark.campaign
@pytest.mark.parametrize("outage", [False, True], ids=["alone", "in an outage"])
def test_a_lost_code_2_never_earns_the_gripper_a_second_ack(factory, robot, outage):
    robot.loses = lambda message: 2 in robot.codes and (outage or isinstance(message, Command))
    robot.deliveries.append("WHITE")
    robot.until(lambda: 2 in robot.codes)
    if outage:
        factory.restart_the_broker()
        for _ in range(5):
            robot.program.advance(2)
    robot.loses = lambda message: False
    robot.until_error("stop its program, see that the container holds white")
    press_the_dashboards_button(factory)
    assert factory.stack.status().driver.job.awaiting_handover
    factory.confirm_the_handover()

    robot.deliveries.append("RED")
    robot.until(lambda: robot.codes == [1, 2, 1, 2])
    factory.settled()
    assert len(robot.acks) == 2 and factory.stack.status().bays[2:4] == ("white", "red")


@pytest.mark.campaign
def test_a_restarted_gripper_is_not_given_what_it_asked_for_before(factory, robot):
    robot.program.order = "RED"
    with factory.held_back():
        robot.until(lambda: factory.backlog)
        robot.start()
        robot.program.order = "BLUE"
        robot.until(lambda: len(factory.backlog) == 2)
    robot.until_error("has ended since it asked to retrieve red. See that the container is empty")
    press_the_dashboards_button(factory)
    assert not robot.acks
    assert factory.take().color == "red"
    factory.confirm_the_handover()
    robot.until(lambda: 4 in robot.codes)
    assert robot.taken == ["blue"]


@pytest.mark.campaign
@pytest.mark.parametrize("heard", [True, False], ids=["heard", "missed in an outage"])
def test_a_restarted_gripper_that_asks_for_the_same_again_gets_it_once(factory, robot, heard):
    jobs = factory.settled()
    robot.program.order = "RED"
    with factory.held_back():
        robot.until(lambda: factory.backlog)
        if not heard:
            factory.restart_the_broker()
            robot.loses = lambda message: isinstance(message, Broadcast) or message.code == 0
        robot.start()
        robot.loses = lambda message: False
        robot.program.order = "RED"
        robot.until(lambda: len(factory.backlog) == 2)
    robot.until(lambda: 4 in robot.codes)
    eventually(lambda: not factory.backlog)
    assert (factory.settled(), robot.taken, len(robot.acks)) == (jobs + 1, ["red"], 1)


@pytest.mark.campaign
def test_the_answer_to_code_6_waits_until_the_joystick_is_let_go(factory, robot):
    robot.program.card_shown = True
    robot.until(lambda: not robot.program.card_shown)
    robot.push(510)
    robot.until(lambda: "let go of the joystick" in factory.stack.log)
    factory.barrier()
    assert not robot.acks
    robot.push(3)
    robot.until(lambda: robot.acks)
    for _ in range(5):
        robot.program.advance(1)
    assert (robot.acks, robot.codes) == ([Ack(code=4)], [6])


def test_a_stick_that_swings_back_or_is_not_heard_delays_the_answer():
    answer = CalibrationAnswer()
    answer.ask(0)
    assert not answer.is_due(UNHEARD_SECONDS - 0.1) and answer.is_due(UNHEARD_SECONDS)
    for now, amount in enumerate([510, 0, -505]):
        answer.hear_stick(Joystick(aX2=amount), now / 10)
    assert not answer.is_due(100)
    answer.hear_stick(Joystick(), 100)
    assert not answer.is_due(100) and answer.is_due(100 + SETTLE_SECONDS)
