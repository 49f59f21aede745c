"""Looks for lemmas, and for runs that break a check. Start at `inference`.

Nothing here is trusted: a lemma is proved again by `induction`, and a run counts only on the real monitor.
"""

from attestation import moved

__getattr__ = moved.forwarder(__name__)
