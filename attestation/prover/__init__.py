"""Proves a protocol safe with Z3. Only `solver` imports Z3; `smt` and `obligations` just write SMT-LIB."""
