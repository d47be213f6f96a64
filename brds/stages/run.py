"""What every stage of one command works with."""

import dataclasses
from functools import cached_property

from brds.configs.schema import Config
from brds.interop.torch import state_dicts
from brds.stages import assembly
from brds.stages.workdir import Workdir, resuming
from brds.stages.workdir.clock import Clock
from brds.support import hosts
from brds.tasks.base import BaseTask
from brds.tasks.imitation import InMemory
from brds.training.checkpoints import Checkpoints
from brds.training.curves import Curves
from brds.training.loop import Trainer
from brds.training.model import Model, Pruned
from brds.training.scoring import Evaluator


@dataclasses.dataclass
class Run:
    """A workdir with its config. The task and its data are loaded only when a stage needs them.

    Attributes:
      config: is given what it leaves unset and the workdir remembers.
      lender: another workdir, whose dense model this run starts from.
      in_memory: the module and the metric that were passed from Python.
    """

    workdir: Workdir
    config: Config
    lender: Workdir | None = None
    in_memory: InMemory | None = None

    def __post_init__(self) -> None:
        self.config = resuming.continued(self.config, self.workdir, self.lender)
        self.clock = Clock(self.workdir)
        self.checkpoints = Checkpoints(self.workdir.checkpoints, self.clock.save)
        self.curves = Curves(self.workdir.path if hosts.is_leader() else None)
        self.is_text = self.config.task in ("language", "sentiment")

    @cached_property
    def task(self) -> BaseTask:
        """The task that the config names."""
        return assembly.load_task(self.config, self.in_memory)

    @cached_property
    def trainer(self) -> Trainer:
        """The trainer of the task's own loss."""
        return assembly.trainer_for(self.task, self.config, self.curves)

    @cached_property
    def evaluator(self) -> Evaluator:
        """The scorer of models on the task's held-out data."""
        return Evaluator(self.task, self.is_text and not self.config.search.chunk)

    def dense_model(self, workdir: Workdir) -> Model:
        """Loads the dense model of this run's workdir, or of its lender."""
        return Checkpoints(workdir.checkpoints).load("dense", self.trainer.outline.model)

    def pruned_model(self, workdir: Workdir) -> Pruned:
        """Loads the pruned model of this run's workdir, or of its lender."""
        return Checkpoints(workdir.checkpoints).load("pruned", self.trainer.outline.pruned)

    @hosts.by_leader
    def write_for_the_user(self, model: Model) -> None:
        """Writes the pruned weights under PyTorch's names, and the task's own copy of the model."""
        state_dicts.save(self.workdir.pruned_file, model.outer | state_dicts.state_dict(model.lstm))
        self.task.write_model(model.outer, model.lstm, self.workdir.path)
