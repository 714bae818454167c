import subprocess
import sys

import jax.numpy as jnp
import numpy as np
import pytest
from plain import PLAIN, hiss, records

import ppsjax as pps

torch = pytest.importorskip("torch")
from ppsjax.torch import wrap  # noqa: E402


def test_importing_the_package_leaves_torch_alone():
    program = "import sys, ppsjax; ppsjax.estimate; sys.exit('torch' in sys.modules)"
    assert subprocess.run([sys.executable, "-c", program]).returncode == 0


def test_several_real_and_complex_views_in_and_out():
    def function(z, x, power=2):
        return {"z": z * jnp.exp(1j * x.astype(complex)), "x": jnp.abs(z) ** power}, x > 0

    torch.manual_seed(0)
    z = torch.randn(3, 4, dtype=torch.complex128, requires_grad=True)
    x = torch.randn(4, 6, dtype=torch.float64, requires_grad=True)

    def through(z, x):
        return tuple(wrap(function)(z.T.conj(), x[:, ::2], power=3)[0].values())

    assert torch.autograd.gradcheck(through, (z, x))
    values, positive = wrap(function)(z.T, x[:, ::2])
    torch.testing.assert_close(values["z"], z.T * torch.exp(1j * x[:, ::2]))
    assert torch.equal(positive, x[:, ::2] > 0) and not positive.requires_grad


@pytest.mark.parametrize(
    "derivative",
    [
        torch.autograd.functional.hessian,
        lambda f, x: torch.autograd.functional.jvp(f, x, x),
        lambda f, x: torch.autograd.functional.hvp(lambda x: f(x) + x @ x, x, x),
    ],
    ids=["hessian", "jvp", "hvp"],
)
def test_other_derivatives_are_refused_and_not_zero(derivative):
    with pytest.raises(NotImplementedError, match="only first derivatives"):
        derivative(wrap(lambda x: jnp.sum(x**3)), torch.ones(3))


def test_forward_mode_is_refused_and_a_kept_graph_gives_the_first_derivative():
    cube, x = wrap(lambda x: jnp.sum(x**3)), torch.full((3,), 2.0, requires_grad=True)
    assert torch.autograd.grad(cube(x), x, create_graph=True)[0].tolist() == [12] * 3
    dual = torch.autograd.forward_ad
    with dual.dual_level(), pytest.raises(NotImplementedError, match="only first derivatives"):
        cube(dual.make_dual(x, x))


def test_a_tensor_keeps_its_type():
    assert wrap(jnp.sin)(torch.ones(3)).dtype == torch.float32


@pytest.mark.heavy
@pytest.mark.parametrize(
    "function",
    [
        lambda y: pps.estimate(y, 2, PLAIN).coeffs,
        lambda y: pps.decompose(y, components=1).waveform[0, 18:21],
        lambda y: pps.track_phase(y, pps.PhaseSmoother(0.5)).phase[:3],
    ],
    ids=["estimate", "decompose", "PhaseSmoother"],
)
def test_gradcheck(function):
    torch.manual_seed(0)
    y = torch.tensor(records([0.1, 0.1, 1e-3], 17, 40), requires_grad=True)
    assert torch.autograd.gradcheck(wrap(function), (y,), fast_mode=True, atol=1e-7)


@pytest.mark.heavy
def test_gradcheck_of_an_image():
    z = np.exp(0.3j * np.arange(16)) + hiss(np.random.default_rng(0), (16, 16), 0.05)
    function = wrap(lambda z: pps.track_image(z).phase)
    assert torch.autograd.gradcheck(
        function, (torch.tensor(z, requires_grad=True),), fast_mode=True
    )
