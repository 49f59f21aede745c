"""The Die Hard puzzle. The invariant is false, and its counterexample shows how to measure out 4 gallons."""

from attestation.language import Builder, Int, Protocol, minimum


def jugs(small_size: int, big_size: int, wanted: int) -> Protocol:
    p = Builder("Jugs")
    small, big = p.variable("small", Int(0, small_size), 0), p.variable("big", Int(0, big_size), 0)
    p.invariant("not solved", big != wanted)
    for name, jug, size, other in ("Small", small, small_size, big), ("Big", big, big_size, small):
        poured = minimum(other, size - jug)
        p.allow(p.command(f"Fill{name}", effect=jug.becomes(size)), jug < size)
        p.allow(p.command(f"Empty{name}", effect=jug.becomes(0)), jug > 0)
        Pour = p.command(f"PourInto{name}", effect=[jug.becomes(jug + poured), other.becomes(other - poured)])
        p.allow(Pour, poured > 0)
    return p.build()


protocol = jugs(3, 5, wanted=4)
