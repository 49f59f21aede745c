"""Each mistake is reported when the protocol loads, with its file and line."""

import codecs

import pytest

from attestation.errors import BadInput
from attestation.loader import load_protocol
from tests.language.protocols import FIRST_LINE, SAFE_TURN, small, small_file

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
    "n / 2": "unsupported operand",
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
