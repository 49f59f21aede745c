"""The guard on the TXT's wire: it looks like a TXT to a program, and works the real one itself.

model, protocol     the proved rules of the crane, and the terms in which they speak
axis, fork, belt    what the TXT's signals say of each part, as the protocol's sensors
crane               those parts together: readings out, granted commands in
mediator            what the program wants, as commands for the monitor to judge
programs, link      the only modules with sockets: the program's side, and the TXT's
adapter             all of it on the guards' core
"""
