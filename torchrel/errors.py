"""The errors that torchrel raises on purpose."""


class InputError(ValueError):
    """A problem, option or file is wrong. The message names the cause and the mend."""


class ModelError(RuntimeError):
    """The user's model raised, or returned something that cannot be read."""


class Collapse(Exception):
    """Raised by a model at a point where the structure fails, whatever ``on_error`` says."""
