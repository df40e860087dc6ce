"""The plate with a hole of Uribe et al. (2020), section 5.3, in plane stress on eight-node elements.

A square plate is fixed at its left edge and pulled at its right edge. Its Young's modulus is a random field, with a
value at each Gauss point. It fails when the largest principal stress at the *control point*, the Gauss point nearest
the top of the hole, reaches the yield stress. Lengths are in metres, and stresses in MPa. Stresses and strains are
vectors (xx, yy, xy), and a *dof* is a degree of freedom: one displacement of one node.
"""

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

# These are the side of the plate, the radius of its central hole, and Poisson's ratio.
SIDE = 0.32
RADIUS = 0.02
POISSON = 0.29
_ELEMENTS_AROUND = 40
_ELEMENTS_OUTWARD = 7
_DOFS_PER_ELEMENT = 16
# This matrix gives the stresses from the strains, for a modulus of 1.
_ELASTICITY = np.array([[1, POISSON, 0], [POISSON, 1, 0], [0, 0, (1 - POISSON) / 2]]) / (1 - POISSON**2)
# So many solutions are kept, so that a gradient needs no new solve after its value. More would take more memory.
_CACHED_SOLUTIONS = 1024


def _mesh(skfem: Any) -> Any:
    """Return a mesh of rings from the hole to the edge, whose widths grow geometrically. `skfem` is that module."""
    angles = 2 * np.pi * np.arange(_ELEMENTS_AROUND) / _ELEMENTS_AROUND
    rays = np.array([np.cos(angles), np.sin(angles)])
    edge_distances = SIDE / 2 / np.abs(rays).max(axis=0)
    radii = np.geomspace(RADIUS, edge_distances, _ELEMENTS_OUTWARD + 1)
    nodes = np.arange(radii.size).reshape(radii.shape)
    next_around = np.roll(nodes, -1, axis=1)
    quads = np.array([nodes[:-1], nodes[1:], next_around[1:], next_around[:-1]]).reshape(4, -1)
    corners = (rays[:, None] * radii).reshape(2, -1)
    mesh = skfem.MeshQuad2.from_mesh(skfem.MeshQuad(corners, quads))
    # The mid-side nodes that fall inside the hole are moved out to it, which curves its sides.
    distances = np.hypot(*mesh.doflocs)
    return skfem.MeshQuad2(mesh.doflocs * np.maximum(RADIUS / distances, 1) + SIDE / 2, mesh.t)


