"""Protocol attestation for any machine: language, prover, generators, monitor, proxy and journal."""
