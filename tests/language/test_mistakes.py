"""Each mistake is reported when the protocol loads, with its file and line."""

import codecs
import contextlib
import inspect
import operator
import random

import pytest

from attestation import language
from attestation.errors import BadInput
from attestation.language.source import Mistake
from attestation.loader import load_protocol
from tests.language.protocols import FIRST_LINE, SAFE_TURN, small, small_file

IMPORT = "from attestation.language import *; "
SENSOR = IMPORT + 's = p.sensor("s", Int(0, 99), 0, max_age_ms=50); '
SEEN = SENSOR + 'seen = p.memory("seen", Bool(), False); '
RATES = SENSOR + "p.assume_rates(s, rises=Rate(5)); "
PICK = IMPORT + 'j = Parameter("j", Int(1, 3)); '
ROW = 'row = p.variable("row", Array(Enum("Tint", ["red", "blue"]), 3), "red"); '

MISTAKES = {
    # Python's own control flow
    "p.turn(Go, Yes if n > 0 else No)": "Python's if",
    "p.turn(Go, If(n > 0 and n < 5, Yes, No))": "Python's if, and",
    "p.turn(Go, If(not n > 0, Yes, No))": "use If(...)",
    "p.turn(Go, If(0 < n < 5, Yes, No))": "a < b < c",
    "max(n, 3)": "min, max",
    ROW + '"red" in row': "use array.any(value)",
    # Types
    "p.turn(Go, If(n, Yes, No))": "expected a condition, not an integer in 0..10",
    "n > 0 & n": "in brackets",
    "(n > 0) + 1": "expected an integer, not true or false",
    "n == True": "cannot compare",
    'n == "red"': "expected an integer in 0..10, not 'red'",
    "n + 0.5": "not 0.5",
    "n // 0": "the divisor must be the integer 1",
    "n[0]": "expected an array",
    'n["x"]': "no field 'x'",
    "n.becomes(11)": "n must be an integer in 0..10, not the integer 11",
    "(n + 1).becomes(1)": "only a variable",
    "k.becomes(1)": "only a variable",
    "choose(n > 0, 1, True)": "differ in type",
    "n * 2**40 * 2**40": "64 bits",
    ROW + 'row.any("green")': "'green' is not a value of Tint; use red or blue",
    ROW + "row[3]": "the index into row must be an integer in 0..2",
    ROW + 'row.becomes(["red"])': "expected an array of 3",
    ROW + 'p.command("C", effect=row[0].becomes(choose(n > 0, "red", "bleu")))': "'bleu'",
    'p.variable("t", Text(2), "").becomes("abc")': "text of up to 2 bytes",
    'p.variable("v", Int(0, 1), initial=2)': "the initial value of v",
    'p.variable("v", Int(0, 1), initial=True)': "the initial value of v",
    'p.variable("v", int, initial=0)': "is not a type",
    'p.variable("v", Bool, initial=False)': "use Bool()",
    "Int(5, 1)": "the lower first",
    "Array(Bool(), 0)": "size of 1 to",
    "Array(Array(Bool(), 1000), 1000)": "the limit is 10000",
    'p.command("C", Parameter("notes", Array(Text(1024), 60)))': "the arguments of C can take",
    'Enum("E", "abc")': "a list of",
    'Record("R")': "needs a field",
    "Text(0)": "1 to 1024",
    "[n := n - 1 for _ in range(100)]": "over the limit of 40 levels",
    # Turns
    "p.turn(Go)": "no reply",
    "p.turn(Go, If(n > 0, Yes))": "no reply",
    "p.turn(Go, Yes, [Add(k)] * 200)": "over the limit of 200",
    "[Yes := If(n > 0, Yes, No) for _ in range(100)]": "over the limit of 64 levels",
    "p.turn(Go, Yes, No)": "No is a second reply to Go",
    "p.turn(Go, If(n > 0, Yes), No)": "second reply",
    "p.turn(Go, Add(k), Yes)": "Add comes before the reply",
    "p.turn(Go, If(n > 0, Yes), Add(k))": "Add comes before the reply",
    'p.turn(Go, p.reply("Maybe"))': "not among the replies of Go",
    "p.turn(Go, Yes, Add)": "Add(k) takes 1 argument(s), not 0",
    "p.turn(Go, Yes, Add(4))": "the k of Add must be an integer in 1..3",
    "p.turn(Go, Go(1))": "Go is an input",
    "p.turn(Add, Yes)": "Add is not an input",
    "p.turn(Go, Yes, n.becomes(1))": "expected a reply, a command",
    "p.turn(Go, Yes); p.turn(Go, No)": "already has a turn",
    'p.input("Stop", replies=[Yes])': "Stop has no turn",
    'p.input("Stop", replies=[])': "no reply",
    'p.input("Stop", replies=[Add])': "Add is not a reply",
    'p.input("Stop", n, replies=[Yes])': "expected Parameter",
    'p.command("C", effect=n == 1)': "becomes(value)",
    'p.command("C", effect=[n.becomes(1), n.becomes(2)])': "same place twice",
    # Scopes
    'p.command("C", requires=k > 1)': "C reads the parameter k",
    'p.invariant("i", n > k)': "the parameter k",
    'p.invariant("i", n >= old(n))': "only a guarantee",
    'p.input("Stop", replies=[p.reply("Big", requires=k > 1)])': "Big, as a reply to Stop, reads",
    'p.turn(Go, If(Builder("Other").variable("m", Bool(), True), Yes, No))': "of another protocol",
    'p.turn(Go, Yes, Builder("Other").command("C"))': "another protocol",
    ROW + 'x = []; row.any(lambda e: x.append(e) or True); p.invariant("i", x[0] == "red")': "outside",
    # Names
    'p.variable("n", Bool(), True)': "duplicate name: there is already a variable 'n'",
    'p.command("YES")': "already an event 'Yes'",
    'p.reply("Nope", aliases=["No"])': "already an event 'No'",
    'p.command("C", k, k)': "already a parameter",
    'Enum("E", ["on_off", "onOff"])': "already a value 'on_off'",
    'p.invariant("i", n > 0); p.invariant("i", n > 1)': "duplicate name",
    'p.guarantee(Go, "g", n > 0); p.guarantee(Go, "g", n > 1)': "duplicate name",
    ROW + 'p.variable("v", Enum("Tint", ["red"]), "red")': "already a type 'Tint'",
    'p.input("GoRequest", replies=[Yes])': "already a type 'GoResponse'",
    'p.command("C", Parameter("r", Record("Report", a=Bool())))': "already a type 'Report'",
    'p.command("Watch")': "a method of every driver",
    'Parameter("event", Bool())': "another name",
    'p.command("add one")': "cannot name an event",
    'p.variable("Level", Bool(), True)': "cannot name a variable",
    'p.invariant("*/ x", n > 0)': "cannot name an invariant",
    'p.variable("LIT101", Bool(), True)': "begin with a small letter",
    'p.variable("Tank Level", Bool(), True)': "as in tank_level",
    'p.command("open_valve")': "as in OpenValve",
    # What Python has and the language does not
    "n / 2": "// divides and rounds down",
    "2 / n": "// divides and rounds down",
    "(n > 0) >> (n < 5)": "a.implies(b)",
    "n >> k": "a plain integer in 0..62",
    "1 << n": "by a plain number",
    "n & 4": "x.bit(n)",
    "n ** 2": "x * x",
    "(n > 0) ^ (n > 1)": "a != b",
    "range(n)": "no value until the protocol runs",
    "[4, 5][n]": "index an Array variable",
    "{1: 4}[n]": "use choose(...)",
    "round(n)": "nothing to round",
    "len(n)": "expected an array",
    ROW + 'row[0] = "red"': "place.becomes(value)",
    ROW + "row[1:]": "no slices",
    ROW + "row.any(lambda a, b: a)": "must take one element",
    "n.become(1)": "did you mean 'becomes'?",
    'p.variable("r", Record("R", a=Bool()), {"a": True}).a': 'with brackets: ["a"]',
    'Enum("E", ["red"]).RED': 'as in "red"',
    'p.invarient("i", n > 0)': "did you mean 'invariant'?",
    "p.turn(Go, Yes >> Add(k))": "put steps in a list",
    "p.turn(Go, Yes, Add(k=1))": "without their names",
    "n.becomes(1) & n.becomes(2)": "put several in a list",
    'p.variable("v", Bool())': "write variable(name, type, initial)",
    "If(n > 0, Yes, No, Yes)": "If has too many arguments; write If(condition, then, otherwise=())",
    "Int(5)": "write Int(low, high)",
    "del If; If(n > 0, Yes)": "If is not imported",
    "from attestation.language import Maximum": "did you mean 'maximum'?",
    IMPORT + "minimum([])": "at least one integer",
    IMPORT + "maximum(n > 0)": "expected an integer",
    # Choice
    PICK + "p.turn(Go, Yes, Pick(j, j > 1, Add(2)))": "cannot pick j: it is no argument of Add",
    PICK + "p.turn(Go, Yes, Pick(k, k > 1, Add(k)))": "k already has a value",
    PICK + "p.turn(Go, Yes, Pick(j, True, Add(j)), Add(j))": "the parameter j, which it is not given",
    PICK + "Pick(j, True, Pick(j, True, Add(j)))": "picked twice",
    PICK + 'Pick(Parameter("t", Text(3)), True, Yes)': "can pick a Bool, an Int or an Enum",
    PICK + 'Pick(Parameter("t", Int(0, 2**62)), True, Yes)': "100,000 combinations",
    PICK
    + 'i = Parameter("j", Int(1, 2)); p.turn(Go, Yes, [Pick(x, True, Add(x)) for x in (i, j)])': "one name",
    IMPORT + "Either(Add(1), Add(2))": "two alternatives begin with Add",
    IMPORT + "Either(Yes, If(n > 0, No))": "use When for If",
    IMPORT + "Either()": "at least one alternative",
    IMPORT + "p.turn(Go, Maybe(Yes))": "Skip comes before the reply",
    IMPORT + "p.turn(Go, Either(Yes, Add(1)))": "Add comes before the reply",
    'p.reply("Done", effect=n.becomes(0))': "in the driver's record",
    "p.allow(Yes)": "Yes is not a command",
    "p.allow(Add(n))": "expected the name of a command; write Add without brackets",
    "p.allow(If(n > 0, Add(1)))": "expected the name of a command, not steps of a turn",
    "p.allow(Add); p.allow(Add)": "already allowed",
    'p.allow(Add, {"*/": n > 0})': "cannot name a reason",
    'p.allow(Add); p.command("Latch")': "a shield has an event Latch of its own",
    # The machine
    'p.sensor("s", Bool(), False, max_age_ms=0.5)': "max_age_ms must be a whole number",
    'p.assume("a", n > 0)': "declare a sensor first",
    SENSOR + 'p.command("C", effect=s.becomes(1))': "only a reading from the machine",
    SENSOR + 'p.command("C", effect=p.age.becomes(0))': "only a reading from the machine",
    SENSOR + "p.on_reading(n.becomes(1))": "in the driver's record",
    SENSOR + "p.assume_rates(n)": "n is none",
    SENSOR + "p.assume_rates(s, rises=5)": "expected Rate(",
    SENSOR + "p.assume_rates(s, noise=-1)": "the noise of s",
    SENSOR + "p.assume_rates(s, rises=Rate(5, only_if=p.age > 3))": "changes with time",
    SENSOR + "p.assume_rates(s, falls=Rate(5, only_if=(n > 0) & (s > 3)))": "cannot read the sensor s",
    SEEN
    + "p.on_reading(seen.becomes(s > 3)); p.assume_rates(s, rises=Rate(5, seen))": "the monitor's memory",
    SEEN
    + "p.assume_rates(s, rises=Rate(5, seen)); p.on_reading(seen.becomes(s > 3))": "the monitor's memory",
    SEEN
    + "p.assume_rates(s, falls=Rate(5, seen)); p.on_reading(seen.becomes(s > 3))": "the monitor's memory",
    SENSOR + "Rate(5, only_if=5 // n > 1)": "must always be defined",
    SENSOR + 'p.command("C", Parameter("time", Bool()))': "the key 'time'",
    SENSOR + 'p.reflex("r", p.age > n, Add(1))': "only compare reading_age with a number",
    RATES + "p.assume_rates(s)": "already has its rates",
    RATES + 'p.invariant("i", s * s < 50)': "the true value of s is known only within bounds",
    RATES + 'p.invariant("i", s % 2 == 0)': "the true value of s is known only within bounds",
    SENSOR + "Rate(0.00001)": "may have three decimals",
    SENSOR + "Rate(5, at_least=6)": "more than the rate's most",
    SENSOR + "Rate(n - 5)": "a rate cannot be negative",
    SENSOR + "p.assume_rates(s, rises=Rate(5, times=s))": "times cannot read the sensor s",
    SENSOR
    + "p.assume_rates(s, rises=Rate(5, n > 0)); "
    + 'p.command("C", effect=n.becomes(s // 100))': "which C sets from s",
    'p.reflex("r", n > 5)': "needs a command",
    'p.reflex("r", n > 5, Yes)': "answers nobody",
    IMPORT + "p.safe_action(Maybe(Add(1)))": "nobody chooses in the safe action",
    "p.safe_action(Add(1)); p.safe_action(Add(1))": "already has a safe action",
    # Python's own errors
    "p.turn(Go, Yse)": "NameError",
    "p.turn(Go Yes)": "invalid syntax",
    "raise SystemExit(0)": "SystemExit",
}


