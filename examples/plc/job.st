(* Does a job with bay A1 of the 24 V warehouse. README.md says how to run it on OpenPLC. *)
PROGRAM Job
  VAR
    x_home AT %IX100.0 : BOOL;
    inner_clear AT %IX100.1 : BOOL;
    outer_clear AT %IX100.2 : BOOL;
    y_home AT %IX100.3 : BOOL;
    extended AT %IX100.4 : BOOL;
    retracted AT %IX100.5 : BOOL;
    belt_out AT %QX100.0 : BOOL;
    belt_in AT %QX100.1 : BOOL;
    to_rack AT %QX100.2 : BOOL;
    to_belt AT %QX100.3 : BOOL;
    down AT %QX100.4 : BOOL;
    up AT %QX100.5 : BOOL;
    fork_out AT %QX100.6 : BOOL;
    fork_in AT %QX100.7 : BOOL;
    (* The low word of each count is enough for this rack. *)
    x_count AT %IW101 : INT;
    y_count AT %IW103 : INT;
  END_VAR
  VAR
    stage, x_zero, y_zero, x, y : INT;
    ended, resting : BOOL;
    pause : TON;
  END_VAR

  x := x_count - x_zero;
  y := y_count - y_zero;
  belt_out := FALSE; belt_in := FALSE; fork_out := FALSE; fork_in := FALSE;
  (* Both outputs of an axis brake it. *)
  to_rack := resting; to_belt := resting; down := resting; up := resting;

  (* Each move ends about 25 counts early, for the polling and the brake. *)
  IF NOT resting THEN
    CASE stage OF
      0, 7, 15, 20: ended := retracted; fork_in := NOT ended;
      1: ended := x_home; to_belt := NOT ended; x_zero := x_count;
      2: ended := y_home; up := NOT ended; y_zero := y_count;
      3, 16: ended := x > 2845; to_rack := NOT ended;
      4, 19: ended := y > 375; down := NOT ended;
      5, 10, 18: ended := extended; fork_out := NOT ended;
      6, 17: ended := y < 55; up := NOT ended;
      8: ended := x < 43; to_belt := NOT ended;
      9: ended := y > 2405; down := NOT ended;
      11: ended := y > 2775; down := NOT ended;
      12: ended := NOT outer_clear; belt_out := NOT ended;
      13: ended := NOT inner_clear; belt_in := NOT ended;
      14: ended := y < 2455; up := NOT ended;
    ELSE
      ended := FALSE;
    END_CASE;
    resting := ended;
  END_IF;

  (* The long pause is for the hand-over. *)
  pause(IN := resting, PT := SEL(stage = 12, T#300ms, T#3s));
  IF pause.Q THEN
    stage := stage + 1;
    resting := FALSE;
  END_IF;
END_PROGRAM

CONFIGURATION Config0
  RESOURCE Res0 ON PLC
    TASK Main(INTERVAL := T#10ms, PRIORITY := 0);
    PROGRAM Instance WITH Main : Job;
  END_RESOURCE
END_CONFIGURATION
