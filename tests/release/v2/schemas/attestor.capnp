# What the attestor offers beside the protocol's own, generated interfaces.
# Events and states differ from protocol to protocol, so they travel as JSON, in the trace format.
# attestation/client.py has the shape of each document.
@0xd3a1f06b7c52e948;

interface Requests @0xe6b0c4d91a7f3258 {
  # On the `requests` endpoint.

  submit @0 (event :Text, key :Text, origin :Text) -> (json :Text);
  # An input that is safe to retry: for a key that ran already, returns that turn and runs nothing.
  # Returns the turn as soon as the controller's reply has been checked.
}

interface Operator @0xa94d27e5b8c1603f {
  # On the `operator` endpoint.

  status @0 (after :UInt64, waitMillis :UInt32) -> (json :Text);
  # Returns when the revision is not `after`, or after the wait.

  reset @1 (who :Text) -> (json :Text);
  # Waits for a running move, takes the driver's record as the model, and clears the latch.

  latch @2 (reason :Text) -> (json :Text);

  turn @3 (key :Text) -> (json :Text);
  # The turn that ran for this key, or null.

  journal @4 (before :UInt64, limit :UInt32) -> (json :Text);
  # Entries, newest first. `before` is a sequence number, or 0 for the end.

  note @5 (who :Text, text :Text) -> (json :Text);
  # Puts what an operator did elsewhere into the journal. It changes nothing, and works while latched.
}