@pytest.mark.parametrize(("line", "message"), MISTAKES.items(), ids=range(len(MISTAKES)))
def test_a_mistake_names_its_line(tmp_path, line, message):
    with pytest.raises(BadInput) as caught:
        small(tmp_path, line, SAFE_TURN)
    assert f"small.py:{FIRST_LINE}: " in str(caught.value)
    assert message in str(caught.value)
    assert "\n" not in str(caught.value)


def test_no_argument_or_operator_gets_a_raw_error_out_of_the_language():
    dice = random.Random(1)
    for _ in range(200):
        p = language.Builder("P")
        n, k = p.variable("n", language.Int(0, 9), 0), language.Parameter("k", language.Int(0, 9))
        yes, add = p.reply("Yes"), p.command("Add", k)
        own = [n, k, n > 0, yes, add, add(1), n.becomes(1), p.input("Go", replies=[yes])]
        own += [
            p.sensor("s", language.Int(0, 9), 0, 10),
            p.variable("row", language.Array(language.Bool(), 2), False),
        ]
        types = [language.Bool(), language.Enum("E", ["a"]), language.Record("R", a=language.Bool())]
        plain = [None, True, 3, 0.5, "x", "X", [], [n], {}, {"a": n}, (yes,), int, language.Rate(1)]
        callables = [
            getattr(language, name) for name in language.__all__ if name not in ("Expression", "Protocol")
        ]
        for owner in p, dice.choice(own):
            callables += [getattr(owner, name) for name in dir(type(owner)) if name[0] != "_"]
        for function in dice.sample(
            [one for one in callables if inspect.isroutine(one) or type(one) is type], 12
        ):
            signature, arguments = inspect.signature(function), dice.choices(own + types + plain, k=4)
            named = {
                one.name: dice.choice(own + plain)
                for one in signature.parameters.values()
                if one.kind == one.KEYWORD_ONLY and dice.random() < 0.3
            }
            for count in range(5):
                try:
                    signature.bind(*arguments[:count], **named)
                except TypeError:
                    continue
                with contextlib.suppress(Mistake):
                    function(
                        *(
                            dice.choice([one, "x", "X"]) if at == 0 else one
                            for at, one in enumerate(arguments[:count])
                        ),
                        **named,
                    )
        for name in [
            "add",
            "sub",
            "mul",
            "truediv",
            "floordiv",
            "mod",
            "pow",
            "and_",
            "or_",
            "xor",
            "lshift",
            "rshift",
            "lt",
            "ge",
            "getitem",
        ]:
            with contextlib.suppress(Mistake):
                getattr(operator, name)(dice.choice(own), dice.choice(own + types + plain))


