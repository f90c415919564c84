"""On PYTHONPATH, takes away the modules named in HIDDEN and, with HIDE_POSIX, what Windows lacks."""

import asyncio
import os
import signal
import sys

sys.modules.update(dict.fromkeys(os.environ.get("HIDDEN", "").split()))

if os.environ.get("HIDE_POSIX"):
    sys.modules.update(dict.fromkeys(("fcntl", "grp", "pty", "pwd", "resource", "termios", "tty")))
    for name in ("SIGHUP", "SIGUSR1", "SIGUSR2", "SIGPIPE", "SIGALRM"):
        delattr(signal, name)
    for name in ("nice", "setpriority", "sysconf", "getuid", "geteuid", "fchmod", "chown", "fdatasync"):
        delattr(os, name)

    def refuse(*_):
        raise NotImplementedError

    loop, connect = asyncio.SelectorEventLoop, asyncio.SelectorEventLoop.connect_read_pipe
    loop.add_signal_handler = refuse
    loop.connect_read_pipe = lambda self, made, pipe: refuse() if pipe is sys.stdin else connect(self, made, pipe)
