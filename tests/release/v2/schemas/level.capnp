# Generated from the protocol Level by `hbw generate capnp`. Do not edit.
@0xec151580028f7419;

struct Reading {
  level @0 :UInt16;
}

# Clients call the inputs and the controller answers them; the controller calls the commands.
interface LevelRpc {
  setValve @0 (on :Bool);
  setPump @1 (on :Bool);
}

# How a controller reads the attestor's variables, as JSON.
interface LevelModel {
  state @0 () -> (state :Text);
}

struct Report {
  state @0 :Text;  # The variables as JSON, by the driver's own record.
  problem @1 :Text;  # Empty if the driver is at rest and fit for a command.
  unprotected @2 :Bool;
}

# Served by the driver, to the attestor only.
interface LevelDriver {
  observe @0 () -> Report;
  watch @1 () -> Report;
  sense @2 () -> Reading;
  setValve @3 (on :Bool) -> Report;
  setPump @4 (on :Bool) -> Report;
}
