"""A standalone Spark cluster on three hosts, which are network namespaces of one Linux machine.

`python -m tests.jobs.hosts COMMAND...` runs a command on the master's host. That host has process
and network namespaces of its own, so the machine's are untouched and nothing outlives the command.
"""

import os
import shutil
import signal
import subprocess
import sys
import sysconfig
import time
from contextlib import suppress
from pathlib import Path

from tests.jobs.commands import environment

ADDRESSES = {"master": "10.99.0.1", "one": "10.99.0.2", "two": "10.99.0.3"}
URL = f"spark://{ADDRESSES['master']}:7077"
INSIDE = "SPARKL1_TEST_HOST"
ISOLATE = ["unshare", "--net", "--mount", "--uts"]


def shell(script, *prefix):
    subprocess.run([*prefix, "sh", "-ec", script], check=True)


def wait_for(condition):
    deadline = time.monotonic() + 120
    while not condition():
        assert time.monotonic() < deadline
        time.sleep(0.2)


class Cluster:
    """All hosts see `shared`. Each has its own `private`, and only worker two lacks `partly`."""

    def __init__(self, root, spark_home):
        self.root, self.spark_home, self.holders = root, spark_home, {}
        self.shared, self.private, self.partly = (root / n for n in ("shared", "private", "partly"))
        for folder in (self.shared, self.private, self.partly):
            folder.mkdir()
        self.python = self._python_without_sparkl1()
        lines = (f"{address} {name}\n" for name, address in ADDRESSES.items())
        (root / "hosts").write_text("127.0.0.1 localhost\n" + "".join(lines))
        shell(f"""
            hostname master; mount --bind {root}/hosts /etc/hosts; ip link set lo up
            ip link add switch type bridge; ip link set switch up
            ip address add {ADDRESSES["master"]}/24 dev switch""")
        self._add_host("one", [self.private])
        self._add_host("two", [self.private, self.partly])
        self._start("master", "master.Master", "--port", "7077")
        self.start_worker("one")
        self.start_worker("two")

    def variables(self, host):
        return {
            "SPARK_LOCAL_IP": ADDRESSES[host],
            "SPARK_HOME": self.spark_home,
            "PYSPARK_PYTHON": self.python,
            "SPARK_DAEMON_MEMORY": "300m",
        }

    def start_worker(self, host):
        folder = self.root / f"work-{host}"
        self._start(
            host, "worker.Worker", "--cores", "1", "--memory", "1g", "--work-dir", folder, URL
        )

    def signal(self, host, number):
        """To every process on a worker's host: its daemon, its executor and their Pythons."""
        holder = self.holders[host].pid
        own = os.readlink(f"/proc/{holder}/ns/net")
        for process in Path("/proc").glob("[0-9]*"):
            with suppress(OSError):
                if int(process.name) != holder and os.readlink(process / "ns/net") == own:
                    os.kill(int(process.name), number)

    def link(self, host, state):
        shell(f"ip link set to-{host} {state}")

    def replace_worker(self, host):
        self.signal(host, signal.SIGKILL)
        self.link(host, "up")
        self.start_worker(host)

    def on(self, host):
        """The start of a command that runs there."""
        if host == "master":
            return []
        return ["nsenter", f"--target={self.holders[host].pid}", "--net", "--mount", "--uts"]

    def _add_host(self, host, own_folders):
        mounts = "".join(f"mount -t tmpfs own {each}; " for each in own_folders)
        script = f"hostname {host}; {mounts} echo ready; exec sleep infinity"
        holder = subprocess.Popen([*ISOLATE, "sh", "-ec", script], stdout=subprocess.PIPE)
        assert holder.stdout.readline() == b"ready\n"
        self.holders[host] = holder
        shell(f"""
            ip link add to-{host} type veth peer name eth0 netns {holder.pid}
            ip link set to-{host} master switch up""")
        setup = (
            f"ip address add {ADDRESSES[host]}/24 dev eth0; ip link set eth0 up; ip link set lo up"
        )
        shell(setup, *self.on(host))

    def _start(self, host, daemon, *arguments):
        command = [f"{self.spark_home}/bin/spark-class", f"org.apache.spark.deploy.{daemon}"]
        with open(self.root / f"{host}.log", "a") as log:
            subprocess.Popen(
                [*self.on(host), *command, "--host", ADDRESSES[host], *map(str, arguments)],
                env=environment(**self.variables(host)),
                stdout=log,
                stderr=log,
            )

    def _python_without_sparkl1(self):
        """It borrows this environment's libraries, but not the hook that finds the checkout."""
        folder, own = self.root / "python", Path(sysconfig.get_path("purelib"))
        subprocess.run([sys.executable, "-m", "venv", "--without-pip", folder], check=True)
        for each in own.iterdir():
            if "sparkl1" not in each.name and not each.name.startswith("pyspark"):
                (folder / own.relative_to(sys.prefix) / each.name).symlink_to(each)
        found = subprocess.run(
            [folder / "bin/python", "-Ic", "import sparkl1"], capture_output=True
        )
        assert found.returncode
        return folder / "bin/python"


def main(command):
    host = [*ISOLATE, "--pid", "--fork", "--kill-child", "--mount-proc"]
    reason = next(
        (f"{n} is not installed" for n in ("unshare", "nsenter", "ip") if not shutil.which(n)), ""
    )
    if not reason:
        needs = "ip link add one type bridge; ip link add two type veth; mount -t tmpfs own /tmp"
        trial = subprocess.run([*host, "sh", "-ec", needs], capture_output=True, text=True)
        reason = trial.returncode and (trial.stderr.strip() or "the trial failed")
    if reason:
        print(f"SKIPPED: nothing was tested on several hosts. It needs root on Linux: {reason}")
        return 0
    # A shell is the first process, since that one must reap the orphans.
    first = ["sh", "-c", '"$@"; exit $?', "sh", *command]
    return subprocess.run([*host, *first], env=os.environ | {INSIDE: "1"}).returncode


if __name__ == "__main__":
    sys.exit(main(sys.argv[1:]))
