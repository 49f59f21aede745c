"""What the warehouse's controller may do. The monitor, the proofs and the schema all derive from this."""

from attestation.language import (
    Array,
    Builder,
    Enum,
    Expression,
    If,
    Parameter,
    Protocol,
    all_of,
    choose,
    old,
)

Color = Enum("Color", ["red", "white", "blue"])
Content = Enum("Content", ["empty", *Color.values])


def rack(size: int) -> Protocol:
    hbw = Builder("Hbw")
    bays = hbw.variable("bays", Array(Content, size), initial="empty")
    color = Parameter("color", Color)

    full = hbw.proposition("full", ~bays.any("empty"))
    in_stock = hbw.proposition("in stock", bays.any(color))

    NotFull = hbw.reply("NotFull", requires=~full)
    IsFull = hbw.reply("IsFull", requires=full)
    HasColor = hbw.reply("HasColor", requires=in_stock)
    DoesNotHaveColor = hbw.reply("DoesNotHaveColor", requires=~in_stock, aliases=["NoColor"])

    StoreRequest = hbw.input("StoreRequest", color, replies=[NotFull, IsFull])
    RetrieveRequest = hbw.input("RetrieveRequest", color, replies=[HasColor, DoesNotHaveColor])

    Store = hbw.command("Store", color, requires=~full, effect=bays[bays.find("empty")].becomes(color))
    Retrieve = hbw.command(
        "Retrieve", color, requires=in_stock, effect=bays[bays.find(color)].becomes("empty")
    )

    hbw.turn(StoreRequest, If(full, IsFull, [NotFull, Store(color)]))
    hbw.turn(RetrieveRequest, If(in_stock, [HasColor, Retrieve(color)], DoesNotHaveColor))

    def stock_changes_by(change: Expression) -> Expression:
        """For the requested color. That of the others stays."""
        return all_of(
            bays.count(c) - old(bays.count(c)) == choose(color == c, change, 0) for c in Color.values
        )

    hbw.guarantee(StoreRequest, "accurate tracking", stock_changes_by(choose(old(full), 0, +1)))
    hbw.guarantee(RetrieveRequest, "accurate tracking", stock_changes_by(choose(old(in_stock), -1, 0)))
    return hbw.build()


protocol = rack(9)
