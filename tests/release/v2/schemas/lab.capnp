# How the attack lab takes the controller over. Only `hbw controller --lab` offers it.
@0xc57e1b93d04a86f2;

using Hbw = import "hbw.capnp";
using Planned = import "planned.capnp";

interface LabController @0xf2b8d6407e19c3a5 extends(Hbw.HbwRpc) {
  misbehave @0 (attack :Text);
  # Plays this attack of warehouse/attacks.py: at the next request, or at once if it needs none.
}

interface LabPlanner @0xd81c5a7e64b0f293 extends(Planned.PlannedRpc) {
  misbehave @0 (attack :Text);
}
