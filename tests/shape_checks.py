"""The type checker that jaxtyping applies under pytest."""

from beartype import beartype


def check(function):
    """Check the tensors' shapes and leave the other types to mypy: beartype refuses `Self` here."""
    function.__annotations__ = {
        k: hint for k, hint in function.__annotations__.items() if "jaxtyping" in repr(hint)
    }
    return beartype(function)
