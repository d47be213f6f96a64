"""From `config.task` to a task."""

from typing import Any

from brds.errors import BrdsError, suggest
from brds.schema import Config
from brds.tasks.language import LanguageTask
from brds.tasks.protocol import Task

_BUILT_IN = {"language": LanguageTask}


def load_task(config: Config) -> Task:
    if config.task not in _BUILT_IN:
        raise BrdsError(f"there is no task {config.task!r}; {suggest(config.task, _BUILT_IN)}")
    return _BUILT_IN[config.task](config)


def facts(task: Task) -> dict[str, Any]:
    return getattr(task, "facts", {})
