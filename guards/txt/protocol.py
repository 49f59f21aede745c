"""The rules of the crane, whatever program drives it. The calibration is their geometry.

Theory of operation. An axis moves only by a distance, which the TXT itself counts off, and only from rest.
So its *reach*, all that it can touch before it rests again, is known when a move is granted, however late
the next reading comes. The rules judge the reach. Each reading is checked against it.

No sensor sees a container in the rack or on the fork. The protocol follows them by the height at which the
extended fork comes to rest: above a container's seat it has lifted it, and below it has set it down.
"""

from attestation.language import (
    Builder,
    Expression,
    Int,
    Parameter,
    Protocol,
    all_of,
    choose,
    maximum,
    minimum,
)
from attestation.language.expressions import Effect
from attestation.language.turns import Declared
from guards.txt import model
from guards.txt.model import CONVEYOR, NOWHERE, OVERTRAVEL, UNKNOWN, AxisModel, Model
from warehouse.geometry import DEFAULT_CALIBRATION, Calibration
from warehouse.wiring import FULL_SPEED

power = Parameter("power", model.POWER)
distance = Parameter("distance", Int(1, model.LONGEST_MOVE))
coast = Parameter("coast", Int(0, model.LONGEST_COAST))
target = Parameter("target", Int(0, CONVEYOR))

# Each reason for a refusal, with the condition that it explains.
Rules = dict[str, Expression]
_NO_PROGRAM = "the program has gone silent"


def crane_protocol(calibration: Calibration = DEFAULT_CALIBRATION) -> Protocol:
    b = Builder("Crane")
    m = Model(b, calibration)
    _promise(b, m)
    _read(b, m)
    _follow_containers(b, m)
    motors = [_move_axis(b, m, m.x), _move_axis(b, m, m.y), _move_fork(b, m), _move_belt(b, m)]
    is_back = m.inside & m.at_rest & m.retracted & (m.fork_power == 0)
    b.reflex("note that the fork is in", is_back, b.command("Left", effect=m.place.becomes(NOWHERE))())
    b.safe_action(*(set_power(0) for set_power in motors))
    return b.build()


def _promise(b: Builder, m: Model) -> None:
    x, y, inside, fork = m.x, m.y, m.inside, m.fork_power
    of_the_plant = {
        "in a place, the crane stays within its opening": inside.implies(m.within(m.place)),
        "no container goes into an occupied bay": ~(m.carrying & m.is_occupied_bay(m.place)),
    }
    # A switch or a barrier changes an exchange before the guard can know. So these hold of the last reading.
    of_the_readings = {
        "in a place, x and y move only with the fork standing fully out": (inside & ~m.at_rest).implies(
            m.fork_out & (fork == 0)
        ),
        "the fork goes beyond its switch only in a place": (fork >= 0) | m.retracted | inside,
        "the fork goes in only at a height that fits its load": (inside & (fork < 0)).implies(
            _all(_fits(m, m.place))
        ),
        "the belt runs no container against the fork": (m.belt_power != 0).implies(
            m.belt_is_free(m.place, y.low, y.high)
        ),
        "the fork does not push against its ends": (
            m.retracted & (fork > 0) | m.extended & (fork < 0)
        ).implies(_is_within(fork, m.fork_back)),
        "no motor runs without a program": m.program
        | all_of(motor == 0 for motor in (x.power, y.power, fork, m.belt_power)),
    }
    for axis in (x, y):
        name, is_driven = axis.name, axis.power != 0
        of_the_plant |= {
            f"{name} stays below its limit": axis.outbound.implies(axis.high <= axis.limit),
            f"{name} is driven only on a move": is_driven.implies(~axis.rests)
            & (axis.power < 0).implies(axis.outbound),
        }
        of_the_readings |= {
            f"{name} travels only with the fork retracted": (is_driven & ~inside).implies(
                m.retracted & (fork == 0)
            ),
            f"{name} does not push against its switch": axis.at_switch.implies(axis.power <= 0),
            f"{name} nears its end stop only gently": (axis.low < -OVERTRAVEL).implies(
                axis.power <= axis.gentle
            ),
        }
    for name, promise in of_the_plant.items():
        b.invariant(name, promise)
    for name, promise in of_the_readings.items():
        b.model_invariant(name, promise)


