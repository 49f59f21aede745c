From Coq Require Import ZArith List Bool Lia ZifyBool.
Import ListNotations.
Open Scope Z_scope.

(** * Arrays *)

(** What an index out of range reads. A range check comes before every such read. *)
Class Default (A : Type) := default : A.
#[global] Instance default_Z : Default Z := 0.
#[global] Instance default_bool : Default bool := false.
#[global] Instance default_list A : Default (list A) := [].

Section Arrays.
  Context {A : Type}.
  Implicit Types (l : list A) (p : A -> bool).

  Fixpoint size l : Z := match l with [] => 0 | _ :: r => 1 + size r end.
  Fixpoint count p l : Z := match l with [] => 0 | x :: r => Z.b2z (p x) + count p r end.
  Fixpoint find p l : Z := match l with [] => 0 | x :: r => if p x then 0 else 1 + find p r end.
  Fixpoint set l (i : Z) (v : A) : list A :=
    match l with [] => [] | x :: r => if i =? 0 then v :: r else x :: set r (i - 1) v end.
  Definition any p l : bool := 0 <? count p l.
  Definition all p l : bool := count p l =? size l.

  Lemma count_bounds p l : 0 <= count p l <= size l.
  Proof. induction l; cbn [count size]; lia. Qed.

  Lemma size_set l : forall i v, size (set l i v) = size l.
  Proof. induction l; intros; cbn [set]; [| destruct (i =? 0); cbn [size]; rewrite ?IHl]; reflexivity. Qed.

  Lemma all_set p l i v : all p l = true -> p v = true -> all p (set l i v) = true.
  Proof.
    unfold all. rewrite size_set. revert i. induction l as [| x r IH]; intros i; cbn [set]; [trivial |].
    pose proof (count_bounds p r). specialize (IH (i - 1)). destruct (i =? 0); cbn [count size]; lia.
  Qed.

  Context {D : Default A}.

  Fixpoint get l (i : Z) : A := match l with [] => default | x :: r => if i =? 0 then x else get r (i - 1) end.

  Lemma count_set p l : forall i v, count p (set l i v) =
    if (0 <=? i) && (i <? size l) then count p l - Z.b2z (p (get l i)) + Z.b2z (p v) else count p l.
  Proof.
    induction l as [| x r IH]; intros; cbn [set size get].
    - destruct (_ && _) eqn:?; [lia | reflexivity].
    - pose proof (count_bounds p r). destruct (i =? 0) eqn:?; cbn [count]; rewrite ?IH;
        repeat match goal with |- context [if ?b then _ else _] => destruct b eqn:? end; lia.
  Qed.

  Lemma get_set l : forall i j v,
    get (set l i v) j = if (0 <=? i) && (i <? size l) && (i =? j) then v else get l j.
  Proof.
    induction l as [| x r IH]; intros; cbn [set size get].
    - destruct (_ && _) eqn:?; [lia | reflexivity].
    - pose proof (count_bounds (fun _ => true) r). destruct (i =? 0) eqn:?; cbn [get]; rewrite ?IH;
        repeat match goal with |- context [if ?b then _ else _] => destruct b eqn:? end;
        solve [reflexivity | exfalso; lia].
  Qed.

  Lemma count_get p l : forall i, 0 <= i < size l ->
    Z.b2z (p (get l i)) <= count p l < size l + Z.b2z (p (get l i)).
  Proof.
    induction l as [| x r IH]; intros i; cbn [size get count]; [lia |].
    pose proof (count_bounds p r). specialize (IH (i - 1)).
    destruct (i =? 0) eqn:?, (p x) eqn:?; lia.
  Qed.

  Lemma find_spec p l :
    (count p l = 0 /\ find p l = size l) \/ (0 < count p l /\ 0 <= find p l < size l /\ p (get l (find p l)) = true).
  Proof.
    induction l as [| x r IH]; cbn [size get count find]; [lia |].
    pose proof (count_bounds p r). destruct (p x) eqn:?; [change (0 =? 0) with true; cbv iota; lia |].
    replace (1 + find p r - 1) with (find p r) by lia. destruct (1 + find p r =? 0) eqn:?; lia.
  Qed.

  Definition find_not p l : Z := find (fun x => negb (p x)) l.

  Lemma find_not_spec p l :
    count p l = size l \/ (0 <= find_not p l < size l /\ p (get l (find_not p l)) = false).
  Proof.
    assert (count (fun x => negb (p x)) l = size l - count p l) by (induction l; cbn [count size]; lia).
    unfold find_not. pose proof (find_spec (fun x => negb (p x)) l). cbv beta in *. lia.
  Qed.
End Arrays.

(** * Automation: it can fail on a safe protocol, but Coq checks whatever it finds *)

Ltac Zify.zify_convert_to_euclidean_division_equations_flag ::= constr:(true).

