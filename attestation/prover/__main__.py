"""The proof gate's child process: reads a pickled protocol from its parent, and prints the verdict."""

import pickle
import sys

from attestation.prover.proof import prove
from attestation.prover.report import headline

if __name__ == "__main__":
    proof = prove(pickle.load(sys.stdin.buffer))
    print(headline(proof.failures[0]) if proof.failures else f"proved {proof.protocol.digest}")
