import subprocess
import sys

import pytest

from attestation import gate
from attestation.errors import Refused
from attestation.gate import require_proved
from tests.language.protocols import SAFE_TURN, small, small_file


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
    monkeypatch.setattr(gate, "_prover_digest", lambda: "of a later release")
    with pytest.raises(Refused):
        require_proved(path, small(tmp_path, SAFE_TURN), tmp_path / "proofs")


def test_the_loaded_protocol_is_judged_and_not_the_file(tmp_path):
    unsafe = small(tmp_path, "p.turn(Go, Yes, Add(k))")
    with pytest.raises(Refused, match=r"is not proved: Go breaks the range 0\.\.10 of n \(.*small.py:7\)"):
        require_proved(small_file(tmp_path, SAFE_TURN), unsafe, tmp_path / "proofs")
    assert not (tmp_path / "proofs").exists()


def test_a_prover_that_does_not_finish_is_no_pass(tmp_path, monkeypatch):
    monkeypatch.setattr(gate, "MAX_SECONDS", 0.001)
    with pytest.raises(Refused, match="did not finish"):
        require_proved(tmp_path / "small.py", small(tmp_path, SAFE_TURN), tmp_path / "proofs")