(** Unfolds the protocol's definitions in a term. Redefined below, once they exist. *)
Ltac expanded t := t.

Ltac expand_goal := match goal with |- ?G => let G' := expanded G in change G' end.

(** [T] with a variable in place of each [part]. *)
Ltac without part T := lazymatch eval pattern part in T with ?F _ => F end.

Ltac each_find T k :=
  match T with
  | context [@find ?A ?p ?l] => let rest := without (@find A p l) T in k p l; each_find (rest, p, l) k
  | _ => idtac
  end.

Ltac each_count T k :=
  match T with
  | context [@count ?A ?p ?l] => let rest := without (@count A p l) T in k p l; each_count (rest, p, l) k
  | _ => idtac
  end.

Ltac each_index l T k :=
  match T with
  | context [@get ?A ?D l ?i] => let rest := without (@get A D l i) T in k i; each_index l (rest, i) k
  | _ => idtac
  end.

(** Each of these adds instances of the lemmas about arrays to the goal, as premises. *)

Ltac either lemma := let Case := fresh in destruct lemma as [Case | Case]; revert Case.

Ltac add_finds := match goal with |- ?G => each_find G ltac:(fun p l => either (find_spec p l)) end.

Ltac add_counts :=
  match goal with |- ?G =>
    each_count G ltac:(fun p l =>
      generalize (count_bounds p l); each_index l G ltac:(fun i => generalize (count_get p l i)))
  end.

Ltac add_witnesses :=
  match goal with |- ?G =>
    each_count G ltac:(fun p l => either (find_spec p l); either (find_not_spec p l))
  end.

(** Leaves only integers, booleans and reads of the arrays that the turn began with. *)
Ltac eliminate_updates :=
  repeat first
    [ progress expand_goal
    | match goal with
      | |- context [if ?b then _ else _] =>
          lazymatch b with
          | context [if _ then _ else _] => fail
          | _ => let Case := fresh in destruct b eqn:Case; revert Case
          end
      | |- context [size (set ?l ?i ?v)] => rewrite (size_set l i v)
      | |- context [get (set ?l ?i ?v) ?j] => rewrite (get_set l i j v)
      | |- context [count ?p (set ?l ?i ?v)] => rewrite (count_set p l i v)
      end ].

Ltac arithmetic :=
  eliminate_updates; intros;
  repeat match goal with
  | H : _ /\ _ |- _ => destruct H
  | H : 0 <= ?i < ?n -> _, Low : 0 <= ?i, High : ?i < ?n |- _ => specialize (H (conj Low High))
  | H : ?b = ?v, K : context [Z.b2z ?b] |- _ => rewrite H in K; cbn [Z.b2z] in K
  end;
  lia.

Ltac split_facts :=
  repeat match goal with
  | H : _ && _ = true |- _ => apply andb_prop in H as [? ?]
  | |- _ && _ = true => apply andb_true_intro; split
  end.

Ltac revert_facts := repeat match goal with H : _ = _ |- _ => revert H end.

(** Drops all that is known of the arrays that neither the goal nor [keep] mentions. *)
Ltac focus_on keep :=
  repeat match goal with l : list _ |- ?G =>
    lazymatch constr:((G, keep)) with
    | context [l] => fail
    | _ => repeat match goal with H : context [l] |- _ => clear H end; clear l
    end
  end.

Ltac by_instances :=
  revert_facts; add_finds; eliminate_updates; first [arithmetic | add_counts; expand_goal; arithmetic].

Ltac by_more_instances :=
  revert_facts; add_finds; eliminate_updates; add_counts; expand_goal; add_counts; arithmetic.

(** What is known of all elements needs no witness, and each one more doubles the work. *)
Ltac by_witnesses :=
  repeat match goal with H : ?T = _ |- _ =>
    lazymatch T with count _ ?l =? size ?l => fail | _ => revert H end
  end;
  eliminate_updates; add_witnesses; expand_goal; revert_facts;
  first [arithmetic | add_counts; arithmetic].

(** The cheapest way first: [lia] is exponential in what it is told. *)
Ltac discharge :=
  expand_goal; split_facts;
  first
    [ assumption
    | reflexivity
    | lazymatch goal with |- (count _ (set _ _ _) =? size (set _ _ _)) = true => apply all_set end; discharge
    | focus_on tt; by_instances
    | match goal with l : list _ |- ?G =>
        lazymatch G with context [l] => fail | _ => timeout 60 (focus_on l; by_instances) end
      end
    | timeout 30 (focus_on tt; by_witnesses)
    | timeout 30 (focus_on tt; by_more_instances)
    | lazymatch goal with _ : list _, _ : list _ |- _ => timeout 30 by_instances end
    | timeout 30 (revert_facts; eliminate_updates; intros; nia) ].

Ltac obligation :=
  expand_goal; split_facts; first [discharge | match goal with |- ?G => fail 2 "cannot prove" G end].

Ltac assume := let H := fresh in intro H; let T := type of H in let T' := expanded T in change T' in H.
