@0xc85c9256773fc6f0;
# The simulator's own endpoint: the plant's truth, the hand-over at the conveyor, and fault injection.
# Each Text is JSON, as sim_client.py writes and reads it.

interface Simulator {
  status @0 () -> (status :Text);
  addresses @1 () -> (addresses :Text);
  place @2 (workpiece :Text);
  take @3 () -> (workpiece :Text);
  inject @4 (fault :Text);
  # An empty kind clears them all.
  clearFaults @5 (kind :Text);
  restock @6 (workpieces :Text);
}
