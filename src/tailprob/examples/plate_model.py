"""The plate with a hole of Uribe et al. (2020), section 5.3, in plane stress on eight-node elements."""

from typing import Any

import numpy as np
from scipy import linalg, sparse
from scipy.sparse import csgraph

from tailprob.basics.arrays import Array, floats
from tailprob.basics.extras import require
from tailprob.inputs.families import normal
from tailprob.inputs.fields import RandomField
from tailprob.models.calling.blas import one_thread
from tailprob.problems.problem import Problem

SIDE, RADIUS, POISSON = 0.32, 0.02, 0.29  # lengths are in metres, and stresses in MPa
_AROUND, _OUTWARD = 40, 7
_ELASTICITY = np.array([[1, POISSON, 0], [POISSON, 1, 0], [0, 0, (1 - POISSON) / 2]]) / (1 - POISSON**2)
_REMEMBERED = 1024


def _mesh(skfem: Any) -> Any:
    """Rings from the hole to the edge, whose widths grow geometrically. The hole's sides are curved."""
    angles = 2 * np.pi * np.arange(_AROUND) / _AROUND
    rays = np.array([np.cos(angles), np.sin(angles)])
    radii = np.geomspace(RADIUS, SIDE / 2 / np.abs(rays).max(axis=0), _OUTWARD + 1)
    nodes = np.arange(radii.size).reshape(radii.shape)
    turned = np.roll(nodes, -1, axis=1)
    quads = np.array([nodes[:-1], nodes[1:], turned[1:], turned[:-1]]).reshape(4, -1)
    mesh = skfem.MeshQuad2.from_mesh(skfem.MeshQuad((rays[:, None] * radii).reshape(2, -1), quads))
    distances = np.hypot(*mesh.doflocs)
    return skfem.MeshQuad2(mesh.doflocs * np.maximum(RADIUS / distances, 1) + SIDE / 2, mesh.t)


