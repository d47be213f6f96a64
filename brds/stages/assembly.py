"""From the whole config to a task and its trainer, which are each given only their sections."""

from brds.configs.schema import Config
from brds.support import plugins
from brds.support.errors import BrdsError, suggest
from brds.tasks.adapter import adapt
from brds.tasks.base import BaseTask
from brds.tasks.imitation import Goals, ImitationTask, InMemory
from brds.tasks.language import LanguageTask
from brds.tasks.sentiment import SentimentTask
from brds.tasks.series import series_task
from brds.tasks.speech import SpeechTask
from brds.training.curves import Curves
from brds.training.loop import Settings, Trainer

_BUILT_IN = ("imitation", "language", "sentiment", "series", "speech")


def load_task(config: Config, in_memory: InMemory | None = None) -> BaseTask:
    """Returns the task that `config.task` names: a built-in one, or the user's own."""
    sections = config.data, config.model, config.train
    match config.task:
        case "imitation":
            search = config.search
            goals = Goals(search.recovery.weighting, bool(search.tolerance), config.hw.head)
            return ImitationTask(*sections, config.seed, goals, in_memory)
        case "language":
            return LanguageTask(*sections)
        case "sentiment":
            return SentimentTask(*sections, config.seed)
        case "series":
            return series_task(*sections, config.seed)
        case "speech":
            return SpeechTask(*sections, config.seed)
    source, _, name = config.task.rpartition(":")
    if not source:
        known = f"choose from {', '.join(_BUILT_IN)}, or give your own as FILE.py:NAME"
        raise BrdsError(f"there is no task {name!r}; {suggest(name, _BUILT_IN, known)}")
    return adapt(plugins.load(source, name)(config), name)


def trainer_for(task: BaseTask, config: Config, curves: Curves | None = None) -> Trainer:
    """Returns the trainer of the task's own loss."""
    return Trainer(
        task, Settings(config.model, config.train, config.seed, config.precision), curves
    )
