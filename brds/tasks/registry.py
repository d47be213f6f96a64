"""From `config.task` to a task: a built-in one, or the user's own."""

from collections.abc import Callable

from brds.configs.schema import Config
from brds.support import plugins
from brds.support.errors import BrdsError, suggest
from brds.tasks.adapter import adapt
from brds.tasks.base import BaseTask
from brds.tasks.imitation import ImitationTask
from brds.tasks.language import LanguageTask
from brds.tasks.sentiment import SentimentTask
from brds.tasks.speech import SpeechTask

_BUILT_IN: dict[str, Callable[[Config], BaseTask]] = {
    "imitation": ImitationTask,
    "language": LanguageTask,
    "sentiment": SentimentTask,
    "speech": SpeechTask,
}


def load_task(config: Config) -> BaseTask:
    if config.task in _BUILT_IN:
        return _BUILT_IN[config.task](config)
    source, _, name = config.task.rpartition(":")
    if not source:
        known = f"choose from {', '.join(_BUILT_IN)}, or give your own as FILE.py:NAME"
        raise BrdsError(f"there is no task {name!r}; {suggest(name, _BUILT_IN, known)}")
    return adapt(plugins.load(source, name)(config), name)
