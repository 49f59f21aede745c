From Coq Require Import ZArith List Bool Lia.
Import ListNotations.
Open Scope Z_scope.

(** * The language

    Every value is an integer. A condition gives 0 or 1, and an array is a variable for each of its cells. *)

Inductive operator := Add | Mul | Div | Mod.

Inductive expr :=
| Num (z : Z)
| Var (x : positive)
| Arg (x : positive)
| Op (o : operator) (a b : expr)
| Natural (e : expr)
| If (c a b : expr).

Definition apply (o : operator) := match o with Add => Z.add | Mul => Z.mul | Div => Z.div | Mod => Z.modulo end.
Definition values := positive -> Z.

Fixpoint eval (v args : values) (e : expr) : Z :=
  match e with
  | Num z => z
  | Var x => v x
  | Arg x => args x
  | Op o a b => apply o (eval v args a) (eval v args b)
  | Natural e => if 0 <=? eval v args e then 1 else 0
  | If c a b => if eval v args c =? 0 then eval v args b else eval v args a
  end.

Definition Sub a b := Op Add a (Op Mul (Num (-1)) b).
Definition Not c := If c (Num 0) (Num 1).
Definition And a b := If a b (Num 0).
Definition Or a b := If a (Num 1) b.
Definition Le a b := Natural (Sub b a).
Definition Lt a b := Le (Op Add a (Num 1)) b.
Definition Eq a b := And (Le a b) (Le b a).
Definition Min a b := If (Le a b) a b.
Definition Max a b := If (Le a b) b a.
Definition Is x := Le (Num 1) x.

(** The monitor refuses an event at a [Permit] that fails. It does not rely on any [Require]. *)
Inductive term :=
| Skip
| Seq (a b : term)
| When (c : expr) (a b : term)
| Assign (effects : list (positive * expr))
| Permit (c : expr)
| Require (c : expr).

Infix ";;" := Seq (at level 100, right associativity).

Fixpoint lookup {A} (l : list (positive * A)) (otherwise : positive -> A) (x : positive) : A :=
  match l with [] => otherwise x | (y, a) :: r => if Pos.eqb x y then a else lookup r otherwise x end.

Definition given (l : list (positive * Z)) : values := lookup l (fun _ => 0).

Inductive outcome := Ok (v : values) | Refused | Wrong.

Fixpoint run (args : values) (t : term) (v : values) : outcome :=
  match t with
  | Skip => Ok v
  | Seq a b => match run args a v with Ok w => run args b w | other => other end
  | When c a b => if eval v args c =? 0 then run args b v else run args a v
  | Assign effects => Ok (lookup (map (fun p => (fst p, eval v args (snd p))) effects) v)
  | Permit c => if eval v args c =? 0 then Refused else Ok v
  | Require c => if eval v args c =? 0 then Wrong else Ok v
  end.

Fixpoint subst (v args : positive -> expr) (e : expr) : expr :=
  match e with
  | Num _ => e
  | Var x => v x
  | Arg x => args x
  | Op o a b => Op o (subst v args a) (subst v args b)
  | Natural e => Natural (subst v args e)
  | If c a b => If (subst v args c) (subst v args a) (subst v args b)
  end.

Definition without_arguments := subst Var (fun _ => Num 0).

(** A step of the protocol, after which each invariant must hold. *)
Definition checked (invariants : list expr) (step : term) : term :=
  step ;; fold_right (fun c rest => Require (without_arguments c) ;; rest) Skip invariants.

(** An event is the number of a step, and its arguments. *)
Fixpoint play (invariants : list expr) (steps : list term) (trace : list (nat * values)) (v : values) : outcome :=
  match trace with
  | [] => Ok v
  | (n, args) :: later =>
      match option_map (fun step => run args (checked invariants step) v) (nth_error steps n) with
      | Some (Ok w) => play invariants steps later w
      | Some other => other
      | None => Refused
      end
  end.

Definition holds (v args : values) (c : expr) : Prop := eval v args c <> 0.
Definition good (invariants : list expr) (v : values) : Prop := Forall (holds v (fun _ => 0)) invariants.
Definition safe (invariants : list expr) (step : term) : Prop :=
  forall v args, good invariants v -> run args (checked invariants step) v <> Wrong.

