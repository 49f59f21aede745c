"""Everything between an attested command and the motors."""
