"""The attestor's durable memory.

recorder     what happened, as entries: the calls that an attestor or a guard makes
writers      when entries reach the disk: before each command, or grouped in the background
store        the hash chain in SQLite; `schema` has its tables, and the migration from format 1
audit        checks the chain, and `replay` shows every event to the monitor once more
archive      a copy of each protocol that ran, for the audit
"""