def test_a_missing_reply_is_reported_at_the_branch_that_lacks_it(tmp_path):
    with pytest.raises(BadInput, match=f"small.py:{FIRST_LINE + 1}: Go can end here"):
        small(tmp_path, "p.turn(Go, If(n > 5, Yes,", "If(n > 2, No)))")


def test_a_file_without_a_protocol_is_refused(tmp_path):
    (tmp_path / "empty.py").write_text("")
    for name, message in (
        ("empty.py", "defines no protocol"),
        ("absent.py", "cannot read"),
        (".", "cannot read"),
    ):
        with pytest.raises(BadInput, match=message):
            load_protocol(tmp_path / name)


def test_the_digest_follows_the_meaning_and_not_the_layout(tmp_path):
    row = ROW + 'p.invariant("i", row.any(lambda {0}: {0} == "red"))'
    digest = small(tmp_path, row.format("a"), SAFE_TURN).digest
    assert small(tmp_path, "# moved", "", row.format("b"), SAFE_TURN).digest == digest
    assert small(tmp_path, row.format("a"), SAFE_TURN.replace("<=", "<")).digest != digest
    assert small(tmp_path, row.format("a").replace("any", "all"), SAFE_TURN).digest != digest


def test_a_windows_code_page_matters_only_in_a_value(tmp_path):
    path = small_file(tmp_path, "# Pr\xfcfstand", "'''F\xfcllstand'''", SAFE_TURN)
    text, digest = path.read_text(), load_protocol(path).digest
    path.write_bytes(text.encode("cp1252"))
    assert load_protocol(path).digest == digest
    path.write_bytes(text.replace("'''F", "name = '''F").encode("cp1252"))
    with pytest.raises(BadInput, match="save it as UTF-8"):
        load_protocol(path)


def test_a_file_saved_on_windows_loads(tmp_path):
    path = small_file(tmp_path, SAFE_TURN)
    digest = load_protocol(path).digest
    path.write_bytes(codecs.BOM_UTF16_LE + path.read_text().replace("\n", "\r\n").encode("utf-16-le"))
    assert load_protocol(path).digest == digest
