"""Corners of the monitor that the mutation run found untested."""

import pytest

from attestation.language import Array, Bool, Builder, Int, Parameter
from attestation.language.syntax import Const, Op
from attestation.monitor import Event, Monitor
from attestation.monitor.evaluation import Compiler


def variables_after(builder, request, *arguments):
    monitor = Monitor(builder.build())
    verdict = monitor.step(monitor.start(), Event(request, arguments))
    return verdict.state.agenda[-1][1]


def test_a_command_reads_its_own_parameters_and_may_set_an_array_of_one():
    builder = Builder("Small")
    cells = builder.variable("cells", Array(Int(0, 9), 1), initial=0)
    first, second = Parameter("first", Int(0, 9)), Parameter("second", Int(0, 9))
    ok = builder.reply("Ok")
    put = builder.command("Put", second, effect=cells[0].becomes(second))
    builder.turn(builder.input("Ask", first, second, replies=[ok]), ok, put(second))
    assert variables_after(builder, "Ask", 3, 7) == ((7,),)


def test_a_sum_of_thousands_of_terms_compiles():
    one = Const(1, Int(1, 1))
    assert Compiler((), ()).function(Op("+", (one,) * 10_000, Int(0, 10_000)))((), (), ()) == 10_000


@pytest.mark.parametrize(("operator", "value"), [("and", False), ("or", True)])
def test_a_long_chain_of_conditions_is_no_sum(operator, value):
    operands = tuple(Const(one, Bool()) for one in (True, True, True, True, True, False))
    assert Compiler((), ()).function(Op(operator, operands, Bool()))((), (), ()) is value


def test_compiled_expressions_reach_no_builtin_but_their_three():
    assert set(Compiler((), ()).values([]).__builtins__) == {"any", "all", "sum"}