class PlateModel:
    """The finite-element model of the plate, which gives the margin against yield and its gradient.

    The stiffness is linear in the moduli at the Gauss points, so one sparse product assembles its band.

    Attributes
    ----------
    yield_stress : float
        The principal stress at which the plate fails, in MPa.
    elements : int
        The number of elements.
    points : ndarray, shape (points, 2)
        The coordinates of the Gauss points.
    """

    def __init__(self, yield_stress: float = 320.0) -> None:
        self.yield_stress = yield_stress
        skfem = require("skfem", "fem", "The plate example")
        basis = skfem.Basis(_mesh(skfem), skfem.ElementVector(skfem.ElementQuadS2()), intorder=4)
        self.elements = int(basis.nelems)
        self.points = floats(basis.global_coordinates()).reshape(2, -1).T
        self._areas = basis.dx.ravel()
        # Two points tie by symmetry, and the small offset settles the tie in the same way on every machine.
        top_of_hole = [SIDE / 2 + 1e-9, SIDE / 2 + RADIUS]
        self._control = int(np.hypot(*(self.points - top_of_hole).T).argmin())

        # At each Gauss point, `strains` holds the three strains for a unit value of each of its element's `dofs`.
        slopes = np.array([function[0].grad for function in basis.basis]).reshape(_DOFS_PER_ELEMENT, 2, 2, -1)
        strains = np.array([slopes[:, 0, 0], slopes[:, 1, 1], slopes[:, 0, 1] + slopes[:, 1, 0]]).transpose(2, 0, 1)
        dofs = basis.element_dofs.T.repeat(basis.dx.shape[1], axis=0)
        rows = np.arange(3 * len(self.points)).repeat(_DOFS_PER_ELEMENT)
        to_strain = sparse.csr_array((strains.ravel(), (rows, dofs.repeat(3, axis=0).ravel())))

        fixed_dofs = basis.get_dofs(lambda x: x[0] < 1e-9)
        free_dofs = _narrowest_order(to_strain, basis.complement_dofs(fixed_dofs), basis.doflocs)
        self._to_strain = to_strain[:, free_dofs].tocsr()
        equation_of_dof = np.full(basis.N, -1)
        equation_of_dof[free_dofs] = np.arange(len(free_dofs))
        self._prepare_assembly(strains, equation_of_dof[dofs], len(free_dofs))

        loaded_edge = basis.boundary(lambda x: x[0] > SIDE - 1e-9)
        self._unit_load = skfem.LinearForm(lambda v, _: v[0]).assemble(loaded_edge)[free_dofs]
        # This gives the control point's stresses from the displacements, for a modulus of 1.
        self._to_stress = _ELASTICITY @ self._to_strain[3 * self._control : 3 * self._control + 3].toarray()
        self._solutions: dict[int, tuple[Array, Array]] = {}

    def _prepare_assembly(self, strains: Array, equations: np.ndarray, size: int) -> None:
        """Build the sparse map from the moduli to the entries of the stiffness's lower band.

        `strains` has shape (points, 3, 16). `equations` has shape (points, 16), and holds each dof's row among the
        `size` rows of the stiffness, or -1 if the dof is fixed.

        The map is kept as `_to_band`. `_band_shape` is the shape of the band's array, and `_band_entries` holds the
        flat index in it of each entry that the map gives.
        """
        stiffness = strains.mT @ _ELASTICITY @ strains * self._areas[:, None, None]
        is_in_lower_triangle = (equations[:, :, None] >= equations[:, None]) & (equations[:, None] >= 0)
        point, row_dof, column_dof = np.nonzero(is_in_lower_triangle)
        column = equations[point, column_dof]
        diagonal = equations[point, row_dof] - column
        bandwidth = int(diagonal.max()) + 1
        self._band_shape = (size, bandwidth)
        self._band_entries, entry = np.unique(column * bandwidth + diagonal, return_inverse=True)
        self._to_band = sparse.csr_array((stiffness[point, row_dof, column_dof], (entry, point)))

    def margin(self, load: Array, modulus: Array) -> Array:
        """Return the yield stress less the principal stress, for n loads and moduli of shape (n, points)."""
        stresses = []
        with one_thread():
            for one_load, one_modulus in zip(load, modulus):
                unit_displacements, _ = self._solve(one_modulus)
                stress, _ = self._principal_stress(one_load, one_modulus, unit_displacements)
                stresses.append(stress)
        return self.yield_stress - floats(stresses)

    def gradient(self, load: Array, modulus: Array) -> Array:
        """Return the gradient of `margin` by the load and by each modulus, with shape (n, 1 + points).

        The adjoint method needs no solve beyond that of the value, whatever the number of inputs.
        """
        with one_thread():
            return -floats(
                [self._stress_gradient(one_load, one_modulus) for one_load, one_modulus in zip(load, modulus)]
            )

    def _solve(self, modulus: Array) -> tuple[Array, Array]:
        """Return the displacements under a unit load, and the adjoint displacements of the three control stresses.

        Their shapes are (dofs,) and (dofs, 3). One factorisation of the stiffness serves all four.

        `modulus` holds the Young's modulus at each Gauss point. The solution is added to the cache `_solutions`,
        which drops its oldest when it is full.
        """
        key = hash(modulus.tobytes())
        if key not in self._solutions:
            if len(self._solutions) >= _CACHED_SOLUTIONS:
                oldest = next(iter(self._solutions))
                del self._solutions[oldest]
            band = np.zeros(self._band_shape)
            band.ravel()[self._band_entries] = self._to_band @ modulus
            loads = np.vstack([self._unit_load, self._to_stress]).T
            solved = linalg.solveh_banded(band.T, loads, overwrite_ab=True, lower=True, check_finite=False)
            self._solutions[key] = solved[:, 0], solved[:, 1:]
        return self._solutions[key]

    def _principal_stress(self, load: float, modulus: Array, unit_displacements: Array) -> tuple[float, Array]:
        """Return the largest principal stress at the control point, and its derivatives by the three stresses.

        `load` is the traction on the right edge, in MPa, and `modulus` has shape (points,). `unit_displacements` are
        those of the free dofs under a load of 1, as `_solve` gives them.
        """
        sx, sy, shear = load * modulus[self._control] * (self._to_stress @ unit_displacements)
        mohr_radius = max(np.hypot((sx - sy) / 2, shear), 1e-300)
        radius_by_sx = (sx - sy) / (4 * mohr_radius)
        derivatives = np.array([0.5 + radius_by_sx, 0.5 - radius_by_sx, shear / mohr_radius])
        return (sx + sy) / 2 + mohr_radius, derivatives

    def _stress_gradient(self, load: float, modulus: Array) -> Array:
        """Return the derivatives of the principal stress by the load and by each modulus, for one sample."""
        displacements, adjoints = self._solve(modulus)
        stress, by_stresses = self._principal_stress(load, modulus, displacements)
        control_modulus = modulus[self._control]
        strain = (self._to_strain @ displacements).reshape(-1, 3)
        adjoint_strain = (self._to_strain @ (adjoints @ by_stresses)).reshape(-1, 3)
        mutual_energies = ((strain @ _ELASTICITY) * adjoint_strain).sum(axis=1)
        by_modulus = -load * control_modulus * self._areas * mutual_energies
        # The modulus at the control point also scales the stress there directly.
        by_modulus[self._control] += stress / control_modulus
        by_load = control_modulus * by_stresses @ self._to_stress @ displacements
        return np.append(by_load, by_modulus)


