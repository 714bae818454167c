"""The user's own code in a study. It may read anything, so only running it shows what it does."""

import equinox as eqx
import jax


def _is_foreign(node: object) -> bool:
    package = type(node).__module__.partition(".")[0]
    if callable(node) and not isinstance(node, eqx.Module):
        return True
    return package not in ("ppsjax", "numpy", "jax", "jaxlib", "builtins")


def holds_users_code(tree: object) -> bool:
    """Whether a method or model is, or holds, a function or class from outside the package."""
    return any(map(_is_foreign, jax.tree.leaves(tree, is_leaf=_is_foreign)))
