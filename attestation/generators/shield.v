(** * Shields, their monitor, and the theorem that joins them *)

Section Shield.
  Context {vars command reading : Type}.

  (** What the attestor does by itself. [Require] is a range check, or the rule that a reflex ends. *)
  Inductive term :=
  | Skip
  | Seq (a b : term)
  | If (p : vars -> bool) (a b : term)
  | Do (c : vars -> command)
  | Require (p : vars -> bool).

  Record shield := {
    (** The variables' types, and the declared invariants. *)
    invariant : vars -> bool;
    precondition : command -> vars -> bool;
    effect : command -> vars -> vars;
    (** The controller may send it. That includes the types of its arguments. *)
    permitted : command -> vars -> bool;
    (** The range checks within its permissions. *)
    decidable : command -> vars -> bool;
    reflexes : term;
    safe_action : term;
    readable : reading -> bool;
    assumed : reading -> vars -> bool;
    (** The range checks within the assumptions and the effects of a reading. *)
    usable : reading -> vars -> bool;
    sense : reading -> vars -> vars;
    elapse : Z -> vars -> vars;
    (** How long it is until a reflex may fall due or the reading goes stale. *)
    horizon : vars -> Z;
    fresh : vars -> bool
  }.

  Variable S : shield.

  (** [Time] has the milliseconds that pass. A longer wait than the horizon is several of these. *)
  Inductive event := Command (c : command) | Reading (r : reading) | Time (ms : Z) | Latch.

  (** The monitor looks at no precondition and no invariant. Time, readings and the latch can always come. *)
  Definition allowed (latched : bool) (v : vars) (e : event) : bool :=
    match e with
    | Command c => negb latched && permitted S c v
    | Reading r => readable S r
    | Time ms => (1 <=? ms) && (latched || (ms <=? horizon S v))
    | Latch => true
    end.

  (** What an event sets off: whether the monitor is latched afterwards, and a term to run from some variables.
      A command reaches the machine before its reflexes do, so it must keep the invariants by itself. *)
  Definition consequence {A} (latched : bool) (v : vars) (e : event) (k : bool -> term -> vars -> A) : A :=
    let go_on t v := if latched then k true t v else k false (Seq t (reflexes S)) v in
    let latch t v := if latched then k true t v else k true (Seq t (safe_action S)) v in
    match e with
    | Command c => go_on (Seq (Require (decidable S c)) (Seq (Do (fun _ => c)) (Require (invariant S)))) v
    | Reading r =>
        let check := Require (fun _ => usable S r v) in
        if assumed S r v then go_on check (sense S r v) else latch check v
    | Time ms => if fresh S (elapse S ms v) then go_on Skip (elapse S ms v) else latch Skip (elapse S ms v)
    | Latch => latch Skip v
    end.

  Fixpoint perform (t : term) (v : vars) : vars :=
    match t with
    | Skip | Require _ => v
    | Seq a b => perform b (perform a v)
    | If p a b => if p v then perform a v else perform b v
    | Do c => effect S (c v) v
    end.

  Fixpoint accepts (latched : bool) (v : vars) (trace : list event) : bool :=
    match trace with
    | [] => true
    | e :: later => allowed latched v e && consequence latched v e (fun l t v => accepts l (perform t v) later)
    end.

  (** No check of the term fails, and [post] holds at its end. *)
  Fixpoint passes (t : term) (post : vars -> bool) (v : vars) : bool :=
    match t with
    | Skip => post v
    | Seq a b => passes a (passes b post) v
    | If p a b => if p v then passes a post v else passes b post v
    | Do c => precondition S (c v) v && post (effect S (c v) v)
    | Require p => p v && post v
    end.

  Inductive state := Ok (latched : bool) (v : vars) | Wrong.

  (** The machine knows no permissions: it takes any event, and goes [Wrong] if a check or an invariant fails. *)
  Definition machine (s : state) (e : event) : state :=
    match s with
    | Ok latched v => consequence latched v e (fun l t v => if passes t (invariant S) v then Ok l (perform t v) else Wrong)
    | Wrong => Wrong
    end.

  (** What the prover inferred. Nothing is assumed of it. *)
  Variable inferred : bool -> vars -> bool.

  Definition good (latched : bool) (v : vars) : bool := invariant S v && inferred latched v.

  (** The safety condition. *)
  Definition safe : Prop := forall latched v e,
    good latched v = true -> allowed latched v e = true ->
    consequence latched v e (fun l t v => passes t (good l) v) = true.

  Lemma passes_split : forall t post v, passes t post v = passes t (fun _ => true) v && post (perform t v).
  Proof.
    induction t as [| a IHa b IHb | p a IHa b IHb | c | p]; intros; cbn.
    - reflexivity.
    - rewrite (IHa (passes b post)), (IHa (passes b _)), (IHb post). apply andb_assoc.
    - destruct (p v); auto.
    - now rewrite andb_true_r.
    - now rewrite andb_true_r.
  Qed.

  Lemma consequence_is_one latched v e : exists l t w, forall A (k : _ -> _ -> _ -> A), consequence latched v e k = k l t w.
  Proof.
    unfold consequence.
    destruct latched, e; try destruct (assumed S _ _); try destruct (fresh S _); do 3 eexists; reflexivity.
  Qed.

  (** A trace that the monitor accepts never takes the machine to [Wrong], which it would never leave. *)
  Theorem monitor_sound : safe -> forall trace latched v,
    good latched v = true -> accepts latched v trace = true -> fold_left machine trace (Ok latched v) <> Wrong.
  Proof.
    intros Safe. induction trace as [| e later IH]; cbn; intros latched v Good Accepts; [discriminate |].
    apply andb_prop in Accepts as [Allowed Accepts]. specialize (Safe _ _ _ Good Allowed).
    destruct (consequence_is_one latched v e) as (l & t & w & Is). rewrite Is in *.
    rewrite passes_split in *. apply andb_prop in Safe as [-> After].
    destruct (andb_prop _ _ After) as [-> _]. now apply IH.
  Qed.
End Shield.

Infix ";;" := Seq (at level 100, right associativity).

(** Follows each way through the term, and leaves one comparison at a time. *)
Ltac by_cases :=
  lazymatch goal with
  | |- (if ?b then _ else _) = true => destruct b eqn:?; by_cases
  | |- _ && _ = true => apply andb_true_intro; split; by_cases
  | |- _ => tryif first [assumption | reflexivity | lia] then idtac else obligation
  end.

Ltac prove_safe :=
  intros latched [] e; destruct latched, e as [[] | [] | ms |]; assume; assume; split_facts;
  try discriminate; repeat match goal with b : bool |- _ => destruct b end;
  expand_goal; cbn [andb orb negb Bool.eqb] in *; try discriminate; split_facts; by_cases.
