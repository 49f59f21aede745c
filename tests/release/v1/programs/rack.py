"""What the warehouse's controller may do. The monitor, the proofs and the schema all derive from this."""

from attestation.language import Array, Builder, Enum, If, Parameter, Protocol, all_of, choose, old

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

    first_empty, first_match = bays[bays.find("empty")], bays[bays.find(color)]
    Store = hbw.command("Store", color, requires=~full, effect=first_empty.becomes(color))
    Retrieve = hbw.command("Retrieve", color, requires=in_stock, effect=first_match.becomes("empty"))

    hbw.turn(StoreRequest, If(full, IsFull, [NotFull, Store(color)]))
    hbw.turn(RetrieveRequest, If(in_stock, [HasColor, Retrieve(color)], DoesNotHaveColor))

    # If the request can be met, the count of its color changes by one. No other count changes.
    for request, needed, step in (StoreRequest, "empty", +1), (RetrieveRequest, color, -1):
        change = {c: choose((color == c) & old(bays.any(needed)), step, 0) for c in Color.values}
        tracked = all_of(bays.count(c) == old(bays.count(c)) + change[c] for c in Color.values)
        hbw.guarantee(request, "accurate tracking", tracked)

    return hbw.build()


protocol = rack(9)
