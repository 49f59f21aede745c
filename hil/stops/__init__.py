"""Emergency stops on a whole stack under stress: `python -m hil.campaigns.stops`.

stresses      a stack whose log can be stalled, whose disk can be stalled, and whose controller can flood
flooder       that controller
trials        one stop, judged by the simulated plant; and one stop, timed
"""
