"""A protocol that uses every type and operator, and names that other languages reserve."""

from attestation.language import Array, Bool, Builder, Enum, If, Int, Parameter, Record, Text, choose, old

Grade = Enum("Grade", ["low_grade", "struct"])
Mark = Enum("Mark", ["none", *Grade.values])
Size = Record("Size", width=Int(1, 3), default=Bool())
Crate = Record("Crate", grade=Grade, size=Size, tag=Text(4))

depot = Builder("CrateDepot")
blank = {"grade": "low_grade", "size": {"width": 1, "default": False}, "tag": ""}
crates = depot.variable("crates", Array(Crate, 3), initial=blank)
marks = depot.variable("marks", Array(Mark, 3), initial="none")
grid = depot.variable("grid", Array(Array(Int(-2, 2), 2), 2), initial=0)
held = depot.variable("int", Int(0, 3), initial=0)
note = depot.variable("note", Text(8), initial='é"\\')

crate = Parameter("crate", Crate)
grade = Parameter("grade", Grade)
at = Parameter("at", Int(0, 2))
amount = Parameter("amount", Int(-7, 7))
divisor = Parameter("divisor", Int(-1, 3))
row = Parameter("row", Array(Int(-2, 2), 2))
tags = Parameter("two_tags", Array(Text(4), 2))

depot.invariant("counted", held == marks.count(lambda mark: mark != "none"))

Yes, No = depot.reply("Yes"), depot.reply("No")
Put = depot.input("Put", crate, replies=[Yes, No])
Take = depot.input("Take", at, replies=[No, Yes])
Divide = depot.input("Divide", amount, divisor, replies=[Yes, No])
Label = depot.input("Label", tags, replies=[Yes])

Load = depot.command(
    "Load",
    at,
    crate,
    requires=marks[at] == "none",
    effect=[crates[at].becomes(crate), marks[at].becomes(crate["grade"]), held.becomes(held + 1)],
)
Unload = depot.command(
    "Unload",
    at,
    grade,
    requires=marks[at] == grade,
    effect=[marks[at].becomes("none"), crates[at]["size"]["default"].becomes(True), held.becomes(held - 1)],
)
Switch = depot.command("Switch", row, effect=[grid[0].becomes(row), grid[1][1].becomes(-grid[0][0])])
Write = depot.command("Write", tags, effect=note.becomes(choose(tags[0] == "ok", "fine ✓", tags[1])))

wide = {"grade": crate["grade"], "size": {"width": 3, "default": True}, "tag": crate["tag"]}
free = marks.find("none")
depot.turn(Put, If(free < 3, [Yes, Load(free, choose(crates.any(crate), wide, crate))], No))
depot.turn(Take, If(marks[at] == "none", No, [Yes, Unload(at, marks[at])]))
fits = (divisor > 0) & (amount // divisor <= 2) & (amount // divisor >= -2)
crowded = grid.any(lambda line: line.all(lambda cell: cell * 2 > line[0] + 2))
depot.turn(Divide, If(fits & ~crowded, [Yes, Switch([amount // divisor, amount % divisor])], No))
depot.turn(Label, Yes, If(note != tags[0], Write(tags)))
depot.guarantee(Take, "takes at most one", (old(held) - held <= 1) & (grid == old(grid)))

protocol = depot.build()
