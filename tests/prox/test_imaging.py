"""Total variation against CVXPY, wavelets against PyWavelets, and transforms that a user supplies."""

import cvxpy as cp
import jax
import jax.numpy as jnp
import numpy as np
import pytest
import pywt
from numpy.testing import assert_allclose
from references import distance, least, reaches
from support import compilations, soft

import rwapg_jax as rw
from rwapg_jax import prox
from rwapg_jax._jax.programs import equations


def variation(z, shape, isotropic=True, axis=None, joint=(), spacing=1.0):
    """Of the flat CVXPY variable z."""
    axis = [a for a in range(len(shape)) if a not in joint] if axis is None else axis
    basis, parts = np.eye(z.size).reshape(*shape, -1), []
    for a, h in zip(axis, np.broadcast_to(spacing, len(axis)), strict=True):
        D = np.diff(basis, axis=a, append=np.take(basis, [-1], a)) / h
        D = np.moveaxis(D, joint, range(len(joint))).reshape(
            int(np.prod([shape[j] for j in joint])), -1, z.size
        )
        parts.append([rows @ z for rows in D])
    groups = [sum(parts, [])] if isotropic else parts
    return sum(cp.sum(cp.norm(cp.vstack(group), 2, axis=0)) for group in groups)


OPTIONS = {
    "colour": {"joint": (2,)},
    "colour, anisotropic": {"joint": (2,), "isotropic": False},
    "frames": {"axis": (1, 2)},
    "time alone": {"axis": (0,), "spacing": 0.5},
    "voxels": {"spacing": (2.0, 0.5, 1.0)},
    "voxels, anisotropic": {"spacing": (2.0, 0.5), "axis": (2, 0), "isotropic": False},
}


@pytest.mark.parametrize("name", OPTIONS)
def test_total_variation(name, rng):
    y, z = rng.normal(size=(5, 4, 3)), cp.Variable(60)
    g, cost = prox.tv(0.3, **OPTIONS[name]), 0.3 * variation(z, y.shape, **OPTIONS[name])
    z.value = y.ravel()
    assert_allclose(g(y), cost.value)
    best = least(cp.sum_squares(z - y.ravel()) / 2 + cost)
    reaches(rw.minimize(distance, y, g, args=(y,)), best)
    assert_allclose(rw.iterate(distance, y, g, args=(y,), steps=400).value, best, rtol=1e-4)


def test_a_complex_image_is_two_joint_channels_and_a_map_may_lack_them(rng):
    y, W = rng.normal(size=(5, 4, 2)), rng.uniform(0.1, 0.5, (5, 4))
    pair = prox.tv(W, joint=-1).prox(y)
    assert_allclose(prox.tv(W[..., None], joint=-1)(y), prox.tv(W, joint=-1)(y))
    assert_allclose(prox.tv(W).prox(y @ [1, 1j]), pair @ np.array([1, 1j]), atol=1e-4)


def test_a_red_image_stays_red(rng):
    y = np.zeros((6, 6, 3))
    y[..., 0] = rng.random((6, 6))
    assert not rw.iterate(distance, y, prox.tv(0.2, joint=-1), args=(y,), steps=30).x[..., 1:].any()


def thresholded(y, name, levels, axes, weights):
    coarse, *details = pywt.wavedecn(y, name, "periodization", levels, axes)
    shrunk = [{k: pywt.threshold(v, w) for k, v in d.items()} for d, w in zip(details, weights, strict=True)]
    value = sum(w * np.abs(v).sum() for d, w in zip(details, weights, strict=True) for v in d.values())
    return pywt.waverecn([coarse, *shrunk], name, "periodization", axes), value


