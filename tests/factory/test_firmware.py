"""The emulated vendor's program has the original's quirks."""

from tests.factory.bench import ANY_RED, RED, Bench
from warehouse.vendor.messages import Ack, Command, Do, FaultAck, Joystick, Stock
from warehouse.vocabulary import BAYS


def test_a_retrieve_publishes_the_stock_first_echoes_the_request_and_never_sends_ack_2():
    bench = Bench(reds=1)
    said = bench.run(0.02, Command(code=Do.FETCH_WORKPIECE, workpiece=ANY_RED))
    assert said[-1] == Stock.of(dict.fromkeys(BAYS)) and bench.machine.plant.x.position < 5
    assert Ack(code=1, workpiece=ANY_RED) in bench.work()
    assert "1 Ack" in bench.story()
    assert bench.machine.plant.take() == RED.workpiece
    bench.work(Command(code=Do.STORE_CONTAINER))
    assert bench.story().startswith("2 Stock 1 2 1 2 1 1 Stock") and "Ack" not in bench.story()
    assert bench.machine.status().vacant == () and bench.machine.plant.collisions == 0


def test_a_command_that_comes_twice_runs_twice():
    bench = Bench(reds=2)
    fetch = Command(code=Do.FETCH_WORKPIECE, workpiece=ANY_RED)
    bench.run(1, fetch)
    bench.work(fetch)
    bench.work(Command(code=Do.STORE_CONTAINER, workpiece=ANY_RED))
    bench.work()
    assert bench.machine.status().vacant == ("B1",)


def test_a_request_that_cannot_be_met_is_an_error_until_it_is_acknowledged():
    for bench, code in ((Bench(reds=9), Do.FETCH_CONTAINER), (Bench(), Do.FETCH_WORKPIECE)):
        bench.run(10, Command(code=code, workpiece=ANY_RED))
        assert bench.story() == "2 4 4 Stock"
        bench.run(1, FaultAck())
        assert bench.story().endswith("1 Stock") and bench.machine.plant.motor_cycles == 0


def test_a_jam_ends_the_program_without_a_word_and_its_file_is_out_of_date():
    bench = Bench(reds=1)
    bench.machine.plant.x.full_speed = 0.01
    bench.work(Command(code=Do.FETCH_WORKPIECE, workpiece=ANY_RED))
    assert "M2 did not arrive" in bench.firmware.exited and bench.story() == "2 Stock"
    assert bench.firmware.saved["C1"] == RED and bench.run(20) == []


def test_a_calibration_lasts_until_the_joysticks_button_ends_it():
    bench = Bench()
    bench.run(5, Command(code=Do.CALIBRATE))
    assert bench.story().endswith("7 Ack")
    assert bench.run(1, Joystick(b2=True))[0] == Ack(code=4) and bench.story().endswith("1 Stock")


def test_code_5_wipes_the_stock_and_code_0_ends_the_program():
    bench = Bench(reds=3)
    assert bench.run(1, Command(code=Do.RESET_STORAGE)) == [Stock.of(dict.fromkeys(BAYS))]
    assert bench.run(20, Command(code=Do.EXIT)) == []
