# Generated from the protocol Planned by `hbw generate capnp`. Do not edit.
@0xe9d44e1ac97bfe54;

struct Color {
  v @0 :V;
  enum V {
    red @0;
    white @1;
    blue @2;
  }
}

struct StoreResponse {
  v @0 :V;
  enum V {
    notFull @0;
    isFull @1;
  }
}

struct RetrieveResponse {
  v @0 :V;
  enum V {
    hasColor @0;
    doesNotHaveColor @1;
  }
}

# Clients call the inputs and the controller answers them; the controller calls the commands.
interface PlannedRpc {
  storeRequest @0 (color :Color) -> StoreResponse;
  retrieveRequest @1 (color :Color) -> RetrieveResponse;
  fetch @2 (bay :UInt8);
  load @3 (color :Color);
  unload @4 (color :Color);
  putBack @5 ();
  fetchAhead @6 (bay :UInt8);
  putAway @7 ();
}

# How a controller reads the attestor's variables, as JSON.
interface PlannedModel {
  state @0 () -> (state :Text);
}

struct Report {
  state @0 :Text;  # The variables as JSON, by the driver's own record.
  problem @1 :Text;  # Empty if the driver is at rest and fit for a command.
  unprotected @2 :Bool;
}

# Served by the driver, to the attestor only.
interface PlannedDriver {
  observe @0 () -> Report;
  watch @1 () -> Report;
  fetch @2 (bay :UInt8) -> Report;
  load @3 (color :Color) -> Report;
  unload @4 (color :Color) -> Report;
  putBack @5 () -> Report;
  fetchAhead @6 (bay :UInt8) -> Report;
  putAway @7 () -> Report;
}