class PlateModel:
    """The principal stress at the Gauss point nearest the top of the hole.

    The stiffness is linear in the moduli at the Gauss points, so one sparse product assembles its band.
    """

    def __init__(self, yield_stress: float = 320.0) -> None:
        self.yield_stress = yield_stress
        skfem = require("skfem", "fem", "The plate example")
        basis = skfem.Basis(_mesh(skfem), skfem.ElementVector(skfem.ElementQuadS2()), intorder=4)
        self.elements = int(basis.nelems)
        self.points = floats(basis.global_coordinates()).reshape(2, -1).T
        self._areas = basis.dx.ravel()
        # Two points tie by symmetry; the offset settles it the same way everywhere.
        self._control = int(np.hypot(*(self.points - [SIDE / 2 + 1e-9, SIDE / 2 + RADIUS]).T).argmin())
        slopes = np.array([function[0].grad for function in basis.basis]).reshape(16, 2, 2, -1)
        strains = np.array([slopes[:, 0, 0], slopes[:, 1, 1], slopes[:, 0, 1] + slopes[:, 1, 0]]).transpose(2, 0, 1)
        dofs = basis.element_dofs.T.repeat(basis.dx.shape[1], axis=0)
        rows = np.arange(3 * len(self.points)).repeat(16)
        to_strain = sparse.csr_array((strains.ravel(), (rows, dofs.repeat(3, axis=0).ravel())))

        free = basis.complement_dofs(basis.get_dofs(lambda x: x[0] < 1e-9))
        free = _narrowest_order(to_strain, free, basis.doflocs)
        self._to_strain = to_strain[:, free].tocsr()
        place = np.full(basis.N, -1)
        place[free] = np.arange(len(free))
        self._assemble_band(strains, place[dofs], len(free))
        edge = basis.boundary(lambda x: x[0] > SIDE - 1e-9)
        self._unit_load = skfem.LinearForm(lambda v, _: v[0]).assemble(edge)[free]
        self._to_stress = _ELASTICITY @ self._to_strain[3 * self._control : 3 * self._control + 3].toarray()
        self._solved: dict[int, tuple[Array, Array]] = {}

    def _assemble_band(self, strains: Array, dofs: np.ndarray, size: int) -> None:
        stiffness = strains.mT @ _ELASTICITY @ strains * self._areas[:, None, None]
        point, a, b = np.nonzero((dofs[:, :, None] >= dofs[:, None]) & (dofs[:, None] >= 0))
        depth, column = dofs[point, a] - dofs[point, b], dofs[point, b]
        self._band_shape = size, int(depth.max()) + 1
        self._band_entries, entry = np.unique(column * self._band_shape[1] + depth, return_inverse=True)
        self._to_band = sparse.csr_array((stiffness[point, a, b], (entry, point)))

    def margin(self, load: Array, modulus: Array) -> Array:
        with one_thread():
            return self.yield_stress - floats(
                [self._principal(q, e, self._solve(e)[0])[0] for q, e in zip(load, modulus)]
            )

    def gradient(self, load: Array, modulus: Array) -> Array:
        """By the adjoint method: no solve beyond those of the value, whatever the number of inputs."""
        with one_thread():
            return -floats([self._adjoint_gradient(q, e) for q, e in zip(load, modulus)])

    def _solve(self, modulus: Array) -> tuple[Array, Array]:
        """The displacements under a unit load, and the factorised stiffness's answers for the three stresses."""
        key = hash(modulus.tobytes())
        if key not in self._solved:
            if len(self._solved) >= _REMEMBERED:
                del self._solved[next(iter(self._solved))]
            band = np.zeros(self._band_shape)
            band.ravel()[self._band_entries] = self._to_band @ modulus
            loads = np.vstack([self._unit_load, self._to_stress]).T
            solved = linalg.solveh_banded(band.T, loads, overwrite_ab=True, lower=True, check_finite=False)
            self._solved[key] = solved[:, 0], solved[:, 1:]
        return self._solved[key]

    def _principal(self, load: float, modulus: Array, unit_displacements: Array) -> tuple[float, Array]:
        """The largest principal stress, and its derivative by the three stresses."""
        sx, sy, shear = load * modulus[self._control] * (self._to_stress @ unit_displacements)
        radius = max(np.hypot((sx - sy) / 2, shear), 1e-300)
        lean = (sx - sy) / (4 * radius)
        return (sx + sy) / 2 + radius, np.array([0.5 + lean, 0.5 - lean, shear / radius])

    def _adjoint_gradient(self, load: float, modulus: Array) -> Array:
        displacements, adjoints = self._solve(modulus)
        stress, direction = self._principal(load, modulus, displacements)
        strain, adjoint_strain = ((self._to_strain @ v).reshape(-1, 3) for v in (displacements, adjoints @ direction))
        by_modulus = (
            -load * modulus[self._control] * self._areas * ((strain @ _ELASTICITY) * adjoint_strain).sum(axis=1)
        )
        by_modulus[self._control] += stress / modulus[self._control]
        return np.append(modulus[self._control] * direction @ self._to_stress @ displacements, by_modulus)


def _narrowest_order(to_strain: sparse.csr_array, free: np.ndarray, places: Array) -> np.ndarray:
    """Of a sweep around the hole from both sides and reverse Cuthill-McKee, the order with the narrower band."""
    pattern = (abs(to_strain[:, free]).T @ abs(to_strain[:, free])).tocsr()
    x, y = places[:, free] - SIDE / 2
    orders = [np.argsort(np.abs(np.arctan2(y, x)), kind="stable"), csgraph.reverse_cuthill_mckee(pattern, True)]
    return np.asarray(free[min(orders, key=lambda order: np.ptp(pattern[order][:, order].nonzero(), axis=0).max())])


def plate(terms: int = 868, yield_stress: float = 320.0) -> Problem:
    """The plate yields under a random load, with a lognormal field of `terms` terms as its modulus."""
    model = PlateModel(yield_stress)
    field = RandomField(
        model.points,
        mean=2e5,
        sd=3e4,
        length=0.04,
        distribution="lognormal",
        terms=terms,
        nodes=80,
        box=[[0.0, 0.0], [SIDE, SIDE]],
    )
    return Problem(model.margin, {"load": normal(60, 12), "modulus": field}, gradient=model.gradient)