Lemma eval_subst v args s a w b e :
  (forall x, eval v args (s x) = w x) -> (forall x, eval v args (a x) = b x) ->
  eval v args (subst s a e) = eval w b e.
Proof. intros S A. induction e; cbn; rewrite ?IHe, ?IHe1, ?IHe2, ?IHe3; auto. Qed.

Lemma eval_without_arguments v args c : eval v args (without_arguments c) = eval v (fun _ => 0) c.
Proof. now apply eval_subst. Qed.

Lemma checked_is_good invariants step v args w : run args (checked invariants step) v = Ok w -> good invariants w.
Proof.
  cbn. destruct (run args step v) as [u | |]; try discriminate. intros Run.
  enough (w = u /\ good invariants u) as [-> Good] by exact Good.
  induction invariants as [| c rest IH]; cbn in Run; [split; [congruence | constructor] |].
  rewrite eval_without_arguments in Run. destruct (Z.eqb_spec (eval u (fun _ => 0) c) 0); [discriminate |].
  destruct (IH Run). split; [| constructor]; assumption.
Qed.

(** From any state that keeps the invariants, no trace goes [Wrong] before the monitor refuses it. *)
Theorem monitor_sound invariants steps : Forall (safe invariants) steps ->
  forall trace v, good invariants v -> play invariants steps trace v <> Wrong.
Proof.
  intros Safe. induction trace as [| [n args] later IH]; intros v Good; cbn [play]; [discriminate |].
  destruct (nth_error steps n) as [step |] eqn:Found; cbn [option_map]; [| discriminate].
  apply nth_error_In in Found. rewrite Forall_forall in Safe. specialize (Safe _ Found v args Good).
  destruct (run args (checked invariants step) v) eqn:Run; eauto using checked_is_good.
Qed.

(** * A checker of certificates

    Nothing above depends on it, and it is proved sound. So a wrong certificate can only fail. *)

Definition same_operator (o p : operator) : bool :=
  match o, p with Add, Add | Mul, Mul | Div, Div | Mod, Mod => true | _, _ => false end.

(** With [if], since the evaluator would work out both sides of [&&]. *)
Fixpoint same (e f : expr) : bool :=
  match e, f with
  | Num y, Num z => y =? z
  | Var x, Var y | Arg x, Arg y => Pos.eqb x y
  | Op o a b, Op p c d => if same_operator o p then if same a c then same b d else false else false
  | Natural a, Natural b => same a b
  | If c a b, If d x y => if same c d then if same a x then same b y else false else false
  | _, _ => false
  end.

Lemma same_eq : forall e f, same e f = true -> e = f.
Proof.
  induction e; destruct f; cbn; intros Same; try discriminate;
    repeat match type of Same with (if ?b then _ else _) = _ => destruct b eqn:?; [| discriminate] end;
    f_equal; auto using Peqb_true_eq; try lia.
  now destruct o, o0.
Qed.

(** A constant, and the factors of whatever is no sum. *)
Definition sum : Type := Z * list (expr * Z).

Fixpoint insert (e : expr) (k : Z) (l : list (expr * Z)) : list (expr * Z) :=
  match l with [] => [(e, k)] | (f, j) :: r => if same e f then (f, j + k) :: r else (f, j) :: insert e k r end.

Definition number (e : expr) : option Z := match e with Num z => Some z | _ => None end.

Definition Indicator c := If c (Num 1) (Num 0).

(** Adds [k] times [e]. *)
Fixpoint gather (k : Z) (e : expr) (s : sum) : sum :=
  match e with
  | Num z => (fst s + k * z, snd s)
  | Op Add a b => gather k b (gather k a s)
  | Op Mul a b =>
      match number a, number b with
      | Some z, _ => gather (k * z) b s
      | _, Some z => gather (k * z) a s
      | _, _ => (fst s, insert e k (snd s))
      end
  | If c a b =>
      match number a, number b with
      | Some x, Some y => (fst s + k * y, insert (Indicator c) (k * (x - y)) (snd s))
      | _, _ => (fst s, insert e k (snd s))
      end
  | _ => (fst s, insert e k (snd s))
  end.

Definition is_indicator (e : expr) : bool := match e with If _ (Num 1) (Num 0) => true | _ => false end.

