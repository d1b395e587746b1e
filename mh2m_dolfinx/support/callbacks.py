"""Exceptions in the Python code that PETSc calls."""

from petsc4py import PETSc


class unwrapped_errors:
    """Raise what a callback raised, such as ``KeyboardInterrupt``, and not PETSc's error for it.

    Like :class:`shared_errors` this is a class, so that it leaves no reference cycle.
    """

    def __enter__(self) -> None:
        pass

    def __exit__(self, _kind: object, error: BaseException | None, _traceback: object) -> None:
        if not isinstance(error, PETSc.Error) or error.__cause__ is None:
            return
        causes = [error.__cause__]
        error.__cause__ = None
        while isinstance(causes[0], PETSc.Error) and causes[0].__cause__ is not None:
            causes[0] = causes[0].__cause__
        raise causes.pop() from None
