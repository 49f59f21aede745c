# Generated from the protocol Hbw by `hbw generate capnp`. Do not edit.
@0xd095f26164de29b5;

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
interface HbwRpc {
  storeRequest @0 (color :Color) -> StoreResponse;
  retrieveRequest @1 (color :Color) -> RetrieveResponse;
  store @2 (color :Color);
  retrieve @3 (color :Color);
}

# How a controller reads the attestor's variables, as JSON.
interface HbwModel {
  state @0 () -> (state :Text);
}

struct Report {
  state @0 :Text;  # The variables as JSON, by the driver's own record.
  problem @1 :Text;  # Empty if the driver is at rest and fit for a command.
  unprotected @2 :Bool;
}

# Served by the driver, to the attestor only.
interface HbwDriver {
  observe @0 () -> Report;
  watch @1 () -> Report;
  store @2 (color :Color) -> Report;
  retrieve @3 (color :Color) -> Report;
}