(** Whether a sum is surely below 0. With [ranges], an indicator counts as the worse of 0 and 1. *)
Fixpoint negative (ranges : bool) (l : list (expr * Z)) (most : Z) : bool :=
  match l with
  | [] => most <? 0
  | (e, k) :: r =>
      if k =? 0 then negative ranges r most
      else if ranges && is_indicator e then negative ranges r (most + Z.max k 0) else false
  end.

Definition below ranges (s : sum) := negative ranges (snd s) (fst s).

(** [path] has what is known to be 0 or more. *)
Fixpoint refutes (path : list expr) (s : sum) : bool :=
  match path with [] => below true s | p :: r => if below false (gather 1 p s) then true else refutes r s end.

Definition choice (c a b : expr) : expr :=
  if same a b then a else
  match c with
  | If d (Num x) (Num y) => If d (if x =? 0 then b else a) (if y =? 0 then b else a)
  | _ => If c a b
  end.

Fixpoint simplify (path : list expr) (e : expr) : expr :=
  match e with
  | Op o a b =>
      let a := simplify path a in let b := simplify path b in
      match number a, number b with Some x, Some y => Num (apply o x y) | _, _ => Op o a b end
  | Natural a =>
      let a := simplify path a in
      if refutes path (gather 1 a (0, [])) then Num 0
      else if refutes path (gather (-1) a (-1, [])) then Num 1 else Natural a
  | If c a b =>
      let c := simplify path c in
      match number c with
      | Some z => if z =? 0 then simplify path b else simplify path a
      | None => choice c (simplify path a) (simplify path b)
      end
  | _ => e
  end.

Definition opposite (e : expr) := Sub (Num (-1)) e.

(** Something that is 0 or more if the fact holds. *)
Definition bound (fact : expr) : expr :=
  match fact with
  | Natural e => e
  | If (Natural e) (Num 0) _ => opposite e
  | If c (Num 0) _ => Sub (Num 0) (Indicator c)
  | Num 0 => Num (-1)
  | _ => Sub (choice fact (Num 1) (Num 0)) (Num 1)
  end.

(** A case that was split stays a fact, although the path decides it. *)
Definition restated (path : list expr) (f : expr) : expr :=
  match f with Natural e => Natural (simplify path e) | _ => simplify path f end.

Definition denied (e : expr) : expr :=
  match e with Natural d => Natural (opposite d) | If c a b => If c (Not a) (Not b) | _ => Not e end.

Definition is_never (truth : bool) (e : expr) : bool :=
  match e with Num z => Bool.eqb (z =? 0) truth | _ => false end.

(** Adds the parts of a condition that is known to be true, or false. *)
Fixpoint learn (truth : bool) (e : expr) (known : list expr) : list expr :=
  let whole := (if truth then e else denied e) :: known in
  match e with
  | If c a b =>
      if is_never truth a then learn truth b (learn false c known)
      else if is_never truth b then learn truth a (learn true c known) else whole
  | _ => if is_never (negb truth) e then known else whole
  end.

Definition assume (truth : bool) (e : expr) (known : list expr) := learn truth e ((if truth then e else Not e) :: known).

Inductive certificate :=
(** Two cases: [e] is 0 or more, or it is less. *)
| Split (e : expr) (yes no : certificate)
(** Shows that [e] is 0 or more, and goes on with that fact. *)
| Have (e : expr) (why rest : certificate)
(** The two ways in which a fact that is an [If] can hold. *)
| Cases (fact : N) (first second : certificate)
(** These facts, with these weights, add up to less than 0. *)
| Close (weights : list (N * positive))
(** These facts contradict each other for another reason, which is left to a tactic. *)
| Leave (facts : list N)
(** Runs a statement that needs no cases. *)
| Next (rest : certificate)
(** The two ways on from a [When], or from a [Require] that fails and one that holds. *)
| Fork (first second : certificate)
| Done.

Definition Plus (n : N) (weight : positive) := cons (n, weight).

Definition fact (known : list expr) (n : N) := nth (N.to_nat n) known (Num 1).

Definition total path known (weights : list (N * positive)) : sum :=
  fold_right (fun w => gather (Z.pos (snd w)) (bound (restated path (fact known (fst w))))) (0, []) weights.

Fixpoint among (c : expr) (known : list expr) : bool :=
  match known with [] => false | k :: r => if same c k then true else among c r end.

