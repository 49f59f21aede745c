"""The planner's bets. `cycle_time --runs-of 5` measures what they gain."""

from controller.planner import Planner, Rack


def idle_move(history, waiting=None):
    planner = Planner()
    for letter in history:
        planner.experience.note("store" if letter == "s" else "retrieve")
    state = {"bays": ["red"] + ["empty"] * 8, "out": [bay == waiting for bay in range(9)], "spare": 2}
    move = planner.while_idle(Rack.from_state(state | {"out_of_use": [False] * 9}))
    return move and move.name


def test_it_prepares_for_a_store_only_where_one_has_usually_followed():
    runs = "sssssrrrrr" * 5
    assert [idle_move(runs + tail) for tail in ("", "ss", "sssss")] == ["FetchAhead", "FetchAhead", None]
    assert idle_move(runs + "sssssrr", waiting=1) == "PutAway"
    assert idle_move("s") == "FetchAhead"
