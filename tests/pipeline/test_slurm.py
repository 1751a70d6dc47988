"""The pipeline through a real SLURM of two nodes on loopback, one of which has a dummy GPU."""

import os
import re
import socket
import subprocess
import tempfile
from contextlib import ExitStack
from pathlib import Path

import pytest
from engine import Run, plain_rows, sheet, wait_for
from support import needs

pytestmark = [
    pytest.mark.pipeline,
    needs("slurmctld", "slurmd", "munged"),
    pytest.mark.skipif(os.geteuid() != 0, reason="slurmd needs root"),
]

CONFIGURATION = """
ClusterName=test
SlurmctldHost={host}(127.0.0.1)
SlurmctldPort={ports[0]}
SlurmUser=root
AuthInfo=socket={home}/munge.socket
CommunicationParameters=NoInAddrAny,NoCtldInAddrAny
StateSaveLocation={home}/state
SlurmdSpoolDir={home}/spool-%n
SlurmctldPidFile={home}/slurmctld.pid
SlurmdPidFile={home}/%n.pid
ProctrackType=proctrack/linuxproc
TaskPlugin=task/none
MpiDefault=none
SelectType=select/cons_tres
SelectTypeParameters=CR_Core
SchedulerParameters=batch_sched_delay=0,sched_interval=1
SlurmdParameters=config_overrides
GresTypes=gpu
MinJobAge=3600
NodeName=plain NodeHostname={host} NodeAddr=127.0.0.1 Port={ports[1]} CPUs=2 RealMemory=16000
NodeName=cuda NodeHostname={host} NodeAddr=127.0.0.1 Port={ports[2]} CPUs=2 RealMemory=16000 Gres=gpu:dummy:1
PartitionName=cpu Nodes=plain Default=YES
PartitionName=gpu Nodes=cuda
"""


def free_port():
    with socket.create_server(("127.0.0.1", 0)) as server:
        return server.getsockname()[1]


@pytest.fixture
def slurm():
    """Start the daemons, and give a function that runs a SLURM command."""
    with ExitStack() as stack:
        home = Path(stack.enter_context(tempfile.TemporaryDirectory()))  # short, as a socket's path must be
        home.chmod(0o755)
        env = os.environ | {"SLURM_CONF": str(home / "slurm.conf")}
        ports, host = [free_port() for _ in range(3)], socket.gethostname().partition(".")[0]
        (home / "slurm.conf").write_text(CONFIGURATION.format(home=home, ports=ports, host=host))
        (home / "gres.conf").write_text("NodeName=cuda Name=gpu Type=dummy File=/dev/null\n")
        (home / "munge.key").write_bytes(os.urandom(128))
        (home / "munge.key").chmod(0o600)

        def start(*command):
            process = stack.enter_context(subprocess.Popen(command, env=env, stdout=subprocess.DEVNULL))
            stack.callback(process.terminate)
            return process

        def ask(*command):
            return subprocess.run(command, env=env, capture_output=True, text=True, check=False).stdout

        files = [f"--{name}-file={home}/munge.{name}" for name in ("key", "pid", "seed")]
        wait_for((home / "munge.socket").exists, start("munged", "-F", "-f", f"--socket={home}/munge.socket", *files))
        controller = start("slurmctld", "-D")
        for node in ("plain", "cuda"):
            start("slurmd", "-D", "-N", node)
        wait_for(lambda: ask("sinfo", "-hN", "-o", "%t").split() == ["idle", "idle"], controller)
        stack.callback(ask, "scancel", "--me")
        ask.conf = env["SLURM_CONF"]
        yield ask


def test_gpu_tasks_go_to_the_gpu_node_and_a_cancelled_training_carries_on(slurm, tmp_path, entries):
    (tmp_path / "quick.config").write_text("executor.pollInterval = '1s'\nexecutor.queueStatInterval = '3s'\n")
    arguments = ["-profile", "slurm,gpu", "-c", "quick.config", "--queue", "cpu", "--gpu_queue", "gpu"]
    arguments += ["--gpu_type", "dummy", "--account", "lab", "--max_cpus", 1, "--max_memory", "12GB", "--clusters", 15]
    arguments += ["--input", sheet(tmp_path / "a.tsv", plain_rows(entries[:2])), "--methods", "dfc"]
    run = Run(tmp_path, arguments, {"SLURM_CONF": slurm.conf})
    process = run.start()
    wait_for(lambda: list(tmp_path.glob("work/fiberparc/*/checkpoints-*/[!.]*.safetensors")), process)
    slurm("scancel", "--partition=gpu")
    run.finish(process)

    records = [dict(re.findall(r"(\S+?)=(\S*)", line)) for line in slurm("scontrol", "-o", "show", "job").splitlines()]
    assert len(records) == len(run.tasks()) - 1  # the plan is made before any job
    for job in records:
        needs_gpu = bool(re.search("TRAIN|PARCELLATE", job["JobName"]))
        expected = ("cuda", "gres:gpu:dummy:1") if needs_gpu else ("plain", "")
        assert (job["NodeList"], job.get("TresPerNode", "").replace("/", ":"), job["Account"]) == (*expected, "lab")
    cancelled, retried = (job for job in records if "TRAIN" in job["JobName"])
    assert (cancelled["JobState"], retried["JobState"]) == ("CANCELLED", "COMPLETED")
    assert retried["MinMemoryNode"] == "12G" != cancelled["MinMemoryNode"]
    assert "carrying on from the checkpoint" in Path(retried["WorkDir"], ".command.err").read_text()
    assert "A GPU was asked for" in run.said and len(run.labels()) == 2
