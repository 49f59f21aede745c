import importlib.metadata
import json
import shutil
import subprocess
import sys
from pathlib import Path

import pytest

from attestation import gate
from attestation.errors import BadInput, Refused
from attestation.gate import require_proved
from attestation.language import syntax
from attestation.loader import load_protocol
from attestation.monitor import Monitor
from attestation.prover import receipt
from attestation.prover.proof import prove
from tests.language.peterson import peterson
from tests.language.protocols import FILES, SAFE_TURN, small, small_file


def test_a_proof_is_cached_and_z3_stays_out_of_the_process(tmp_path, monkeypatch):
    program = (
        "import pathlib, sys; from attestation import gate, loader; path = pathlib.Path(sys.argv[1]);"
        "gate.require_proved(path, loader.load_protocol(path), path.parent / 'proofs');"
        "print('z3' in sys.modules)"
    )
    path = small_file(tmp_path, SAFE_TURN)
    assert subprocess.check_output([sys.executable, "-c", program, path], text=True) == "False\n"

    monkeypatch.setattr(sys, "executable", "false")
    require_proved(path, small(tmp_path, "# a comment", SAFE_TURN), tmp_path / "proofs")
    with pytest.raises(Refused, match="the prover failed with status 1"):
        require_proved(path, small(tmp_path, SAFE_TURN.replace("<=", "<")), tmp_path / "proofs")


def test_a_receipt_is_void_once_anything_that_the_proof_depends_on_changes(tmp_path, monkeypatch):
    protocol, package = small(tmp_path, SAFE_TURN), tmp_path / "attestation"
    shutil.copytree(Path(gate.__file__).parent, package, ignore=shutil.ignore_patterns("__pycache__"))
    issued = receipt.issued(protocol)
    monkeypatch.setattr(receipt, "_PACKAGE", package)
    assert receipt.redeemed(protocol, issued) == protocol
    for name in "language/syntax.py", "monitor/evaluation.py", "prover/induction/smt.py":
        source = (package / name).read_bytes()
        (package / name).write_bytes(source + b"#")
        assert receipt.redeemed(protocol, issued) is None
        (package / name).write_bytes(source)
    for holder, name, other in (importlib.metadata, "version", lambda _: "9.9"), (sys, "version", "3.99"):
        with monkeypatch.context() as patch:
            patch.setattr(holder, name, other)
            assert receipt.redeemed(protocol, issued) is None


def test_a_state_outside_the_inferred_invariants_is_not_adopted(tmp_path, monkeypatch):
    # The invariant holds here, but the second process can now enter beside the first.
    unflagged = (("critical", "spinning"), (False, True), 0)
    Monitor(peterson()).start(unflagged)
    for _ in "by the prover", "from the receipt":
        proved = require_proved(tmp_path / "lock.py", peterson(), tmp_path)
        assert proved.digest == peterson().digest
        assert Monitor(proved).start((("critical", "spinning"), (True, True), 0))
        with pytest.raises(BadInput, match=r"breaks the inferred invariant .*flag\[0\]"):
            Monitor(proved).start(unflagged)
        monkeypatch.setattr(sys, "executable", "false")


def test_a_damaged_receipt_or_one_of_the_last_release_counts_for_nothing():
    protocol = peterson()
    issued = receipt.issued(prove(protocol).protocol)
    without_one = json.loads(issued)
    without_one["inferred"].pop()
    for damaged in json.dumps(without_one), issued[:-1], "", "[" * 10**5, "version 1\nprover 00\n":
        assert receipt.redeemed(protocol, damaged) is None
    assert receipt.redeemed(peterson(polite=False), issued) is None


def test_a_receipt_carries_every_kind_of_expression():
    depot = load_protocol(FILES["depot"])
    proved = receipt.with_inferred(depot, syntax.expressions(depot))
    assert receipt.redeemed(depot, receipt.issued(proved)).inferred == proved.inferred


def test_the_loaded_protocol_is_judged_and_not_the_file(tmp_path):
    unsafe = small(tmp_path, "p.turn(Go, Yes, Add(k))")
    with pytest.raises(Refused, match=r"is not proved: Go breaks the range 0\.\.10 of n \(.*small.py:7\)"):
        require_proved(small_file(tmp_path, SAFE_TURN), unsafe, tmp_path / "proofs")
    assert not (tmp_path / "proofs").exists()


def test_a_prover_that_does_not_finish_is_no_pass(tmp_path, monkeypatch):
    monkeypatch.setattr(gate, "MAX_SECONDS", 0.001)
    with pytest.raises(Refused, match="did not finish"):
        require_proved(tmp_path / "small.py", small(tmp_path, SAFE_TURN), tmp_path / "proofs")