def _narrowest_order(to_strain: sparse.csr_array, free_dofs: np.ndarray, dof_places: Array) -> np.ndarray:
    """Return the free dofs in the order that gives the stiffness the narrower band, of two that are tried.

    One is a sweep around the hole from both sides, and the other is reverse Cuthill-McKee. `to_strain` maps all dofs
    to the strains, and `dof_places` has their coordinates, with shape (2, dofs).
    """
    magnitudes = abs(to_strain[:, free_dofs])
    pattern = (magnitudes.T @ magnitudes).tocsr()
    x, y = dof_places[:, free_dofs] - SIDE / 2
    around_the_hole = np.argsort(np.abs(np.arctan2(y, x)), kind="stable")
    cuthill_mckee = csgraph.reverse_cuthill_mckee(pattern, symmetric_mode=True)

    def bandwidth(order: np.ndarray) -> int:
        rows, columns = pattern[order][:, order].nonzero()
        return int(np.abs(rows - columns).max())

    return np.asarray(free_dofs[min(around_the_hole, cuthill_mckee, key=bandwidth)])


def plate(terms: int = 868, yield_stress: float = 320.0) -> Problem:
    """Return the problem that a steel plate with a hole yields under a random load (Uribe et al. 2020).

    The load is normal, and the Young's modulus is a lognormal random field. With the defaults, the probability is
    2.108e-4. The model needs scikit-fem, which the extra `fem` installs.

    Parameters
    ----------
    terms : int, default 868
        The number of standard normal terms in the field's expansion. The problem has one dimension more.
    yield_stress : float, default 320.0
        The principal stress at the top of the hole that counts as failure, in MPa.

    Returns
    -------
    Problem
        The problem, with the inputs "load" and "modulus" and with its adjoint gradient.
    """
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
