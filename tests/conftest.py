import signal


def pytest_configure():
    """Under nohup, or a shell's `&`, our children would ignore these too. They inherit no handler."""
    for number in (signal.SIGINT, signal.SIGHUP):
        if signal.getsignal(number) == signal.SIG_IGN:
            signal.signal(number, lambda *_: None)