def _read(b: Builder, m: Model) -> None:
    for axis in (m.x, m.y):
        name, least, most = axis.name, axis.least, axis.most
        b.assume(f"{name} is not at rest while it is driven", axis.still.implies(axis.power == 0))
        b.assume(
            f"{name} coasts no further than it has, and nobody moves it",
            (least <= most)
            & m.inside.implies(least >= axis.low)
            & (m.inside | axis.outbound).implies(most <= axis.high),
        )
        # At rest a last pulse may still come. In a place, even that must not widen the reach.
        rests, afresh = axis.rests | axis.still, ~m.inside | (axis.low > axis.high)
        low = choose(afresh, least - 1, maximum(axis.low, least - 1))
        high = choose(afresh, most + 1, minimum(axis.high, most + 1))
        b.on_reading(
            axis.low.becomes(choose(rests, low, minimum(axis.low, least))),
            axis.high.becomes(choose(rests, high, maximum(axis.high, most))),
            axis.rests.becomes(rests),
            axis.outbound.becomes(axis.outbound & ~rests),
        )
    b.assume(
        "the fork stays out while the crane moves in a place", (m.inside & ~m.at_rest).implies(m.extended)
    )
    b.on_reading(m.fork_out.becomes(m.extended), m.belt.becomes(m.belt_shows))


def _follow_containers(b: Builder, m: Model) -> None:
    def now(*, carrying: bool) -> list[Effect]:
        return [
            m.carrying.becomes(carrying),
            m.doubt.becomes(False),
            m.bay(m.place).becomes(choose(m.at_conveyor, m.bay(m.place), not carrying)),
            m.belt.becomes(choose(m.at_conveyor, "clear" if carrying else "seated", m.belt)),
        ]

    Lifted = b.command("Lifted", effect=now(carrying=True))
    SetDown = b.command("SetDown", effect=now(carrying=False))
    Touched = b.command("Touched", effect=m.doubt.becomes(True))
    y = m.y
    rests = m.inside & y.rests
    is_up = y.high <= m.of(m.place, lambda at, room: at.y + room.lifted)
    is_down = y.low >= m.of(m.place, lambda at, room: at.y + room.down)
    b.reflex("note a lift", rests & is_up & (m.doubt | ~m.carrying & m.stands()), Lifted())
    b.reflex("note a setting down", rests & is_down & (m.doubt | m.carrying), SetDown())
    b.reflex("note a half lift", rests & ~m.doubt & m.touches(y.low, y.high), Touched())


def _move_axis(b: Builder, m: Model, axis: AxisModel) -> Declared:
    name, is_outward = axis.name, power < 0
    low = choose(power > 0, minimum(axis.low, axis.least - distance - coast), axis.low)
    high = choose(is_outward, maximum(axis.high, axis.most + distance + coast), axis.high)
    reach = [axis.low.becomes(low), axis.high.becomes(high), axis.outbound.becomes(is_outward)]
    start = [axis.power.becomes(power), axis.rests.becomes(False)]
    Move = b.command(f"Move{name.upper()}", power, distance, coast, effect=[*reach, *start])
    b.allow(
        Move,
        {
            _NO_PROGRAM: m.program,
            f"{name} must come to rest first": axis.rests,
            **_way_is_free(m, axis, low, high),
            f"the position of {name} is not known yet: drive it to its switch first": is_outward.implies(
                axis.most < UNKNOWN
            ),
            f"{name} would pass its limit of {axis.limit} pulses and hit the frame": is_outward.implies(
                high <= axis.limit
            ),
            **_axis_may_run(axis, power, low),
        },
    )
    Power = b.command(f"Power{name.upper()}", power, effect=axis.power.becomes(power))
    # A TXT 4.0 takes a new power for a new start, with no distance, if the move has just ended.
    b.allow(Power, {"only a move gives an axis its power": power == 0})
    rules = _axis_may_run(axis, axis.power, axis.low) | _way_is_free(m, axis, axis.low, axis.high)
    b.reflex(f"stop {name}", (axis.power != 0) & ~(m.program & _all(rules)), Power(0))
    return Power


def _axis_may_run(axis: AxisModel, power: Expression, low: Expression) -> Rules:
    name, turns = axis.name, ~_is_within(power, axis.stalls_at)
    return {
        f"{name} is on its reference switch already": ~(axis.at_switch & (power > 0)),
        f"{name} gives no pulses: it is blocked, or this power is too low to start it": turns,
        f"{name} would meet its reference switch too fast": (low >= -OVERTRAVEL) | (power <= axis.gentle),
    }


def _way_is_free(m: Model, axis: AxisModel, low: Expression, high: Expression) -> Rules:
    is_in = m.retracted & ~m.inside & (m.fork_power == 0)
    is_out = m.inside & m.fork_out & (m.fork_power == 0)
    if axis is m.x:
        # The vendor's program corrects x by a few pulses with the fork out.
        corrects = is_out & m.within_width(m.place, low, high)
        return {
            "x may travel only with the fork retracted: run the fork in until I6 closes": is_in | corrects
        }
    stays = m.inside.implies(m.within_height(m.place, low, high))
    lifts_an_edge = m.at_conveyor & (m.belt == "loose") & ~m.is_under(m.place, low)
    stacks = m.at_conveyor & m.carrying & m.touches(low, high) & (m.belt != "clear")
    spares_belt = (m.belt_power == 0) | m.belt_is_free(m.place, low, high)
    return {
        m.worded("y may move only with the fork fully in, or fully out at a place: wait for I6 or I7"): is_in
        | is_out,
        "with the fork out, y may only lift or lower a container: retract the fork before you travel": stays,
        "the container is not squarely over the fork: run the belt inward a moment longer": ~lifts_an_edge,
        "there is a container on the belt already": ~stacks,
        "stop the belt before the fork lifts or lowers a container there": spares_belt,
    }