@pytest.mark.filterwarnings("ignore:Level value")
@pytest.mark.parametrize(
    "name, shape, levels, axes",
    [
        ("haar", (16,), 4, None),
        ("db2", (16, 24), 2, None),
        ("db4", (4, 8, 4), 1, None),
        ("sym5", (8, 3, 12), 2, (2, 0)),
        ("coif2", (32,), 3, None),
        ("db20", (8,), 2, None),
    ],
)
def test_wavelets_match_pywavelets(name, shape, levels, axes, rng):
    weights = tuple(rng.uniform(0.2, 1, levels))
    g = prox.wavelet(prox.l1(weights), name, levels, axes)
    for y in rng.normal(size=shape), rng.normal(size=(*shape, 2)) @ [1, 1j]:
        expected, value = thresholded(y, name, levels, axes, weights)
        assert_allclose(jax.jit(g.prox)(y), expected, atol=1e-9)
        assert_allclose(jax.jit(g.__call__)(y), value, rtol=1e-9)


def test_every_orthogonal_wavelet_has_orthonormal_filters():
    for name in (name for name in pywt.wavelist(kind="discrete") if pywt.Wavelet(name).orthogonal):
        low = np.array(prox.wavelet(None, name).filters[0])
        assert_allclose(
            np.correlate(low, low, "full")[len(low) - 1 :: 2], np.eye(len(low) // 2)[0], atol=1e-12
        )
        assert_allclose(low, pywt.Wavelet(name).dec_lo, atol=5e-3 if name == "dmey" else 1e-8, err_msg=name)


def test_a_solve_and_its_slope_with_the_default_levels(rng):
    y = rng.normal(size=(24, 16))

    def solve(weight):
        return rw.minimize(distance, 0 * y, prox.wavelet(prox.l1(weight)), args=(y,)).x

    x, slope = jax.jvp(solve, (0.4,), (1.0,))
    near, far = (thresholded(y, "haar", 3, None, [w] * 3)[0] for w in (0.4, 0.4 + 1e-6))
    assert_allclose(x, near, atol=1e-8)
    assert_allclose(slope, (far - near) / 1e-6, atol=1e-5)


def haar(x):
    return jnp.concatenate([x[::2] + x[1::2], x[::2] - x[1::2]])


def test_a_multiple_of_an_orthogonal_transform(dtype, rng):
    y, F = rng.normal(size=16), np.fft.fft(np.eye(16))
    z = F @ y
    best = np.real(F.conj().T @ (z * np.maximum(1 - 16 * 0.1 / np.abs(z), 0))) / 16
    for x0 in 0 * y, 0j * y:
        g = prox.orthogonal(prox.l1(0.1), jnp.fft.fft, jnp.fft.ifft)
        assert_allclose(rw.minimize(lambda x: jnp.sum(jnp.abs(x - y) ** 2) / 2, x0, g).x, best, atol=1e-4)
    H = np.asarray(jax.jacobian(haar)(y), float)
    for forward in haar, H:
        assert_allclose(prox.orthogonal(prox.l1(0.3), forward).prox(y), H.T @ soft(H @ y, 0.6) / 2, atol=1e-5)


@pytest.mark.parametrize(
    "Q",
    [
        jnp.cumsum,
        jnp.fft.rfft,
        lambda x: x.at[3].multiply(1.5),
        lambda x: jnp.concatenate([x, haar(x) / 2**0.5]),
        lambda x: x[::2],
    ],
    ids=["cumsum", "rfft", "one entry", "tight frame", "a subset"],
)
def test_any_other_transform_is_refused(Q, rng):
    y = rng.normal(size=64)

    def solve(y):
        return rw.minimize(distance, y, prox.orthogonal(prox.l1(0.3), Q), args=(y,), max_steps=5)

    with pytest.raises(ValueError, match="compose"):
        solve(y)
    assert jax.jit(solve)(y).status == rw.Status.INVALID_INPUT


K = np.random.default_rng(1).normal(size=(9, 6))


def project(x):
    return K @ np.asarray(x)


def back_project(u):
    return K.T @ np.asarray(u)


def on_host(function, size):
    return lambda v: jax.pure_callback(
        function, jax.ShapeDtypeStruct((size,), v.dtype), v, vmap_method="sequential"
    )


with_a_rule = jax.custom_vjp(on_host(project, 9))
with_a_rule.defvjp(lambda x: (with_a_rule(x), None), lambda _, u: (on_host(back_project, 6)(u),))
PROJECTORS = {
    "numpy": (project, back_project),
    "callback": (on_host(project, 9), on_host(back_project, 6)),
    "custom_vjp": (with_a_rule,),
    "jax": (lambda x: K @ x, lambda u: u @ K),
}


@pytest.mark.parametrize("name", PROJECTORS)
def test_a_projector_with_its_adjoint_does_what_its_matrix_does(name, rng):
    Y = rng.normal(size=(2, 6))

    def outputs(*operator):
        def layer(weight, y):
            g = prox.compose(prox.l2_norm(weight), *operator)
            return rw.iterate(distance, y, g, args=(y,), steps=20).x @ Y[0]

        def solution(weight):
            return (
                rw.minimize(distance, Y[0], prox.compose(prox.l1(weight), *operator), args=(Y[0],)).x @ Y[1]
            )

        return np.r_[
            *jax.vmap(jax.value_and_grad(layer), (None, 0))(0.1, Y), *jax.value_and_grad(solution)(0.1)
        ]

    assert_allclose(outputs(*PROJECTORS[name]), outputs(K), rtol=1e-6)


def test_a_projector_on_the_host_compiles_once_and_may_be_complex(rng):
    y = rng.normal(size=(8, 2)) @ [1, 1j]

    def inverse(u):
        return 8 * np.fft.ifft(u)

    def solve(*operator):
        g = prox.compose(prox.l1(0.1), *operator)
        return rw.iterate(lambda x: jnp.sum(jnp.abs(x - y) ** 2), y, g, steps=20).x

    assert_allclose(solve(np.fft.fft, inverse), solve(jnp.fft.fft), atol=1e-10)
    with compilations() as names:
        solve(np.fft.fft, inverse)
    assert not names


def test_no_derivative_in_a_projector_is_lost_in_silence(rng):
    y = rng.normal(size=6)

    def loss(scale, *operator):
        g = prox.compose(prox.l1(0.1), *(lambda v, A=A: scale * A(v) for A in operator))
        return rw.iterate(distance, y, g, args=(y,), steps=10).x @ y

    assert_allclose(jax.grad(loss)(1.3, *PROJECTORS["jax"]), jax.grad(loss)(1.3, PROJECTORS["jax"][0]))
    with pytest.raises(TypeError, match="no derivative"):
        jax.grad(loss)(1.3, *PROJECTORS["callback"])


WRAPPED = {
    "along_axis": prox.along_axis(prox.tv(0.2), keep=-1),
    "nested": prox.scale(prox.along_axis(prox.shift(prox.tv(0.1), 1.0), (0, 1)), 2.0),
    "separable": prox.separable(prox.along_axis(prox.compose(prox.tv(0.2), jnp.negative), keep=2)),
}


@pytest.mark.parametrize("name", WRAPPED)
def test_combinators_pass_through_terms(name, rng):
    y = rng.normal(size=(5, 4, 3))

    def layer(g):
        return rw.iterate(distance, y, g, args=(y,), steps=300).x

    program = jax.make_jaxpr(layer)(WRAPPED[name])
    assert "while" not in {eqn.primitive.name for eqn in equations(program.jaxpr)}
    assert_allclose(layer(WRAPPED[name]), prox.tv(0.2, axis=(0, 1)).prox(y), atol=1e-3)


def test_a_polyhedron_for_each_row_goes_to_the_interior_point(rng):
    y = rng.normal(size=(3, 5))
    solution = rw.minimize(distance, y, prox.along_axis(prox.polyhedron(jnp.diff, 0.0), 1), args=(y,))
    assert solution.converged and solution.solver == "interior_point"
    assert_allclose(solution.x, prox.along_axis(prox.monotone(), 1).prox(y), atol=1e-7)


def test_a_trace_of_total_variation_takes_the_steps_of_iterate(rng):
    y, options = (
        rng.normal(size=(6, 6)),
        {"steps": 15, "measures": {"mean": jnp.mean, "corner": lambda x: x[0, 0]}},
    )
    _, history = rw.trace(distance, y, prox.tv(0.3), args=(y,), tol=0, **options)
    layer = rw.iterate(distance, y, prox.tv(0.3), args=(y,), every=4, **options)
    assert_allclose(layer.history.value, history.value[np.array([3, 7, 11, 14])])
    assert_allclose(layer.history.measures["corner"][-1], layer.x[0, 0])


def test_a_squared_modulus_has_a_gradient_where_a_mask_makes_it_zero(rng):
    mask, image = rng.random((8, 8)) < 0.5, rng.normal(size=(8, 8, 2)) @ [1, 1j]
    y = mask * np.fft.fft2(image)

    def loss(weight, square):
        x = rw.iterate(
            lambda x: jnp.sum(square(mask * jnp.fft.fft2(x) - y)), 0 * y, prox.tv(weight), steps=10
        ).x
        return jnp.sum(jnp.real(x)) + jnp.real(x[0, 0])

    expected = jax.grad(loss)(3.0, lambda z: jnp.real(z * jnp.conj(z)))
    for square in (
        lambda z: jnp.abs(z) ** 2,
        jax.jit(lambda z: jnp.square(jnp.abs(z))),
        lambda z: jnp.abs(z) ** 2.0,
    ):
        assert_allclose(jax.grad(loss)(3.0, square), expected)
    if np.isnan(jax.jvp(jax.grad(jnp.abs), (0j,), (1j,))[1]):
        with pytest.raises(ValueError, match="abs of a complex.*conj"):
            jax.grad(loss)(3.0, lambda z: jnp.abs(z) ** 3)


def test_a_denoiser_with_dropout_is_refused_and_takes_a_key_for_each_step():
    nnx = pytest.importorskip("flax.nnx", exc_type=Exception)
    y, key = jnp.ones(200), jax.random.key(0)

    def run(g):
        return rw.iterate(distance, y, g, args=(y,), steps=2, measures={"x": lambda x: x}).history.measures[
            "x"
        ]

    stateful = nnx.Dropout(0.5, rngs=nnx.Rngs(0))
    for fn in stateful, lambda v: stateful(v):
        with pytest.raises(ValueError, match="g=lambda step"):
            run(prox.denoiser(fn, 1.0))
    model = nnx.Dropout(0.5)
    rows = run(
        lambda step: prox.denoiser(lambda v: model(v, rngs=nnx.Rngs(jax.random.fold_in(key, step))), 1.0)
    )
    assert 50 < np.sum(rows[0] != rows[1]) < 150


BAD = {
    r"8 divides.*\[20, 30\].*\[16, 24\] or \[24, 32\]": lambda: prox.wavelet(None, levels=3)(
        np.ones((20, 30))
    ),
    "colour": lambda: prox.wavelet(None)(np.ones((8, 8, 3))),
    "'bior2.2' is not.*compose": lambda: prox.wavelet(None, "bior2.2"),
    "name must be a discrete": lambda: prox.wavelet(None, "morl"),
    "axis and joint": lambda: prox.tv(axis=(0, 1), joint=-1)(np.ones((3, 3))),
    "spacing must be a number": lambda: prox.tv(spacing=(1, 2, 3))(np.ones((3, 3))),
    "spacing must be positive": lambda: prox.tv(spacing=0),
    "joint 2 is out of range": lambda: prox.tv(joint=2)(np.ones((3, 3))),
    "not the adjoint": lambda: prox.compose(prox.l1(), project, lambda u: np.linalg.pinv(K) @ u)(np.ones(6)),
    "result of adjoint": lambda: prox.compose(prox.l1(), project, lambda u: u)(np.ones(6)),
    "give adjoint": lambda: prox.compose(prox.l1(), project)(np.ones(6)),
    "g=lambda step:": lambda: prox.l1(lambda step: 0.1),
}


@pytest.mark.parametrize("message", BAD)
def test_bad_input_is_named(message):
    with pytest.raises((ValueError, TypeError), match=message):
        BAD[message]()
