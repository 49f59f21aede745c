"""Protocol attestation for any machine: language, prover, generators, monitor, proxy and journal."""

from attestation import moved

moved.install()
