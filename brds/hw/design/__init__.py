"""An accelerator as data: its shape, its memories and its timing."""
