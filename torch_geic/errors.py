"""The error that stands for a user's mistake, as opposed to a fault of the program."""


class InputError(ValueError):
    """A wrong setting or an unusable file. The message is one line that names it and the cause."""


class NotSetError(InputError):
    """A setting that has no default was not given. That stops a job, but not a listing of the keys."""


class RunError(RuntimeError):
    """A job that began and could not go on, such as on a full disk. What it had finished is kept."""
