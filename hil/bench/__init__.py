"""The paper's experiment: what the attestor adds to the time from a request to the driver's completion.

`guards` does the same for the round trips through each guard.
"""
