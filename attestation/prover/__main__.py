"""The gate's child process: reads a pickled protocol from its parent, and prints a receipt or a reason."""

import pickle
import sys

from attestation.prover import receipt
from attestation.prover.explain.report import headline
from attestation.prover.proof import prove

if __name__ == "__main__":
    proof = prove(pickle.load(sys.stdin.buffer), hurry=True)
    print(headline(proof.failures[0]) if proof.failures else receipt.issued(proof.protocol))
