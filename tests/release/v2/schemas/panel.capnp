@0xeafffed30a0c4b8a;
# The operator's way to the driver. It has no store or retrieve: those pass the attestor.
# A document is JSON, in the shape of the class of that name in warehouse/driver_status.py or geometry.py.
# A call that moves something returns when the motion has ended, and the motion outlives its caller.
# `stop`, `hold`, `confirmHandover` and switching the protection on take effect even if the call is cancelled.
# A call with a `stopSerial` from the status is refused if an emergency stop has come since that status.

interface Panel {
  status @0 (after :Int64 = -1, wait :Float64) -> (driverStatus :Text);
  stop @1 (reason :Text);
  reset @2 ();
  confirmHandover @3 (job :UInt64, workpieceId :Text, state :Text = "raw");
  setProtection @4 (on :Bool);

  hold @5 (purpose :Text, stopSerial :Int64 = -1);
  endHold @15 ();
  reconcile @6 (findings :Text, stopSerial :Int64 = -1);
  setInUse @18 (bay :Text, inUse :Bool);

  home @7 ();
  goTo @8 (place :Text);
  jog @9 (part :Text, amount :Int32);
  teach @10 (place :Text) -> (x :Int32, y :Int32);
  undoTeach @14 (place :Text) -> (x :Int32, y :Int32);
  calibration @11 () -> (calibration :Text);

  diagnose @12 () -> (checks :List(Text));
  testMotor @13 (part :Text) -> (check :Text);
  measure @16 (what :Text);
  forget @17 ();
}