def _move_fork(b: Builder, m: Model) -> Declared:
    x, y, running = m.x, m.y, m.fork_power
    always = {
        _NO_PROGRAM: m.program,
        "wait until x and y have stopped before you move the fork": m.at_rest,
        **_fork_may_run(m, power),
        "the fork is touching a container: finish the lift, up or down, first": ~(m.doubt & m.inside),
    }
    Enter = b.command("Enter", target, power, effect=[running.becomes(power), m.place.becomes(target)])
    is_known = (x.most < UNKNOWN) & (y.most < UNKNOWN)
    spares_belt = (m.belt_power == 0) | m.belt_is_free(target, y.low, y.high)
    b.allow(
        Enter,
        {
            "this command extends the fork": (power < 0) & m.inside.implies(target == m.place),
            "the position is not known yet: drive x and y to their reference switches first": is_known,
            **always,
            "the guard has lost track of a container: put each into its bay, and run hbw restocked": ~m.doubt,
            "the machine file has this place closed: teach it, or learn from a run that uses it": m.is_open(
                target
            ),
            "the fork is not in front of a bay or the conveyor, and would hit the frame": m.within(target),
            **_fits(m, target),
            "stop the belt before the fork goes in there": spares_belt,
        },
    )
    stays_out = m.fork_out & (power <= 0)
    Fork = b.command("Fork", power, effect=[running.becomes(power), m.fork_out.becomes(stays_out)])
    # A careful program tests the switch I6 wherever it is: it backs off slowly until that opens.
    tests_switch = m.retracted & ~m.inside & (power > -FULL_SPEED)
    _allow_or_stop(b, Fork, {"the fork goes out only at a place": (power > 0) | tests_switch, **always})
    has_room = (running > 0) | choose(m.inside, _all(_fits(m, m.place)), m.retracted)
    may_run = m.program & _all(_fork_may_run(m, running)) & has_room
    b.reflex("stop the fork", (running != 0) & ~may_run, Fork(0))
    return Fork


def _fork_may_run(m: Model, power: Expression) -> Rules:
    arrives, goes_back = ~_is_within(power, m.fork_stalls_at), _is_within(power, m.fork_back)
    rules = {
        "the fork is retracted already: switch M3 off when I6 closes": ~m.retracted
        | (power <= 0)
        | goes_back,
        "the fork is extended already: switch M3 off when I7 closes": ~m.extended | (power >= 0) | goes_back,
        "the fork has not reached its switch in time: check I6, I7 and the wires of M3": arrives,
    }
    return {m.worded(reason): rule for reason, rule in rules.items()}


def _fits(m: Model, place: Expression) -> Rules:
    """Whether the fork may slide into this place at its present height."""
    taken = choose(place == CONVEYOR, m.belt != "clear", m.is_occupied_bay(place))
    in_the_way = taken & ((place != CONVEYOR) | (m.belt != "outer"))
    too_low, too_high = m.carrying & ~m.is_over(place, m.y.high), in_the_way & ~m.is_under(place, m.y.low)
    return {
        "the fork carries a container, and there is one in this place already": ~(m.carrying & taken),
        "the loaded fork is too low, and would knock its container off: go up first": ~too_low,
        "the fork is too high, and would hit the container that stands there: go down first": ~too_high,
    }


def _move_belt(b: Builder, m: Model) -> Declared:
    Belt = b.command("Belt", power, effect=m.belt_power.becomes(power))
    is_free = m.belt_is_free(m.place, m.y.low, m.y.high)
    rules = {_NO_PROGRAM: m.program, "the fork is in the way of the belt: lower it first": is_free}
    _allow_or_stop(b, Belt, rules)
    b.reflex("stop the belt", (m.belt_power != 0) & ~_all(rules), Belt(0))
    return Belt


def _allow_or_stop(b: Builder, command: Declared, rules: Rules) -> None:
    b.allow(command, {reason: (power == 0) | rule for reason, rule in rules.items()})


def _all(rules: Rules) -> Expression:
    return all_of(rules.values())


def _is_within(power: Expression, most: Expression) -> Expression:
    """Whether it goes the same way, and is no stronger."""
    return (power > 0) & (power <= most) | (power < 0) & (power >= most)


protocol = crane_protocol()
