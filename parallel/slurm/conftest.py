"""A private one-node Slurm on loopback, which lives as long as the tests. It leaves the system's set-up alone."""

import getpass
import os
import shutil
import socket
import subprocess
import sys
import tempfile
import time
from contextlib import ExitStack
from pathlib import Path

import pytest

CONFIGURATION = """
ClusterName=amrmg
SlurmctldHost={host}(127.0.0.1)
SlurmctldPort={ports[0]}
SlurmdPort={ports[1]}
CommunicationParameters=NoCtldInAddrAny,NoInAddrAny
SlurmUser={user}
SlurmdUser={user}
AuthInfo=socket={root}/munge.socket,cred_expire=5
StateSaveLocation={root}/state
SlurmdSpoolDir={root}/spool
SlurmctldPidFile={root}/slurmctld.pid
SlurmdPidFile={root}/slurmd.pid
ProctrackType=proctrack/linuxproc
TaskPlugin=task/none
SelectType=select/cons_tres
SelectTypeParameters=CR_CPU
SchedulerParameters=sched_interval=1,batch_sched_delay=0
SlurmdParameters=config_overrides
MpiDefault=none
MailProg=/bin/true
NodeName={host} NodeAddr=127.0.0.1 CPUs=2
PartitionName=main Nodes=ALL Default=YES
"""


def wait_for(condition, what, seconds=240):
    deadline = time.monotonic() + seconds
    while not (outcome := condition()):
        if time.monotonic() > deadline:
            pytest.fail(f"gave up waiting for {what}")
        time.sleep(0.3)
    return outcome


def free_ports():
    with socket.create_server(("127.0.0.1", 0)) as first, socket.create_server(("127.0.0.1", 0)) as second:
        return first.getsockname()[1], second.getsockname()[1]


class Slurm:
    wait_for = staticmethod(wait_for)

    def __init__(self, root):
        inherited = {name: value for name, value in os.environ.items() if not name.startswith(("SLURM", "SBATCH"))}
        self.environment = inherited | {"SLURM_CONF": str(root / "slurm.conf"), "AMRMG_VENV": sys.prefix}

    def run(self, *command, directory=None, **environment):
        options = {"stdin": subprocess.DEVNULL, "capture_output": True, "text": True, "timeout": 240}
        return subprocess.run(command, cwd=directory, env=self.environment | environment, **options)

    def submit(self, directory, *arguments, **environment):
        command = "sbatch", "--parsable", "--ntasks=2", "--time=10", "--output=log", *arguments
        submission = self.run(*command, directory=directory, **environment)
        assert submission.returncode == 0, submission.stderr
        return submission.stdout.strip()

    def exit_code(self, job):
        """Waits for the job to end."""
        wait_for(lambda: not self.run("squeue", "--noheader", f"--jobs={job}").stdout, f"job {job}")
        return int(self.run("scontrol", "show", "job", job).stdout.split(" ExitCode=")[1].split(":")[0])


@pytest.fixture(scope="session")
def slurm():
    search_path = os.pathsep.join([os.environ["PATH"], "/usr/sbin"])
    programs = {name: shutil.which(name, path=search_path) for name in ("munged", "slurmctld", "slurmd", "sbatch")}
    if not all(programs.values()):
        pytest.exit("These tests need: sudo apt install slurmctld slurmd slurm-client munge", returncode=1)
    host = socket.gethostname().partition(".")[0]
    if not socket.gethostbyname(host).startswith("127."):
        pytest.exit(f"Slurm listens on the address of '{host}', so /etc/hosts must give it 127.0.0.1", returncode=1)
    with ExitStack() as stack:
        root = Path(stack.enter_context(tempfile.TemporaryDirectory(prefix="amrmg-slurm-")))
        root.chmod(0o755)
        (root / "munge.key").touch(0o600)
        (root / "munge.key").write_bytes(os.urandom(128))
        (root / "slurm.conf").write_text(
            CONFIGURATION.format(host=host, root=root, user=getpass.getuser(), ports=free_ports())
        )
        cluster = Slurm(root)

        def start(name, *arguments):
            log = stack.enter_context((root / f"{name}.log").open("w"))
            daemon = subprocess.Popen([programs[name], *arguments], env=cluster.environment, stdout=log, stderr=log)
            stack.callback(daemon.wait, 30)
            stack.callback(daemon.terminate)

        files = {"socket": "socket", "key-file": "key", "pid-file": "pid", "seed-file": "seed"}
        start("munged", "--foreground", *(f"--{option}={root}/munge.{end}" for option, end in files.items()))
        try:
            wait_for((root / "munge.socket").exists, "munged", 20)
            start("slurmctld", "-D")
            start("slurmd", "-D")
            wait_for(lambda: "idle" in cluster.run("sinfo", "--noheader").stdout, "an idle node", 40)
        except pytest.fail.Exception:
            pytest.exit("\n".join(log.read_text() for log in root.glob("*.log")), returncode=1)
        yield cluster
        cluster.run("scancel", "--partition=main")
        wait_for(lambda: not cluster.run("squeue", "--noheader").stdout, "the last jobs to end", 60)
