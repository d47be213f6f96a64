"""From `config.task` to a task: a built-in one, or the user's own."""

from typing import Any

from brds.configs.schema import Config
from brds.support import plugins
from brds.support.errors import BrdsError, suggest
from brds.tasks.imitation import ImitationTask
from brds.tasks.language import LanguageTask
from brds.tasks.protocol import Task
from brds.tasks.sentiment import SentimentTask
from brds.tasks.speech import SpeechTask

_BUILT_IN: dict[str, Any] = {
    "imitation": ImitationTask,
    "language": LanguageTask,
    "sentiment": SentimentTask,
    "speech": SpeechTask,
}
_MEMBERS = [*Task.__annotations__, *(name for name in vars(Task) if not name.startswith("_"))]


def load_task(config: Config) -> Task:
    if config.task in _BUILT_IN:
        return _BUILT_IN[config.task](config)
    source, _, name = config.task.rpartition(":")
    if not source:
        known = f"choose from {', '.join(_BUILT_IN)}, or give your own as FILE.py:NAME"
        raise BrdsError(f"there is no task {name!r}; {suggest(name, _BUILT_IN, known)}")
    task = plugins.load(source, name)(config)
    if missing := [member for member in _MEMBERS if not hasattr(task, member)]:
        raise BrdsError(f"{name} lacks {', '.join(missing)}; see brds.tasks.Task")
    return task


def facts(task: Task) -> dict[str, Any]:
    return getattr(task, "facts", {})
