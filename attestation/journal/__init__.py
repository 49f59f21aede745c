"""The attestor's durable memory.

memory       `Recorder`: the calls that an attestor or a guard makes, and the latest turns
recorder     `Journal`: the same calls as entries, whose parts `documents` writes as JSON
withheld     the budget for a guard's refusals
writers      when entries reach the disk: before each command, or grouped in the background
store        the hash `chain` in SQLite; `schema` has its tables, and the migration from format 1
audit        checks the chain, and `replay` shows every event to the monitor once more
archive      a copy of each protocol that ran, for the audit
"""
