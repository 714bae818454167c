"""`decompose` for a record in white noise whose chirp is roughly known, as `find` knows it. It
needs few of the searches, so it compiles and runs in a fraction of the time."""

import functools

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array

from ...engines.peak import band_or_all
from ...engines.smoothing import Stretch
from ...models.checks import Parameter
from ...models.noise import GaussianNoise
from ...runtime.compiling import compiled
from ..polynomial.shaping import extraction, seeds
from ..polynomial.shaping.curves import Laws
from ..polynomial.shaping.extraction import OWN, Found, Plan, Try
from ..polynomial.shaping.scene import Scene
from ..polynomial.shaping.seeds import Seed
from ..records import prepare
from . import joint
from .result import Parts, as_parts

_SLOTS = 2  # The chirp, and whatever would disturb it most.
_LEAST_SAMPLES = 16


class Hint(eqx.Module):
    """What is known beforehand. The first three are as in a `Seed`."""

    phase: Parameter
    extent: Parameter
    trusted: Parameter
    least_degree: Parameter
    order: int | None = eqx.field(static=True)


@functools.partial(compiled, large=True)
def decompose_near(y: Array, hint: Hint) -> Parts:
    """The parts of one complex record, of which the first to be fitted grows from the hint."""
    record = prepare(y, GaussianNoise(), None, None, least=_LEAST_SAMPLES)
    scene = Scene.of(record, band_or_all(None), whitens=False, offsets=False)
    laws = Laws.of(hint.order)
    if hint.order is None:
        laws = laws._replace(least_degree=jnp.asarray(hint.least_degree))

    def from_the_hint(found: Found, _: Array) -> tuple[Seed, Array]:
        phase, extent, trusted = map(jnp.asarray, (hint.phase, hint.extent, hint.trusted))
        return Seed(phase, Stretch(*extent), trusted, found.count == 0), jnp.array(False)

    tries = (Try(OWN, 0), Try(seeds.MEDIUM, seeds.FLAT))
    plan = Plan(_SLOTS, tries, lambda _: laws, from_the_hint, least_tries=2)
    found = extraction.extract(scene, plan)
    mixture = joint.choose_forms(scene, found, laws, links=False)
    return as_parts(record, scene, mixture, _SLOTS, hint.order)