Fixpoint flatten (t : term) (rest : list term) : list term :=
  match t with Skip => rest | Seq a b => flatten a (flatten b rest) | _ => t :: rest end.

(** Gives the sets of facts that are left to be refuted. The empty set cannot be, and so means failure. *)
Fixpoint check (c : certificate) (path known : list expr) (s : positive -> expr) (todo : list term)
  : list (list expr) :=
  match c, todo with
  | Split e yes no, _ =>
      check yes (e :: path) (Natural e :: known) s todo ++
      check no (opposite e :: path) (Natural (opposite e) :: known) s todo
  | Have e why rest, _ =>
      check why path (Natural (opposite e) :: known) s todo ++ check rest path (Natural e :: known) s todo
  | Cases n first second, _ =>
      match restated path (fact known n) with
      | If c a b => check first path (learn true a (learn true c known)) s todo ++
                    check second path (learn true b (learn false c known)) s todo
      | _ => [[]]
      end
  | Close weights, _ => if below true (total path known weights) then [] else [[]]
  | Leave facts, _ => [map (fun n => restated path (fact known n)) facts]
  | Done, [] => []
  | Next rest, Assign effects :: later =>
      check rest path known (lookup (map (fun p => (fst p, simplify path (subst s Arg (snd p)))) effects) s) later
  | Next rest, Permit p :: later => check rest path (assume true (subst s Arg p) known) s later
  | Next rest, Require p :: later =>
      let p := subst s Arg p in
      if (if among p known then true else same (simplify path p) (Num 1)) then check rest path known s later else [[]]
  | Fork yes no, When p a b :: later =>
      let p := subst s Arg p in
      check yes path (assume true p known) s (flatten a later) ++
      check no path (assume false p known) s (flatten b later)
  | Fork fails rest, Require p :: later =>
      check fails path (learn false (subst s Arg p) known) s [Require (Num 0)] ++ check rest path known s later
  | _, _ => [[]]
  end.

Definition absurd (facts : list expr) : Prop := forall v args, ~ Forall (holds v args) facts.

