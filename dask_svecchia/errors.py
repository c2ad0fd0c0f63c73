"""The errors and warnings that users are meant to read. Each names a cause and a remedy."""


class SvecchiaError(Exception):
    """Base of every error that the command prints as one line."""


class InputError(SvecchiaError, ValueError):
    """Data, settings or a request that cannot be used as given."""


class StoreError(SvecchiaError, OSError):
    """A file or store that is missing, damaged, too new, or in the way."""


class ClusterError(SvecchiaError, RuntimeError):
    """A cluster that cannot be started or has no workers."""


class EmulatorWarning(UserWarning):
    """A result that was computed but deserves a second look."""
