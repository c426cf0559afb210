"""Starts Flower's real processes on 127.0.0.1, watches their sockets, and stops them again."""

import json
import os
import socket
import subprocess
import sys
import time
from contextlib import ExitStack, suppress
from pathlib import Path

import psutil

HERE = Path(__file__).resolve().parent
HOST = "127.0.0.1"
PATIENCE = 600  # seconds for any one wait. On an idle machine the longest takes about a minute


class Deployment:
    """Flower's processes, with their logs and Flower's home in `folder`."""

    def __init__(self, folder):
        self.folder = folder
        self.servers = []
        self.processes = set()  # all that were started, and their descendants
        self.socket_hosts = set()  # both ends of every socket that they were seen to hold
        # A proxy would take requests for 127.0.0.1 to another machine.
        inherited = {k: v for k, v in os.environ.items() if not k.lower().endswith("_proxy")}
        self.environment = inherited | {
            "PATH": os.pathsep.join([str(Path(sys.executable).parent), os.environ["PATH"]]),
            "PYTHONPATH": str(HERE / "loopback_only"),
            "NETWORK_LOG": str(folder / "network.jsonl"),
            "FLWR_HOME": str(folder),
        }

    def start(self, node_configs):
        """Start a SuperLink, and a SuperNode for each config."""
        link_port, *node_ports = free_ports(1 + len(node_configs))
        link = f"{HOST}:{link_port}"
        (self.folder / "config.toml").write_text(
            f'[superlink]\ndefault = "here"\n\n[superlink.here]\naddress = "{link}"\n'
            "insecure = true\n"
        )
        self._serve("flower-superlink", link_port)
        for port, config in zip(node_ports, node_configs, strict=True):
            self._serve("flower-supernode", port, "--superlink", link, "--node-config", config)

    def run(self, strategy):
        """Run the example app to its end, and return what it printed."""
        command = ["flwr", "run", HERE.parent, "here", "--stream"]
        process = self._launch(strategy, *command, "--run-config", f'strategy="{strategy}"')
        self._wait_until(lambda: process.poll() is not None, f"the run of {strategy}")
        return (self.folder / f"{strategy}.log").read_text()

    def network_log(self):
        lines = Path(self.environment["NETWORK_LOG"]).read_text().splitlines()
        return [json.loads(line) for line in lines]

    def stop(self):
        """Flower puts its children in sessions of their own, so each is stopped by itself."""
        for end in psutil.Process.terminate, psutil.Process.kill:
            self._look()
            for process in self.running():
                with suppress(psutil.NoSuchProcess):
                    end(process)
            deadline = time.monotonic() + 20
            while self.running() and time.monotonic() < deadline:
                time.sleep(0.2)

    def running(self):
        found = []
        for process in self.processes:
            with suppress(psutil.NoSuchProcess):
                if process.is_running() and process.status() != psutil.STATUS_ZOMBIE:
                    found.append(process)
        return found

    def _serve(self, program, port, *options):
        address = ["--insecure", "--host", HOST, "--port", str(port)]
        server = self._launch(f"{program}-{port}", program, *address, *options)
        self.servers.append(server)

        def listening():
            held = psutil.Process(server.pid).net_connections()
            return any(s.status == psutil.CONN_LISTEN and s.laddr.port == port for s in held)

        self._wait_until(listening, f"the start of {program}")

    def _launch(self, name, *command):
        with open(self.folder / f"{name}.log", "w") as log:
            process = subprocess.Popen(
                command, stdout=log, stderr=log, env=self.environment, cwd=self.folder
            )
        self.processes.add(psutil.Process(process.pid))
        return process

    def _wait_until(self, done, what):
        deadline = time.monotonic() + PATIENCE
        while time.monotonic() < deadline and all(s.poll() is None for s in self.servers):
            self._look()
            if done():
                return
            time.sleep(0.5)
        logs = (f"--- {p.name}\n{p.read_text()[-2000:]}" for p in sorted(self.folder.glob("*.log")))
        raise RuntimeError("\n".join([f"A server died or time ran out, during {what}.", *logs]))

    def _look(self):
        """Note new descendants, and open sockets: compiled code can open one unseen by Python."""
        for process in self.running():
            with suppress(psutil.NoSuchProcess, psutil.AccessDenied):  # it is just ending
                self.processes.update(process.children(recursive=True))
                for held in process.net_connections():
                    self.socket_hosts.update(end.ip for end in (held.laddr, held.raddr) if end)


def free_ports(count):
    with ExitStack() as stack:
        held = [stack.enter_context(socket.create_server((HOST, 0))) for _ in range(count)]
        return [server.getsockname()[1] for server in held]
