(** * The language, the monitor, and the theorem that joins them *)

Section Language.
  Context {vars input command : Type}.

  (** What an expression can read: the variables now, as the turn began, and the current input. *)
  Record env := Env { now : vars; old : vars; request : input }.

  Inductive state := Ok (e : env) | Wrong.

  (** A reply is a command without an effect. [Require] is a range check or a guarantee. *)
  Inductive term :=
  | Skip
  | Seq (a b : term)
  | If (p : env -> bool) (a b : term)
  | Do (c : env -> command)
  | Require (p : env -> bool).

  Record protocol := {
    well_formed : input -> bool;
    (** The variables' types, and the declared invariants. *)
    invariant : vars -> bool;
    precondition : command -> env -> bool;
    effect : command -> vars -> vars;
    turn : input -> term;
    command_eq_dec : forall a b : command, {a = b} + {a <> b}
  }.

  Variable P : protocol.

  Definition begin (v : vars) (i : input) : env := Env v v i.
  Definition after (c : command) (e : env) : env := Env (effect P c (now e)) (old e) (request e).

  Definition execute (c : command) (s : state) : state :=
    match s with
    | Ok e => if precondition P c e then Ok (after c e) else Wrong
    | Wrong => Wrong
    end.

  Fixpoint run (t : term) (e : env) : state :=
    match t with
    | Skip => Ok e
    | Seq a b => match run a e with Ok e' => run b e' | Wrong => Wrong end
    | If p a b => if p e then run a e else run b e
    | Do c => execute (c e) (Ok e)
    | Require p => if p e then Ok e else Wrong
    end.

  Definition ends_well (t : term) (e : env) : Prop :=
    exists e', run t e = Ok e' /\ invariant P (now e') = true.

  (** The safety condition. *)
  Definition safe : Prop :=
    forall v i, invariant P v = true -> well_formed P i = true -> ends_well (turn P i) (begin v i).

  (** The monitor evaluates the term up to its next command. It looks at no precondition. *)
  Fixpoint next (t : term) (e : env) : option (command * term) :=
    match t with
    | Skip | Require _ => None
    | Seq a b => match next a e with Some (c, rest) => Some (c, Seq rest b) | None => next b e end
    | If p a b => if p e then next a e else next b e
    | Do c => Some (c e, Skip)
    end.

  Inductive event := Input (i : input) | Command (c : command).

  (** [rest] is what is left of the current turn. An unfinished last turn is accepted. *)
  Fixpoint accepts (rest : term) (e : env) (trace : list event) : bool :=
    match trace, next rest e with
    | [], _ => true
    | Input i :: later, None => well_formed P i && accepts (turn P i) (begin (now e) i) later
    | Command seen :: later, Some (c, rest') =>
        if command_eq_dec P seen c then accepts rest' (after c e) later else false
    | _, _ => false
    end.

  (** The machine knows no protocol: it executes whatever reaches it. *)
  Definition machine (s : state) (ev : event) : state :=
    match ev, s with
    | Input i, Ok e => Ok (begin (now e) i)
    | Input _, Wrong => Wrong
    | Command c, _ => execute c s
    end.

  Lemma next_none : forall t e e', next t e = None -> run t e = Ok e' -> e' = e.
  Proof.
    induction t as [| a IHa b IHb | p a IHa b IHb | c | p]; cbn; intros e e' N R.
    - congruence.
    - destruct (next a e) as [[] |] eqn:Na; [discriminate |].
      destruct (run a e) as [middle |] eqn:Ra; [| discriminate].
      rewrite (IHa _ _ Na Ra) in R. eauto.
    - destruct (p e); eauto.
    - discriminate.
    - destruct (p e); congruence.
  Qed.

  Lemma next_some : forall t e e' c rest, next t e = Some (c, rest) -> run t e = Ok e' ->
    precondition P c e = true /\ run rest (after c e) = Ok e'.
  Proof.
    induction t as [| a IHa b IHb | p a IHa b IHb | d | p]; cbn; intros e e' c rest N R; try discriminate.
    - destruct (run a e) as [middle |] eqn:Ra; [| discriminate].
      destruct (next a e) as [[c' rest'] |] eqn:Na.
      + injection N as <- <-. destruct (IHa _ _ _ _ Na Ra) as [Pre Rest]. cbn. now rewrite Rest.
      + rewrite (next_none _ _ _ Na Ra) in R. eauto.
    - destruct (p e); eauto.
    - injection N as <- <-. destruct (precondition P (d e) e); [auto | discriminate].
  Qed.

  Lemma accepted_from_anywhere : safe -> forall trace rest e,
    ends_well rest e -> accepts rest e trace = true -> fold_left machine trace (Ok e) <> Wrong.
  Proof.
    intros Safe. induction trace as [| [i | seen] later IH]; cbn; intros rest e [e' [R Inv]] A.
    - discriminate.
    - destruct (next rest e) eqn:N; [discriminate |].
      apply andb_prop in A as [Formed A]. rewrite (next_none _ _ _ N R) in Inv.
      exact (IH _ _ (Safe _ _ Inv Formed) A).
    - destruct (next rest e) as [[c rest'] |] eqn:N; [| discriminate].
      destruct (command_eq_dec P seen c) as [-> |]; [| discriminate].
      destruct (next_some _ _ _ _ _ N R) as [-> Rest].
      apply (IH rest'); [now exists e' | exact A].
  Qed.

  (** A trace that the monitor accepts never takes the machine to [Wrong], which it would never leave. *)
  Theorem decider_sound : safe -> forall e trace,
    invariant P (now e) = true -> accepts Skip e trace = true -> fold_left machine trace (Ok e) <> Wrong.
  Proof. intros Safe e trace Inv. apply (accepted_from_anywhere Safe). now exists e. Qed.

  (** Symbolic execution, one step of a term at a time. *)

  Lemma step_first t e : ends_well (Seq t Skip) e -> ends_well t e.
  Proof. unfold ends_well. cbn. now destruct (run t e). Qed.

  Lemma step_last e : invariant P (now e) = true -> ends_well Skip e.
  Proof. now exists e. Qed.

  Lemma step_skip k e : ends_well k e -> ends_well (Seq Skip k) e.
  Proof. trivial. Qed.

  Lemma step_seq a b k e : ends_well (Seq a (Seq b k)) e -> ends_well (Seq (Seq a b) k) e.
  Proof. unfold ends_well. cbn. now destruct (run a e). Qed.

  Lemma step_if p a b k e :
    (p e = true -> ends_well (Seq a k) e) -> (p e = false -> ends_well (Seq b k) e) ->
    ends_well (Seq (If p a b) k) e.
  Proof. unfold ends_well. cbn. destruct (p e); auto. Qed.

  Lemma step_do c k e :
    precondition P (c e) e = true -> ends_well k (after (c e) e) -> ends_well (Seq (Do c) k) e.
  Proof. unfold ends_well. cbn. intros ->. auto. Qed.

  Lemma step_require p k e : p e = true -> ends_well k e -> ends_well (Seq (Require p) k) e.
  Proof. unfold ends_well. cbn. intros ->. auto. Qed.
End Language.

Infix ";;" := Seq (at level 100, right associativity).

Ltac run_turn :=
  lazymatch goal with
  | |- ends_well ?P ?t ?e =>
      let e' := expanded e in change (ends_well P t e');
      tryif (match e' with context [if ?b then _ else _] => destruct b eqn:? end)
      then (tryif (exfalso; lia) then idtac else run_turn)
      else lazymatch t with
        | Skip => apply step_last; obligation
        | Seq Skip _ => apply step_skip; run_turn
        | Seq (Seq _ _) _ => apply step_seq; run_turn
        | Seq (If _ _ _) _ => apply step_if; assume; (tryif (exfalso; lia) then idtac else run_turn)
        | Seq (Do _) _ => apply step_do; [obligation | run_turn]
        | Seq (Require _) _ => apply step_require; [obligation | run_turn]
        end
  end.

Ltac prove_safe :=
  intros [] []; assume; assume; split_facts;
  match goal with |- ends_well ?P ?t ?e => let t' := eval hnf in t in change (ends_well P t' e) end;
  apply step_first; run_turn.
