"""Options as submitit takes them, and jobs that outlive their time limits."""

import contextlib
import getpass
import os
import shutil
import socket
import subprocess
import sys
import time

import pytest

from brds import BrdsError
from brds.launch import slurm
from tests.helpers import ROOT, TINY_FIELDS, outcome
from tests.launch.test_launch import launch


@pytest.mark.parametrize(
    ("given", "minutes"),
    [("90", 90), ("1:30", 2), ("10:00:00", 600), ("2-0", 2880), ("1-2:03", 1563), ("0-0:01:01", 2)],
)
def test_times_are_read_as_sbatch_reads_them(given, minutes):
    assert slurm.options_of([f"time={given}"])["time"] == minutes


@pytest.mark.parametrize(
    ("given", "tasks"),
    [
        ("nodes=2 gpus_per_node=4", 4),
        ("nodes=2 gpus_per_node=a100:2", 2),
        ("nodes=2 gres=gpu:v100:8,tmp:10G", 8),
        ("nodes=3 gres=gpu:a100", 1),
        ("nodes=2 ntasks_per_node=4 gpus_per_task=1", 4),
        ("gpus_per_node=4", None),  # One process drives them all.
    ],
)
def test_every_gpu_gets_a_task(given, tasks):
    options = slurm.options_of(given.split())
    assert options.get("ntasks_per_node") == tasks and "gpus_per_task" not in options


@pytest.mark.parametrize(
    "given",
    ["time=1h", "time=0", "nodes=two", "srun_args='a", "nodes=2 gres=gpu:4 ntasks_per_node=1"],
)
def test_bad_options_are_refused(given):
    with pytest.raises(BrdsError, match="--slurm"):
        slurm.options_of(given.split())


# It needs two turns, and the first lasts until it is told to stop.
TWO_TURNS = """
import pathlib, signal, sys, time
mark = pathlib.Path(sys.argv[1])
if not mark.exists():
    signal.signal(signal.SIGTERM, lambda *_: (mark.write_text("saved"), sys.exit(143)))
    time.sleep(600)
mark.write_text(mark.read_text() + " and resumed")
"""


@pytest.mark.slow
def test_under_submitits_own_executor_a_job_is_stopped_and_requeued(tmp_path, monkeypatch):
    import submitit

    from brds.launch.resumable import Resumable

    monkeypatch.chdir(ROOT)
    executor = submitit.LocalExecutor(tmp_path)
    executor.update_parameters(timeout_min=1, signal_delay_s=52)
    job = executor.submit(Resumable([sys.executable, "-c", TWO_TURNS, tmp_path / "mark"], 20))
    job.result()
    assert (tmp_path / "mark").read_text() == "saved and resumed"


CONFIG = """
ClusterName=test
SlurmctldHost={host}(127.0.0.1)
SlurmctldPort={ports[0]}
SlurmdPort={ports[1]}
CommunicationParameters=NoCtldInAddrAny,NoInAddrAny
SlurmUser={user}
SlurmdUser={user}
AuthType=auth/none
CredType=cred/none
AuthInfo=cred_expire=10
StateSaveLocation={folder}
SlurmdSpoolDir={folder}
SlurmctldPidFile={folder}/controller.pid
SlurmdPidFile={folder}/node.pid
ProctrackType=proctrack/linuxproc
MpiDefault=none
SelectType=select/cons_tres
SchedulerParameters=sched_interval=2,batch_sched_delay=1
SlurmdParameters=config_overrides
NodeName={host} NodeAddr=127.0.0.1 CPUs=1 State=UNKNOWN
PartitionName=only Nodes=ALL Default=YES
"""


def free_port():
    with socket.socket() as free:
        free.bind(("127.0.0.1", 0))
        return free.getsockname()[1]


@pytest.fixture
def cluster(tmp_path, monkeypatch):
    """A real Slurm of one node, on loopback."""
    (folder := tmp_path / "slurm").mkdir()
    names = {
        "host": socket.gethostname().split(".")[0],
        "user": getpass.getuser(),
        "folder": folder,
    }
    (folder / "slurm.conf").write_text(CONFIG.format(ports=[free_port(), free_port()], **names))
    monkeypatch.setenv("SLURM_CONF", str(folder / "slurm.conf"))
    with contextlib.ExitStack() as stack:
        for daemon in ("slurmctld", "slurmd"):
            log = stack.enter_context((folder / f"{daemon}.log").open("w"))
            running = stack.enter_context(subprocess.Popen([daemon, "-D"], stdout=log, stderr=log))
            stack.callback(running.terminate)
        stack.callback(subprocess.run, ["scancel", f"--user={names['user']}"])
        yield


# The quickstart's task, slowed so that a minute is too short, until its job has been requeued.
SLOW_TASK = """
import os, time
from brds.tasks.language import LanguageTask

class Slow(LanguageTask):
    def train_batch(self, step):
        if "SLURM_RESTART_COUNT" not in os.environ and os.environ.get("SLURM_JOB_NAME") == "dense":
            time.sleep(0.45)
        return super().train_batch(step)
"""


@pytest.mark.slow
@pytest.mark.skipif(
    not (shutil.which("slurmd") and os.getuid() == 0), reason="needs Slurm, and root"
)
def test_on_a_real_slurm_a_grid_passes_its_time_limit_and_ends_alike(
    cluster, finished_run, tmp_path
):
    (tmp_path / "slow.py").write_text(SLOW_TASK)
    fields = TINY_FIELDS | {"task": f"{tmp_path / 'slow.py'}:Slow", "train.checkpoint_seconds": 1e6}
    flags = [f"--set={name}={value}" for name, value in fields.items()]
    limit = "--executor=slurm", "--slurm=time=0:02:00", "--slurm=signal_delay_s=60"
    launch(tmp_path / "grid", *flags, *limit, "--grid=hw.bits=16").assert_ok()
    deadline = time.monotonic() + 1200
    while subprocess.check_output(["squeue", "--noheader"]):
        assert time.monotonic() < deadline
        time.sleep(2)
    logs = "".join(path.read_text() for path in tmp_path.glob("grid/logs/*_log.*"))
    assert "stopped at a checkpoint" in logs and "Requeued job" in logs, logs
    assert outcome(tmp_path / "grid/run-bits=16")[1] == outcome(finished_run)[1]
