"""The proof gates the start: an attestor runs no protocol that is not proved.

The prover runs in a child process, so Z3 never loads into the attestor. The child is handed the very
object that the attestor will run, so an edit to the file in between cannot get one protocol in on
another's proof. What it prints is the receipt, which is kept so that the next start needs no proof.
"""

import contextlib
import pickle
import subprocess
import sys
from pathlib import Path

from attestation.errors import Refused, printable
from attestation.language.syntax import Protocol
from attestation.prover.receipt import redeemed

# The prover limits itself. This is for a solver that does not keep to that.
MAX_SECONDS = 600


def require_proved(path: Path, protocol: Protocol, cache_dir: Path) -> Protocol:
    """The protocol to run: the same one, with the invariants that its proof has inferred.

    The proof covers only runs that begin within those, so the monitor must be built from the result.
    Only successes are cached. Whoever can write to `cache_dir` is trusted, as with the protocol file.
    """
    receipt = cache_dir / f"{protocol.digest}.proved"
    with contextlib.suppress(OSError):
        if proved := redeemed(protocol, receipt.read_bytes().decode(errors="replace")):
            return proved
    verdict = _ask_prover(protocol)
    if not (proved := redeemed(protocol, verdict)):
        raise Refused(f"{path} is not proved: {printable(verdict)}\nRun `hbw prove {path}` to see why.")
    # A receipt that is lost or cut short costs one more proof.
    with contextlib.suppress(OSError):
        cache_dir.mkdir(parents=True, exist_ok=True)
        receipt.write_bytes(verdict.encode())
    return proved


def _ask_prover(protocol: Protocol) -> str:
    # -P: nothing in the working directory can stand in for the prover.
    command = [sys.executable, "-P", "-m", "attestation.prover"]
    try:
        child = subprocess.run(
            command, input=pickle.dumps(protocol), capture_output=True, timeout=MAX_SECONDS
        )
    except subprocess.TimeoutExpired:
        return f"the prover did not finish within {MAX_SECONDS} s"
    if child.returncode != 0:
        last_words = child.stderr.decode(errors="replace").strip().rpartition("\n")[2]
        return f"the prover failed with status {child.returncode}: {last_words}"
    return child.stdout.decode(errors="replace").strip()
