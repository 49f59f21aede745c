# Generated from the protocol Furnace by `hbw generate capnp`. Do not edit.
@0xebe931f89df3810a;

struct TemperatureResponse {
  v @0 :V;
  enum V {
    accepted @0;
    declined @1;
  }
}

struct ShutdownResponse {
  v @0 :V;
  enum V {
    accepted @0;
    declined @1;
  }
}

# Clients call the inputs and the controller answers them; the controller calls the commands.
interface FurnaceRpc {
  temperatureRequest @0 (degrees :UInt16) -> TemperatureResponse;
  shutdownRequest @1 () -> ShutdownResponse;
  setTemperature @2 (degrees :UInt16);
  stopFuel @3 ();
  stopBlast @4 ();
  purge @5 ();
  closeGasMain @6 ();
}

# How a controller reads the attestor's variables, as JSON.
interface FurnaceModel {
  state @0 () -> (state :Text);
}

struct Report {
  state @0 :Text;  # The variables as JSON, by the driver's own record.
  problem @1 :Text;  # Empty if the driver is at rest and fit for a command.
  unprotected @2 :Bool;
}

# Served by the driver, to the attestor only.
interface FurnaceDriver {
  observe @0 () -> Report;
  watch @1 () -> Report;
  setTemperature @2 (degrees :UInt16) -> Report;
  stopFuel @3 () -> Report;
  stopBlast @4 () -> Report;
  purge @5 () -> Report;
  closeGasMain @6 () -> Report;
}