Section Soundness.
  Variables v args : values.
  Notation value := (eval v args).

  Fixpoint parts (l : list (expr * Z)) : Z := match l with [] => 0 | (e, k) :: r => k * value e + parts r end.
  Definition worth (s : sum) : Z := fst s + parts (snd s).
  Definition naturals := Forall (fun e => 0 <= value e).

  Lemma number_is e z : number e = Some z -> e = Num z.
  Proof. destruct e; cbn; congruence. Qed.

  Lemma insert_adds e k l : parts (insert e k l) = parts l + k * value e.
  Proof.
    induction l as [| [f j] r IH]; cbn; [lia |].
    destruct (same e f) eqn:Same; cbn; [apply same_eq in Same as -> |]; lia.
  Qed.

  Lemma gather_adds : forall e k s, worth (gather k e s) = worth s + k * value e.
  Proof.
    assert (Whole : forall e k s, worth (fst s, insert e k (snd s)) = worth s + k * value e).
    { intros. unfold worth. cbn [fst snd]. rewrite insert_adds. lia. }
    induction e as [| | | [] a IHa b IHb | | c _ a _ b _]; intros k s; cbn [gather]; try apply Whole.
    - unfold worth. cbn. lia.
    - rewrite IHb, IHa. cbn. lia.
    - destruct (number a) eqn:A; [rewrite IHb, (number_is _ _ A); cbn; lia |].
      destruct (number b) eqn:B; [rewrite IHa, (number_is _ _ B); cbn; lia | apply Whole].
    - destruct (number a) eqn:A; [| apply Whole]. destruct (number b) eqn:B; [| apply Whole].
      unfold worth. cbn [fst snd]. rewrite insert_adds, (number_is _ _ A), (number_is _ _ B).
      cbn [Indicator eval]. destruct (_ =? _); lia.
  Qed.

  Lemma indicator_is e : is_indicator e = true -> value e = 0 \/ value e = 1.
  Proof.
    destruct e as [| | | | | c [[| [] |] | | | | |] [[] | | | | |]]; try discriminate. cbn. destruct (_ =? _); auto.
  Qed.

  Lemma below_sound ranges s : below ranges s = true -> worth s < 0.
  Proof.
    unfold below, worth. generalize (fst s). induction (snd s) as [| [e k] r IH]; cbn; intros most Below; [lia |].
    destruct (Z.eqb_spec k 0) as [-> |]; [apply IH in Below; lia |].
    destruct ranges; [| discriminate]. destruct (is_indicator e) eqn:Is; [| discriminate].
    apply IH in Below. destruct (indicator_is _ Is) as [-> | ->]; lia.
  Qed.

  Lemma refutes_sound path s : naturals path -> refutes path s = true -> worth s < 0.
  Proof.
    induction 1 as [| p r P _ IH]; cbn [refutes]; [apply below_sound |].
    destruct (below false _) eqn:Below; [| exact IH]. apply below_sound in Below. rewrite gather_adds in Below. lia.
  Qed.

  Lemma choice_is c a b : value (choice c a b) = value (If c a b).
  Proof.
    unfold choice. destruct (same a b) eqn:Same; [apply same_eq in Same as ->; cbn; now destruct (_ =? _) |].
    destruct c as [| | | | | d [x | | | | |] [y | | | | |]]; trivial.
    cbn. destruct (value d =? 0); now destruct (_ =? _).
  Qed.

  Lemma simplify_sound path : naturals path -> forall e, value (simplify path e) = value e.
  Proof.
    intros Path. induction e as [| | | o a IHa b IHb | a IHa | c IHc a IHa b IHb]; cbn [simplify eval]; trivial.
    - rewrite <- IHa, <- IHb. destruct (number (simplify path a)) eqn:A; [| reflexivity].
      destruct (number (simplify path b)) eqn:B; [| reflexivity]. now rewrite (number_is _ _ A), (number_is _ _ B).
    - rewrite <- IHa. destruct (refutes _ (gather 1 _ _)) eqn:R; [| clear R; destruct (refutes _ _) eqn:R; trivial];
        apply (refutes_sound _ _ Path) in R; rewrite gather_adds in R; unfold worth in R; cbn [fst snd parts] in R;
        destruct (Z.leb_spec 0 (value (simplify path a))); cbn [eval]; lia.
    - rewrite <- IHc, <- IHa, <- IHb. destruct (number _) eqn:C.
      + rewrite (number_is _ _ C). cbn. now destruct (_ =? _).
      + apply choice_is.
  Qed.

  Lemma restated_sound path f : naturals path -> value (restated path f) = value f.
  Proof.
    intros Path. pose proof (simplify_sound _ Path f) as Same. destruct f; try exact Same.
    cbn [restated eval]. now rewrite simplify_sound.
  Qed.

  Lemma natural_holds e : holds v args (Natural e) <-> 0 <= value e.
  Proof. unfold holds. cbn [eval]. destruct (Z.leb_spec 0 (value e)); lia. Qed.

  Lemma opposite_is e : value (opposite e) = -1 - value e.
  Proof. cbn [opposite Sub eval apply]. lia. Qed.

  Lemma bound_sound f : holds v args f -> 0 <= value (bound f).
  Proof.
    unfold holds. intros F.
    assert (Whole : 0 <= value (Sub (choice f (Num 1) (Num 0)) (Num 1))).
    { cbn [Sub eval apply]. rewrite choice_is. cbn [eval]. destruct (Z.eqb_spec (value f) 0); lia. }
    destruct f as [z | | | | e | c a b]; try exact Whole; [now destruct z | exact (proj1 (natural_holds e) F) |].
    assert (Zero : a = Num 0 -> value c = 0). { intros ->. cbn in F. destruct (Z.eqb_spec (value c) 0); lia. }
    assert (Other : a = Num 0 -> 0 <= value (Sub (Num 0) (Indicator c))).
    { intros A. cbn [Indicator Sub eval apply]. now rewrite (Zero A). }
    destruct c, a as [[] | | | | |]; try exact Whole; try exact (Other eq_refl).
    specialize (Zero eq_refl). cbn [bound]. rewrite opposite_is. cbn [eval] in Zero.
    destruct (Z.leb_spec 0 (value c)); lia.
  Qed.

  Definition is (truth : bool) (e : expr) : Prop := (value e =? 0) = negb truth.

  Lemma is_holds truth e : is truth e -> holds v args (if truth then e else Not e).
  Proof. unfold is, holds. destruct truth; cbn; [lia | now intros ->]. Qed.

  Lemma denied_holds truth e : is truth e -> holds v args (if truth then e else denied e).
  Proof.
    intros Is. pose proof (is_holds _ _ Is) as H. destruct truth; [exact H |]. unfold is in Is.
    destruct e as [| | | | d | c a b]; try exact H; cbn [denied eval negb] in *.
    - apply natural_holds. rewrite opposite_is. destruct (Z.leb_spec 0 (value d)); lia.
    - unfold holds. cbn. destruct (value c =? 0); now rewrite Is.
  Qed.

  Lemma never_is truth e : is_never truth e = true -> ~ is truth e.
  Proof. unfold is. destruct e; try discriminate. cbn. now destruct (_ =? _), truth. Qed.

  Lemma learn_sound : forall e truth known,
    is truth e -> Forall (holds v args) known -> Forall (holds v args) (learn truth e known).
  Proof.
    induction e as [| | | | | c IHc a IHa b IHb]; intros truth known Is Known; cbn [learn];
      pose proof (Forall_cons _ (denied_holds _ _ Is) Known); try now destruct (is_never _ _).
    unfold is in Is. cbn [eval] in Is.
    destruct (is_never truth a) eqn:A; [| destruct (is_never truth b) eqn:B; [| assumption]];
      destruct (value c =? 0) eqn:C; auto; exfalso; eapply never_is; eauto.
  Qed.

  Lemma assume_sound e truth known :
    is truth e -> Forall (holds v args) known -> Forall (holds v args) (assume truth e known).
  Proof. intros Is Known. apply learn_sound; auto using is_holds. Qed.

  Lemma fact_holds known n : Forall (holds v args) known -> holds v args (fact known n).
  Proof.
    intros Known. unfold fact. destruct (nth_in_or_default (N.to_nat n) known (Num 1)) as [In | ->]; [| discriminate].
    rewrite Forall_forall in Known. auto.
  Qed.

  Lemma among_holds c known : Forall (holds v args) known -> among c known = true -> holds v args c.
  Proof.
    induction 1 as [| k r K _ IH]; cbn; [discriminate |].
    destruct (same c k) eqn:Same; [now apply same_eq in Same as -> | exact IH].
  Qed.

  Fixpoint run_all (todo : list term) (w : values) : outcome :=
    match todo with [] => Ok w | t :: r => match run args t w with Ok u => run_all r u | other => other end end.

  Lemma flatten_runs : forall t rest w, run_all (flatten t rest) w = run_all (t :: rest) w.
  Proof.
    induction t as [| a IHa b IHb | | | |]; intros; trivial. cbn [flatten]. rewrite IHa. cbn.
    destruct (run args a w); trivial. apply IHb.
  Qed.

  Lemma check_sound : forall c path known s todo w,
    Forall absurd (check c path known s todo) -> naturals path -> Forall (holds v args) known ->
    (forall x, value (s x) = w x) -> run_all todo w <> Wrong.
  Proof.
    assert (Failed : ~ Forall absurd [[]]). { intros F. inversion F as [| ? ? A]. exact (A v args (Forall_nil _)). }
    induction c as [e yes IHy no IHn | e no IHn yes IHy | n first IHf second IHs
      | weights | facts | rest IH | first IHf second IHs |];
      intros path known s todo w Left Path Known Store; cbn [check] in Left;
      pose proof (fun e => eval_subst v args s Arg w args e Store (fun _ => eq_refl)) as Subst.
    - apply Forall_app in Left as [Yes No]. pose proof (opposite_is e).
      destruct (Z.le_gt_cases 0 (value e)); [apply (IHy _ _ _ _ _ Yes) | apply (IHn _ _ _ _ _ No)]; trivial;
        constructor; first [assumption | lia | apply natural_holds; lia].
    - apply Forall_app in Left as [No Yes]. pose proof (opposite_is e).
      destruct (Z.le_gt_cases 0 (value e)); [apply (IHy _ _ _ _ _ Yes) | apply (IHn _ _ _ _ _ No)]; trivial;
        constructor; first [assumption | apply natural_holds; lia].
    - pose proof (fact_holds _ n Known) as F. unfold holds in F. rewrite <- (restated_sound _ _ Path) in F.
      destruct (restated _ _) as [| | | | | c a b]; try contradiction. apply Forall_app in Left as [First Second].
      cbn [eval] in F. destruct (value c =? 0) eqn:C; apply Z.eqb_neq in F;
        [apply (IHs _ _ _ _ _ Second) | apply (IHf _ _ _ _ _ First)]; auto using learn_sound.
    - destruct (below _ _) eqn:Below; [| contradiction]. apply below_sound in Below. exfalso.
      enough (0 <= worth (total path known weights)) by lia. clear Below.
      induction weights as [| [n k] r IH]; cbn [total fold_right fst snd]; [cbn; lia |]. rewrite gather_adds.
      pose proof (fact_holds _ n Known) as F. unfold holds in F. rewrite <- (restated_sound _ _ Path) in F.
      apply bound_sound in F. unfold total in IH. nia.
    - inversion Left as [| ? ? A]. destruct (A v args). apply Forall_forall. intros f In.
      apply in_map_iff in In as (n & <- & _). pose proof (fact_holds _ n Known) as F. unfold holds in *.
      now rewrite restated_sound.
    - destruct todo as [| [| | | effects | p | p] later]; try contradiction; cbn [run_all run].
      + eapply IH; eauto. intros x. clear Left. induction effects as [| [y e] r IHr]; cbn; trivial.
        destruct (Pos.eqb x y); trivial. now rewrite simplify_sound.
      + rewrite <- Subst. destruct (_ =? 0) eqn:P; [discriminate |]. apply (IH _ _ _ _ _ Left); auto using assume_sound.
      + cbv zeta in Left. rewrite <- Subst. enough (holds v args (subst s Arg p) /\ run_all later w <> Wrong) as [P L]
          by now destruct (Z.eqb_spec (value (subst s Arg p)) 0).
        destruct (among _ _) eqn:Among; [split; eauto using among_holds |].
        destruct (same _ _) eqn:Same; [| contradiction]. split; [| eauto]. apply same_eq in Same.
        unfold holds. now rewrite <- (simplify_sound _ Path), Same.
    - destruct todo as [| [| | p a b | | | p] later]; try contradiction; cbn [run_all run]; cbv zeta in Left;
        apply Forall_app in Left as [First Second]; rewrite <- Subst;
        destruct (_ =? 0) eqn:P.
      + change (run_all (b :: later) w <> Wrong). rewrite <- flatten_runs. eauto using assume_sound.
      + change (run_all (a :: later) w <> Wrong). rewrite <- flatten_runs. eauto using assume_sound.
      + exact (IHf _ _ _ _ w First Path (learn_sound _ false _ P Known) Store).
      + eauto.
    - destruct todo; [discriminate | contradiction].
  Qed.
