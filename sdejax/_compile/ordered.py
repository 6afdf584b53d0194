"""A pytree whose leaves come in the same order in every process.

NumPyro lists a distribution's fields in the order of a set, which changes with Python's hash seed.
A program traced over them would miss the persistent compilation cache, and differ between hosts.
"""

from collections.abc import Iterator
from typing import Any, Generic, TypeVar

import equinox as eqx
import jax
from numpyro.distributions import Distribution

T = TypeVar("T")


def _leaves_by_name(tree: Any) -> Iterator[Any]:
    for node in jax.tree.leaves(tree, is_leaf=lambda node: isinstance(node, Distribution)):
        if isinstance(node, Distribution):
            names, children = node.gather_pytree_data_fields(), node.tree_flatten()[0]
            if len(names) == len(children):  # unless a subclass flattens in its own way
                children = dict(zip(names, children, strict=True))
            yield from _leaves_by_name(children)
        else:
            yield node


class Ordered(eqx.Module, Generic[T]):
    leaves: tuple[Any, ...]
    places: tuple[int, ...] = eqx.field(static=True)  # of those leaves, in the tree's own order
    structure: Any = eqx.field(static=True)

    def __init__(self, tree: T):
        leaves, self.structure = jax.tree.flatten(tree)
        self.places = tuple(_leaves_by_name(self.structure.unflatten(range(len(leaves)))))
        self.leaves = tuple(leaves[place] for place in self.places)

    @property
    def tree(self) -> T:
        by_place = dict(zip(self.places, self.leaves, strict=True))
        return self.structure.unflatten(by_place[place] for place in range(len(by_place)))
