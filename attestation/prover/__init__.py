"""Proves a protocol safe with Z3.

    explain/     words a result, and warns; it changes no verdict
    proof        gives the verdict, from the two below
    search/      finds lemmas, and runs that break a check; a mistake here cannot prove anything
    induction/   states what has to be proved, and asks the solver
    receipt      hands a proof to the gate

Each imports only those below it. To trust "proved", read `induction/`, `proof` and `receipt`.
"""
