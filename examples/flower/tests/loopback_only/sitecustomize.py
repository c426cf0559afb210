"""Notes each host that a Python process names to the network, and refuses all but this machine.

Python imports this file at start-up when its folder is on PYTHONPATH.
"""

import json
import os
import sys

LOOPBACK = {"127.0.0.1", "::1"}  # urllib3 binds ::1 when imported, to learn whether IPv6 works
LOOK_UPS = {"socket.getaddrinfo", "socket.gethostbyname", "socket.gethostbyaddr"}
WITH_ADDRESS = {"socket.bind", "socket.connect", "socket.sendto", "socket.sendmsg"}


def watch(event, args):
    if event in LOOK_UPS:
        host = args[0].decode() if isinstance(args[0], bytes) else args[0]
    elif event in WITH_ADDRESS and isinstance(args[1], tuple):
        host = args[1][0]
    else:
        return
    entry = {"program": os.path.basename(sys.argv[0]), "event": event, "host": host}
    with open(os.environ["NETWORK_LOG"], "a") as log:
        log.write(json.dumps(entry) + "\n")
    if host not in LOOPBACK:
        raise PermissionError(f"the tests stay on this machine, but {host!r} was asked for")


sys.addaudithook(watch)
