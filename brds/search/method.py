"""What every search method is given, and what it gives."""

import abc

from brds.configs.recipes import retraining_rate
from brds.configs.schema import Search
from brds.nn.weights import sizes
from brds.search.ledger import Ledger, Outcome
from brds.training.checkpoints import Checkpoints
from brds.training.loop import Trainer, dense_steps
from brds.training.model import Model
from brds.training.scoring import Evaluator


class Method(abc.ABC):
    """A search for the best pair of sparsities, which starts from the dense model."""

    def __init__(
        self,
        trainer: Trainer,
        evaluator: Evaluator,
        dense: Model,
        checkpoints: Checkpoints,
        search: Search,
    ) -> None:
        self._trainer, self._evaluator, self._checkpoints = trainer, evaluator, checkpoints
        self._dense, self._search = dense, search
        self._shapes = sizes(dense.lstm)
        self._offset = dense_steps(trainer.task, trainer.settings.train)  # For new batches.
        self._plain_rate = retraining_rate(search, trainer.settings.train)
        self._ledger = Ledger(checkpoints, trainer.curves, trainer.task.metric)

    @property
    @abc.abstractmethod
    def planned_steps(self) -> int:
        """The retraining steps of all candidates together."""

    @abc.abstractmethod
    def run(self) -> Outcome:
        """Runs or resumes the search, and returns its outcome."""
