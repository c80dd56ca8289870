"""The error that stands for a user's mistake, as opposed to a fault of the program."""


class InputError(ValueError):
    """A wrong setting or an unusable file. The message is one line that names it and the cause."""
