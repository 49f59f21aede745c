"""A judge of what "proved" means. It shares no code with the prover, the monitor or the envelopes.

statements  what the author has said of the plant, taken down as it is said
plant       true values and true states, which follow those statements and nothing else
attack      drives the real enforcer with the worst delays, noise and commands that it can find
shields     seeded random shields
"""