End Soundness.

Definition leftovers invariants step c :=
  check c [] (map without_arguments invariants) Var (flatten (checked invariants step) []).

Lemma by_certificate c invariants step left :
  leftovers invariants step c = left -> Forall absurd left -> safe invariants step.
Proof.
  intros <- Left v args Good Run. apply (check_sound v args _ _ _ _ _ v Left); trivial; [constructor | |].
  - apply Forall_map. revert Good. apply Forall_impl. intros a. unfold holds. now rewrite eval_without_arguments.
  - rewrite flatten_runs. cbn [run_all]. now rewrite Run.
Qed.

Ltac Zify.zify_convert_to_euclidean_division_equations_flag ::= constr:(true).

Ltac refute :=
  let All := fresh in intros v args All;
  repeat (let H := fresh in apply Forall_cons_iff in All as [H All]; try apply natural_holds in H);
  unfold holds in *; cbn [eval apply] in *;
  repeat match goal with H : context [0 <=? ?z] |- _ => destruct (Z.leb_spec 0 z); cbn [Z.eqb] in H end;
  first [lia | timeout 30 nia | fail 1 "cannot prove this step"].

(** The checker runs once, at [Qed]. *)
Ltac certified c := apply (by_certificate c _ _ []); [vm_cast_no_check (@eq_refl (list (list expr)) []) | constructor].

Ltac certified_in_part c :=
  lazymatch goal with |- safe ?invariants ?step =>
    let left := eval vm_compute in (leftovers invariants step c) in
    apply (by_certificate c invariants step left);
    [vm_cast_no_check (eq_refl left) | repeat apply Forall_cons; [refute .. | apply Forall_nil]]
  end.
